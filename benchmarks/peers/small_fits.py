"""LBFGS and SciPy's solvers for a function of a few numbers."""

from contextlib import suppress

import torch
from scipy import optimize

MAX_STEPS = 2000


def lbfgs(loss, residuals, start):
    x = start.clone().requires_grad_()
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([x], max_iter=MAX_STEPS, max_eval=5 * MAX_STEPS, **options)

    def closure():
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        return value

    with suppress(IndexError, RuntimeError):  # its line search on a non-finite loss
        optimizer.step(closure)
    return x.detach()


def _on_arrays(function):
    return lambda x: function(torch.tensor(x)).numpy()


def _derivative(function):
    return _on_arrays(lambda x: torch.autograd.functional.jacobian(function, x, vectorize=True))


def trust_exact(loss, residuals, start):
    hessian = _on_arrays(lambda x: torch.autograd.functional.hessian(loss, x, vectorize=True))
    with suppress(ValueError, UnboundLocalError):  # on a non-finite Hessian
        result = optimize.minimize(
            _on_arrays(loss),
            start.numpy(),
            jac=_derivative(loss),
            hess=hessian,
            method="trust-exact",
            options={"maxiter": MAX_STEPS, "gtol": 1e-14},
        )
        return torch.tensor(result.x)
    return start


def scipy_bounded(method, **options):
    def solve(loss, residuals, start, lower, upper):
        hessian = _on_arrays(lambda x: torch.autograd.functional.hessian(loss, x, vectorize=True))
        with suppress(ValueError):  # on a non-finite Hessian
            result = optimize.minimize(
                _on_arrays(loss),
                start.numpy(),
                jac=_derivative(loss),
                hess=hessian if method == "trust-constr" else None,
                bounds=optimize.Bounds(lower.numpy(), upper.numpy()),
                method=method,
                options={"maxiter": MAX_STEPS, **options},
            )
            return torch.tensor(result.x).clamp(lower, upper)
        return start

    return solve


def levenberg_marquardt(loss, residuals, start):
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    result = optimize.least_squares(
        _on_arrays(residuals),
        start.numpy(),
        _derivative(residuals),
        method="lm",
        max_nfev=MAX_STEPS,
        **tolerances,
    )
    return torch.tensor(result.x)
