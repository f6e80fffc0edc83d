"""Newton's method with gradient regularization."""

from ..methods.regularized import REGULARIZED
from .adaptive import AdaptiveNewton


class RegNewton(AdaptiveNewton):
    """Newton's method that converges from any start. Use it in place of LBFGS.

    No argument needs tuning. Call `step(closure)` in a loop, or `minimize(closure)` once. A loop
    without a closure goes inside `with optimizer.watch():`.

    With the gradient g, the Hessian G and the matrix B of a norm, the step is

        s = −(G + λB)⁻¹g,    λ = √(H‖g‖*/3)

    (Mishchenko 2021; Doikov and Nesterov 2023, 11 and 16). The damping λ keeps steps short far from
    a minimum, and vanishes near it. H estimates how fast the Hessian changes. With the exact
    Hessian of a convex loss, the error after k steps is O(1/k²), and it falls superlinearly near a
    strict minimum. Negative curvature is added to λ, so other losses fall too.

    Args:
        params: The tensors to train, or groups of them as dicts. A group may set its own `lr`,
            `weight_decay` and `prox`. All groups are solved for together.
        lr: Scales each step after it is chosen. Leave it at 1: another value costs one more closure
            call a step, and one below 0.1 warns.
        H: The first estimate of the Hessian's Lipschitz constant. A larger one gives shorter steps.
            By default it is measured.
        search: How H is adjusted. `"auto"` is the fastest. `"fixed"`, which needs `H`,
            `"increasing"`, `"doubling"`, `"adan"` and `"adan+"` are the papers' rules. A function
            from a `Trial` to `(accept, next_H)` is a rule of your own. With its attribute
            `refine = True`, it steers the same fast engines that `"auto"` has.
        geometry: How the length of a step is measured: `"euclidean"`, a `Metric`, an `Entropy` or a
            `Scaling`. `"auto"` fits a norm to the parameters' scales, but is Euclidean under the
            papers' rules for H.
        curvature: What stands for the Hessian. `"hessian"` is exact, `"secant"` is learned from
            gradients as in LBFGS, and `"gauss-newton"` leaves out the model's own second
            derivatives. `"auto"` chooses from the closure's structure.
        minibatch: Whether each step sees a new batch. By default `step` finds that out.
        maximize: Minimize minus the closure's value, plus any penalties. Reports show that
            objective, and `step` returns the closure's own value. All groups must agree.
        weight_decay: Adds (weight_decay/2)·‖p‖² to the loss for each parameter p.
        prox: A penalty or a constraint on each parameter: `L1`, `GroupL1`, `Box`, `Ball`, `Simplex`
            or a `Prox` of your own. Do not add it in the closure.
        solver: How the step is computed. `"cg"` and `"lanczos"` need only Hessian-vector products.
            `"dense"` forms the matrix and is exact, for up to 4,096 parameters. `"auto"` chooses by
            size.
        tuned: Whether to look for linear layers in the closure, and use their inputs to speed the
            run up. It changes the speed, and not the problem.
        low_memory: Free the graph of each `backward()` at once, so that a closure can loop over
            more data than fits in memory. Each product then calls the closure.
        process_group: The ranks whose losses are averaged. A DDP model needs none.
        logger: A callable that gets each step's `StepReport`, such as a `TensorBoardLogger`, or a
            list of them.
        max_iter: As in LBFGS, one `step(closure)` then solves the problem, in up to this many
            steps. `lr` does not shorten them.
        max_eval: Such a solve ends after the step that reaches this many closure calls. Given
            alone, it implies `max_iter=20`.
        tolerance_grad: A full-batch run has converged once no entry of the gradient is larger.
        tolerance_change: Such a solve ends once a step changes both the loss and the parameters by
            less.
        history_size: Accepted for scripts written for LBFGS, and without effect.
        line_search_fn: Accepted for scripts written for LBFGS, and without effect.

    Examples:
        >>> import torch
        >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
        >>> report = RegNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
        >>> report.converged, x.detach()
        (True, tensor([2., 2.]))
    """

    _rule = REGULARIZED
    _takes_scaling_functions = True
