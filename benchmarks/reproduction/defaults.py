"""Every optimizer with its default arguments, on the papers' problems."""

from harness.race import print_table

from torch_regnewton import (
    AcceleratedCubicNewton,
    AcceleratedRegNewton,
    CubicNewton,
    DampedNewton,
    DualNewton,
    PathFollowingNewton,
    RegNewton,
)

from .far_starts import logistic
from .problems import DualFeasibility, LogSumExp
from .traces import TARGET

KINDS = (
    RegNewton,
    CubicNewton,
    AcceleratedRegNewton,
    AcceleratedCubicNewton,
    DampedNewton,
    PathFollowingNewton,
    DualNewton,
)
LIMIT = 500


def cost(problem, kind):
    x, calls, products = problem.variable(), 0, 0
    optimizer = kind([x], curvature="hessian") if kind in (RegNewton, CubicNewton) else kind([x])
    for steps in range(1, LIMIT + 1):
        try:
            optimizer.step(lambda: problem.loss(x))
        except RuntimeError as error:
            if "positive definite" not in str(error):
                raise
            return "singular Hessian"
        report = optimizer.report
        calls, products = calls + report.closure_calls, products + report.hvps
        if report.loss - problem.best <= TARGET:
            return f"{steps} / {calls} / {products}"
    return f"> {LIMIT}"


def run(arguments):
    problems = [logistic("mushrooms", arguments.data)] if arguments.data else []
    problems += [LogSumExp(0.1), DualFeasibility(100, 1000)]
    rows = [[kind.__name__, *(cost(problem, kind) for problem in problems)] for kind in KINDS]
    print_table(["steps / closure calls / HVPs", *(problem.name for problem in problems)], rows)
