"""Choose the curvature operator that suits a closure."""

from .curvature import ClosureCurvature
from .linear.curvature import linear_curvature
from .network.curvature import GaussNewtonCurvature
from .objective import Objective
from .point import Point


def curvature_at(objective: Objective, point: Point, step_number: int) -> ClosureCurvature:
    """The tuned operator where the closure is a linear model, else the generic one."""
    found = objective.findings
    generic = ClosureCurvature(objective, point)
    # At steps 1, 2, 4, …: a dropped term may vanish at the start, as at zero weights.
    audit_due = step_number & (step_number - 1) == 0
    if found.custom_functions and audit_due and not found.differenced:
        generic.audit()
    if found.differenced:
        return generic
    if objective.settings.gauss_newton:
        return GaussNewtonCurvature(objective, point)
    if objective.settings.tuned and found.linear:
        if tuned := linear_curvature(objective, point):
            return tuned
        found.linear = False
    return generic
