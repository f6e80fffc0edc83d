"""Messages for a script that goes wrong, each with its cause and its cure."""

import math
from typing import Any

from .report import StepReport

CLOSURE_EXAMPLE = """

    def closure():
        optimizer.zero_grad()
        loss = loss_function(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)
"""

WATCH_EXAMPLE = """

    with optimizer.watch():
        for inputs, targets in batches:
            optimizer.zero_grad()
            loss_function(model(inputs), targets).backward()
            optimizer.step()
"""

SEE_EXPLAIN = "optimizer.explain() tells more."
SMALL_LR = (
    "lr is below 0.1. Here it scales a Newton step whose length is already chosen, so a value "
    "meant for Adam or SGD (skorch's default is 0.01) only slows training down. Use lr=1."
)
EARLIER_GRADIENTS = (
    "The parameters' .grad held gradients from a backward() outside the closure, or set before its "
    "own, and those are ignored: "
    "only what the closure back-propagates is minimized. With Lightning's accumulate_grad_batches "
    "that is the last batch alone: call trainer.fit inside `with optimizer.watch():`."
)
EDITED_GRADIENT = (
    "The closure or a gradient hook changes .grad, and that change is ignored on a full "
    "batch: each step is judged by the loss, so it needs the loss's own gradient. Add the term to "
    "the loss inside the closure, or use weight_decay. Zeroing a fixed set of entries is "
    "followed, except under a prox other than L1 or Box, and by the two self-concordant methods."
)
INCONSISTENT_GRADIENT = (
    "The gradient is not the derivative of the closure's loss, so steps may stall or end at the "
    "wrong place. A weight that depends on the parameters is detached or computed under no_grad, "
    "or a hook or a custom Function changes the gradient. Compute such weights outside the "
    "closure, between steps, and write any other effect into the loss."
)
RESCALED_GRADIENT = (
    "The closure rescales .grad and the loss that it returns, but what it back-propagates is "
    "minimized, so weight_decay and prox have another strength than you meant. Scale the loss "
    "before backward()."
)
GRADIENT_WITHOUT_LOSS = (
    "The closure sets .grad, or passes a changing gradient to backward(), but returns no loss by "
    "which to judge a step. Return the loss that this is the gradient of. If there is none, use "
    "DualNewton with operator=True."
)
MOVES_PARAMETERS = (
    "The closure changes the parameters, which Newton's model cannot foresee, so the run may stall "
    "short of the minimum. Remove the clamp, and give the optimizer the constraint instead: "
    "prox=Box(lower, upper), Ball(radius) or Simplex()."
)
ALL_FROZEN = "Every parameter is frozen, so step() does nothing. Set requires_grad=True on some."
CONSTANT_LOSS = (
    "The closure returned a constant, so step() does nothing. Compute the loss inside the closure, "
    "from the parameters that were passed to the optimizer."
)
TAKEN_BACK = (
    "The loss or its gradient is not finite, so this batch is skipped and the last step is taken "
    "back. If that happens often, check the data for NaN or inf."
)
CORNERED = (
    "The loss has corners here, as from ReLU or abs, and Newton steps without a closure cannot get "
    "past them. Leave out minibatch=False, or pass a closure to step() outside watch()."
)
MAY_BE_BATCHES = (
    "The loss changes every few steps, and fitting one did harm to the next, so these are taken "
    "for mini-batches. If each loss is a problem of its own, pass minibatch=False. If they are "
    "batches, pass minibatch=True."
)
LEVEL_START = (
    "The loss has no slope at or near the start, so nothing shows a way down. A sigmoid, a clamp "
    "or a ReLU is saturated there. Start where the loss changes, or scale the inputs."
)
UNREPEATABLE = (
    "The closure gave two different losses at the same parameters within one step, so curvature "
    "cannot be measured and training may stall. Fetch the batch outside the closure, and draw "
    "random numbers there too, unless they come from torch or a global generator."
)


def runs_off(names: str, cure: str = "Add weight_decay") -> str:
    return (
        f"The loss has no finite minimum: it goes on falling as the parameters run off in {names}. "
        "Their values say only where the run stopped. Separable classes or an unbeaten player do "
        f"that. {cure}."
    )


def missing_closure(name: str, can_watch: bool = False) -> RuntimeError:
    cause = "because a plain backward() frees the graph that curvature comes from"
    if not can_watch:
        return RuntimeError(
            f"{name}.step() needs a closure, {cause}. A GradScaler cannot pass one: drop it and "
            f"autocast to bf16 (bfloat16), which needs no scaling. Write:{CLOSURE_EXAMPLE}"
        )
    return RuntimeError(
        f"{name}.step() needs a closure or watch(), {cause}. Either keep your loop, or the call "
        f"that starts your trainer, as it is:{WATCH_EXAMPLE}\nor pass a closure, which is faster "
        f"on a full batch but needs bf16 (bfloat16) in place of a GradScaler:{CLOSURE_EXAMPLE}"
    )


_SECOND_DERIVATIVE_CURES = (
    "Checkpointing needs use_reentrant=False, and an RNN on a GPU needs "
    "torch.backends.cudnn.enabled = False. A closure, outside watch(), needs no second derivative."
)


def no_second_derivative(cause: str) -> RuntimeError:
    return RuntimeError(
        f"A Newton step inside watch() works by differentiating the loss twice, but: {cause} "
        + _SECOND_DERIVATIVE_CURES
    )


def guessed_curvature(cause: str) -> str:
    return (
        "The step's length is guessed from how far the loss is above zero, because "
        f"curvature cannot be measured: {cause} {_SECOND_DERIVATIVE_CURES}"
    )


def unseen_backward() -> RuntimeError:
    return RuntimeError(
        "The parameters have gradients, but watch() saw no backward() since the last step. Run the "
        f"forward pass, backward() and step() inside it, in one thread:{WATCH_EXAMPLE}"
    )


def used_graph() -> RuntimeError:
    return RuntimeError(
        "The closure returns a loss that was computed and back-propagated outside it, so no other "
        f"point can be tried. Either leave the closure out:{WATCH_EXAMPLE}\nor compute the loss "
        f"inside it:{CLOSURE_EXAMPLE}"
    )


def not_callable(closure: Any) -> TypeError:
    return TypeError(
        f"The closure must be a function, but is a {type(closure).__name__}. "
        f"Pass the function itself, without calling it:{CLOSURE_EXAMPLE}"
    )


def no_loss() -> RuntimeError:
    return RuntimeError(
        "There is nothing to minimize: the closure returned None or a constant and never called "
        f"backward(), or every parameter is frozen. Write:{CLOSURE_EXAMPLE}"
    )


def not_finite(loss: float) -> FloatingPointError:
    if not math.isfinite(loss):
        return FloatingPointError(
            f"The loss is not finite ({loss}) at the current parameters; they are unchanged. "
            "Check the data for NaN or inf, and start inside the domain of any log or sqrt."
        )
    return FloatingPointError(
        "The gradient is not finite at the current parameters, which are unchanged. Look for sqrt, "
        "log or a division at zero; torch.autograd.set_detect_anomaly(True) names the operation."
    )


def not_converged(name: str, report: StepReport, gtol: float | None) -> str:
    target = "" if gtol is None else f", above gtol={gtol:g}"
    causes = {
        "max_steps": "it reached max_steps. Raise max_steps or tol. A closure with dropout or "
        "changing batches never settles, and separable classes need weight_decay.",
        "stalled": "it stalled, since no step lowers the loss any further. Either the dtype allows "
        "no more (use float64 or a larger gtol), the loss has a kink here (ReLU, abs; for an L1 "
        "penalty use prox=L1), or the closure changes between calls.",
        "unbounded": "the loss seems unbounded below. Check its sign, or add weight_decay.",
    }
    return (
        f"{name} did not converge after {report.step} steps (grad_norm {report.grad_norm:.3g}"
        f"{target}): {causes[report.status]} {SEE_EXPLAIN}"
    )


def inexact_gauss_newton(reason: str) -> str:
    return (
        'curvature="gauss-newton" takes Lanczos iterations here, which reach far less than its '
        f"exact steps. Those are ruled out: {reason}."
    )
