"""Other libraries' solvers for a `Head`, each as a list of settings to choose the best from."""

import importlib.util
import math
import sys
import time

import numpy as np
import torch
import torch.nn.functional as F
from race import LBFGS, Finished

# A peer that forms the Hessian is not run beyond this many parameters; it would take minutes.
MAX_DENSE_PARAMETERS = 1000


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
        from scipy.sparse import csr_matrix

        parts = features.values(), features.col_indices(), features.crow_indices()
        return csr_matrix(
            tuple(part.numpy() for part in parts), features.shape
        ), head.targets.numpy()
    return features.numpy(), head.targets.numpy().ravel()


def estimator(make, tolerances):
    """These cannot be watched, so find the loosest tolerance that gets there, and time that."""
    chosen = {}

    def fit(head, tolerance):
        features, targets = as_arrays(head)
        started = time.perf_counter()
        model = make(tolerance, len(targets)).fit(features, targets)
        elapsed = time.perf_counter() - started
        weight = torch.tensor(np.atleast_2d(model.coef_)).to(head.features.dtype)
        bias = torch.tensor(np.atleast_1d(model.intercept_)).to(weight.dtype)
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


def scikit_learn(solver):
    def make(tolerance, rows):
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression(solver=solver, tol=tolerance, max_iter=3000)

    return estimator(make, [10 ** (-power / 2) for power in range(5, 19)])


def glum():
    def make(tolerance, rows):
        from glum import GeneralizedLinearRegressor

        return GeneralizedLinearRegressor(
            family="binomial", alpha=1 / rows, l1_ratio=0, gradient_tol=tolerance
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
    binary = head.loss is F.binary_cross_entropy_with_logits
    peers = {
        "scikit-learn": ("sklearn", [scikit_learn(solver) for solver in solvers]),
        "glum": ("glum", binary and [glum()]),
    }
    return _available(peers) if head.features.is_cpu else dict.fromkeys(peers)


def _available(peers):
    """None for a peer that is not installed or does not apply."""
    return {
        name: [_forgiven(name, solve) for solve in settings]
        if settings and importlib.util.find_spec(module)
        else None
        for name, (module, settings) in peers.items()
    }


def _forgiven(name, solve):
    """Some peers break down in float32. Such a setting never reaches the target."""

    def attempt(head, watch):
        try:
            solve(head, watch)
        except (TypeError, RuntimeError, np.linalg.LinAlgError) as error:
            print(f"{name} failed: {error!r}", file=sys.stderr)

    return attempt


def fastest(times, names):
    return min((times[name] for name in names if times.get(name) is not None), default=math.inf)
