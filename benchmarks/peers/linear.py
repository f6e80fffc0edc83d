"""Other libraries' solvers for a `Head`, each as a list of settings to choose the best from."""

import importlib.util
import sys
import time

import numpy as np
import torch
import torch.nn.functional as F
from harness.race import LBFGS, Finished, on
from scipy.sparse import csr_matrix

# A peer that forms the Hessian is not run beyond this many parameters; it would take minutes.
MAX_DENSE_PARAMETERS = 1000
MAX_SPARSE_DENSITY = 0.25


def _on_flat_vector(head, watch):
    weight, bias = head.model()

    def objective(x):
        loss = head.objective(x[: weight.numel()].view_as(weight), x[weight.numel() :])
        watch(loss)
        return loss

    return objective, weight.new_zeros(weight.numel() + len(bias))


def torchmin(method, **options):
    def solve(head, watch):
        from torchmin import minimize

        minimize(*_on_flat_vector(head, watch), method, max_iter=10_000, options=dict(options))

    return solve


def torchzero(modules):
    def solve(head, watch):
        import torchzero as tz

        parameters = head.model()
        optimizer = tz.Optimizer(parameters, *modules(tz.m))

        def closure(backward=True):
            loss = head.objective(*parameters)
            if backward:
                optimizer.zero_grad()
                loss.backward()
            watch(loss)
            return loss

        for _ in range(10_000):
            optimizer.step(closure)

    return solve


def optami(name, **options):
    def solve(head, watch):
        import OPTAMI

        objective, x = _on_flat_vector(head, watch)
        optimizer = getattr(OPTAMI, name)([x.requires_grad_()], verbose=False, **options)

        def closure():
            optimizer.zero_grad()
            return objective(x)

        for _ in range(10_000):
            optimizer.step(closure)

    return solve


def as_arrays(head):
    features = head.features
    if features.layout == torch.sparse_csr:
        parts = features.values(), features.col_indices(), features.crow_indices()
        return csr_matrix(
            tuple(part.numpy() for part in parts), features.shape
        ), head.targets.numpy()
    return features.numpy(), head.targets.numpy().ravel()


def estimator(make, tolerances, compress=False, on_tensors=False):
    """These cannot be watched, so find the loosest tolerance that gets there, and time that."""
    chosen = {}

    def fit(head, tolerance):
        features, targets = (head.features, head.targets) if on_tensors else as_arrays(head)
        features = csr_matrix(features) if compress else features
        started = time.perf_counter()
        model = make(tolerance, head).fit(features, targets)
        elapsed = time.perf_counter() - started
        weight = torch.tensor(np.atleast_2d(model.coef_)).to(head.features.dtype)
        weight = weight if len(weight) == head.outputs else weight.mT  # as cyanure has it
        bias = torch.tensor(np.ravel(model.intercept_)).to(weight.dtype)
        time.sleep(0.15)  # let this library's threads stop spinning before torch needs the cores
        return elapsed, head.objective(weight, bias).item()

    def solve(head, watch):
        key = id(head), watch.target
        for tolerance in [chosen[key]] if key in chosen else tolerances:
            elapsed, loss = fit(head, tolerance)
            watch.trace.append((elapsed, loss))
            if loss <= watch.target:
                chosen[key], watch.seconds = tolerance, elapsed
            # A tighter tolerance only takes longer.
            if loss <= watch.target or elapsed > watch.limit * 0.6:
                break
        raise Finished

    return solve


def scikit_learn(solver, compress=False):
    def make(tolerance, head):
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression(solver=solver, tol=tolerance, max_iter=3000)

    return estimator(make, [10 ** (-power / 2) for power in range(5, 19)], compress)


def glum():
    def make(tolerance, head):
        from glum import GeneralizedLinearRegressor

        ridge = "identity" if head.scale is None else head.scale.numpy() ** -2
        return GeneralizedLinearRegressor(
            family="binomial",
            alpha=1 / len(head.features),
            l1_ratio=0,
            P2=ridge,
            gradient_tol=tolerance,
        )

    return estimator(make, [10.0**-power for power in range(2, 9)])


NEWTON_CG = [torchmin("newton-cg", xtol=0)]


def torch_peers(head):
    small = sum(p.numel() for p in head.model()) <= MAX_DENSE_PARAMETERS
    steihaug = lambda m: [m.NewtonCGSteihaug(hvp_method="autograd")]  # noqa: E731
    peers = {
        "torch LBFGS": ("torch", LBFGS),
        "pytorch-minimize": ("torchmin", [*NEWTON_CG, torchmin("trust-ncg", gtol=0)]),
        "torchzero": (
            "torchzero",
            [torchzero(steihaug), torchzero(lambda m: [m.NewtonCG(), m.Backtracking()])],
        ),
        "OPTAMI": (
            "OPTAMI",
            small
            and [
                optami("DampedNewton", variant="GradReg", L=1e-5),
                optami("CubicRegularizedNewton", L=1e-5),
            ],
        ),
    }
    return _available(peers)


def other_peers(head):
    small = sum(p.numel() for p in head.model()) <= MAX_DENSE_PARAMETERS
    solvers = ["newton-cholesky"] * small + ["newton-cg", "lbfgs"]
    sparse = head.features.count_nonzero() <= MAX_SPARSE_DENSITY * head.features.numel()
    forms = [True, False] if sparse else [False]
    binary = head.loss is F.binary_cross_entropy_with_logits
    peers = {
        "scikit-learn": ("sklearn", [scikit_learn(s, form) for form in forms for s in solvers]),
        "glum": ("glum", binary and [glum()]),
    }
    return _available(peers) if head.features.is_cpu else dict.fromkeys(peers)


def standardized_peers(head):
    """The peers on standardized columns, with the same objective.

    That makes the ridge uneven, which scikit-learn cannot express and which can slow LBFGS down.
    So scikit-learn gets centred columns, and LBFGS the better of the two.
    """
    centred, standardized = head.centred(), head.standardized()
    peers = torch_peers(standardized) | other_peers(standardized)
    prepared = {name: settings and on(standardized, settings) for name, settings in peers.items()}
    prepared["scikit-learn"] = peers["scikit-learn"] and on(centred, peers["scikit-learn"])
    prepared["torch LBFGS"] += on(centred, peers["torch LBFGS"])
    return prepared


def _available(peers):
    """None for a peer that is not installed or does not apply."""
    return {
        name: [_recording_errors(name, solve) for solve in settings]
        if settings and importlib.util.find_spec(module)
        else None
        for name, (module, settings) in peers.items()
    }


def _recording_errors(name, solve):
    """Some peers break down in float32. The tables name the error, and the means leave it out."""

    def attempt(head, watch):
        try:
            solve(head, watch)
        except (TypeError, RuntimeError, np.linalg.LinAlgError) as error:
            watch.error = type(error).__name__
            print(f"{name} failed: {error!r}", file=sys.stderr)

    return attempt
