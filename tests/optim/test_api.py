"""A program written against a release keeps working."""

import importlib.metadata
import inspect
import re
import subprocess
import sys

import pytest

import torch_regnewton
from torch_regnewton import batched, inference, linear_model
from torch_regnewton.optim.descriptions import other_arguments_as_in

COMMON = (
    "weight_decay=0.0, prox=None, solver='auto', tuned=True, low_memory=False, "
    "process_group=None, logger=None"
)
SEARCHED = "H=None, search='auto', geometry='auto', curvature='auto', minibatch=None"
LBFGS = (
    "max_iter=None, max_eval=None, tolerance_grad=None, tolerance_change=None, history_size=None, "
    "line_search_fn=None"
)
MINIMIZING = f"maximize=False, {COMMON}"
ACCELERATED = "H=None, restart=True, geometry='auto'"
OPTIMIZERS = {
    "AcceleratedRegNewton": ACCELERATED,
    "AcceleratedCubicNewton": f"{ACCELERATED}, strong_convexity=None, lower_bound=None",
    "DampedNewton": "M=1.0, adaptive=True",
    "PathFollowingNewton": "M=1.0, adaptive=True",
    "DualNewton": "H=None, restart=True, operator=False",
}
SIGNATURES = {
    **{name: f"params, lr=1.0, *, {own}, {MINIMIZING}" for name, own in OPTIMIZERS.items()},
    "DualNewton": f"params, lr=1.0, *, {OPTIMIZERS['DualNewton']}, {COMMON}",
    **dict.fromkeys(
        ["RegNewton", "CubicNewton"], f"params, lr=1.0, *, {SEARCHED}, {MINIMIZING}, {LBFGS}"
    ),
    "L1": "weight",
    "GroupL1": "weight, dim=0",
    "Box": "lower=None, upper=None",
    "Ball": "radius",
    "Simplex": "",
    "Metric": "B=None, solve=None, *, apply=None",
    "Entropy": "delta",
    "Scaling": "function, sigma=1.0, norm=2",
    "TensorBoardLogger": "log_dir_or_writer",
    "StepReport": "step, loss, grad_norm, step_norm, H, damping, trials, hvps, closure_calls, "
    "min_curvature, seconds, status, converged, curvature='hessian', start_loss=nan, "
    "rejections=0, iterations=()",
    "Trial": "H, first_H, attempt, loss, change, quadratic_change, step_norm, grad_norm, "
    "new_grad_norm, gradient_error, damping, curvature, min_curvature, residual, cubic",
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]


def test_exported_names_and_arguments():
    assert set(torch_regnewton.__all__) == {*SIGNATURES, "Prox", "RegNewtonWarning"}
    assert {name: arguments(getattr(torch_regnewton, name)) for name in SIGNATURES} == SIGNATURES
    for name in ("RegNewton", "CubicNewton", *OPTIMIZERS):
        kind = getattr(torch_regnewton, name)
        assert arguments(kind.step) == "self, closure=None"
        assert (
            arguments(kind.minimize)
            == "self, closure, *, max_steps=1000, gtol=None, tol=None, progress=False"
        )


def test_linear_model_names_and_arguments():
    shared = "device=None, logger=None"
    assert {name: arguments(getattr(linear_model, name)) for name in linear_model.__all__} == {
        "logistic_path": "X, y, Cs, *, l1_ratio=0.0, fit_intercept=True, sample_weight=None, "
        "class_weight=None, label_smoothing=0.0, multilabel=False, "
        "tol=0.0001, max_iter=1000, device=None, process_group=None, logger=None, progress=False",
        "LogisticFit": "C, weight, bias, report, converged=None",
        "LogisticRegression": "penalty='deprecated', *, C=1.0, l1_ratio=0.0, dual=False, "
        "tol=0.0001, fit_intercept=True, intercept_scaling=1, class_weight=None, "
        "random_state=None, solver='auto', max_iter=1000, verbose=0, warm_start=False, "
        f"n_jobs=None, {shared}, process_group=None",
        "LogisticRegressionCV": "*, Cs=10, l1_ratios=None, fit_intercept=True, cv=None, "
        "dual=False, penalty='deprecated', scoring=None, solver='auto', tol=0.0001, "
        "max_iter=1000, class_weight=None, n_jobs=None, verbose=0, refit=True, "
        f"intercept_scaling=1.0, random_state=None, use_legacy_attributes=True, {shared}",
    }


def test_batched_and_inference_names_and_arguments():
    assert batched.__all__ == ["BatchedFit", "least_squares", "minimize"]
    assert inference.__all__ == ["Covariance", "covariance", "solution"]
    data, run = (
        "start, *data, in_dims=0, bounds=None",
        "max_steps=200, tol=None, logger=None, progress=False",
    )
    assert arguments(batched.minimize) == f"loss, {data}, {run}"
    assert (
        arguments(batched.least_squares) == f"residuals, {data}, loss='linear', f_scale=1.0, {run}"
    )
    assert arguments(inference.solution) == "loss, params, *, prox=None"
    assert arguments(inference.covariance) == (
        "terms, params, *, residuals=False, robust=False, clusters=None, penalty=None, prox=None, "
        "reduction=None"
    )


EXPORTS = [
    getattr(package, name)
    for package in (torch_regnewton, linear_model, batched, inference)
    for name in package.__all__
]
METHODS = [
    torch_regnewton.RegNewton.step,
    torch_regnewton.RegNewton.minimize,
    torch_regnewton.RegNewton.watch,
    torch_regnewton.RegNewton.explain,
]


@pytest.mark.parametrize("public", EXPORTS + METHODS, ids=lambda public: public.__name__)
def test_help_explains_each_argument_and_has_an_example(public):
    text = inspect.getdoc(public)
    assert "Examples:\n    >>>" in text
    if public not in (torch_regnewton.Prox, torch_regnewton.RegNewtonWarning, inference.Covariance):
        names = [
            name for name in inspect.signature(public).parameters if name not in ("self", "_minima")
        ]
        assert re.findall(r"^    (\w*[^\W_]): \S", text, re.M) == names


def test_a_class_keeps_its_own_description_of_a_shared_argument():
    assert '"gmres"' in torch_regnewton.DualNewton.__doc__
    assert '"cg"' not in torch_regnewton.DualNewton.__doc__


def test_classes_are_left_alone_where_python_drops_docstrings():
    bare = type("Bare", (), {"__init__": torch_regnewton.RegNewton.__init__})
    assert other_arguments_as_in(bare)(bare).__doc__ is None


def test_importing_loads_nothing_heavy():
    script = (
        "import sys, torch; before = set(sys.modules); import torch_regnewton\n"
        "added = {name.split('.')[0] for name in set(sys.modules) - before}\n"
        "print(*added - sys.stdlib_module_names)\n"
        "print(*(name for name in ('tensorboard', 'torch._dynamo') if name in sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(printed.stdout.split()) - {"torch"} == {"torch_regnewton"}


def test_the_version_is_that_of_the_installed_package():
    assert torch_regnewton.__version__ == importlib.metadata.version("torch-regnewton")
