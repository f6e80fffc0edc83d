"""From what a step did to what the user sees of it."""

import math

from ..curvature.hessian import HessianCurvature
from ..geometry import EUCLIDEAN
from ..iteration.context import StepContext
from ..monitor.report import StepReport
from ..objective.point import Point
from .driver import Progress
from .stopping import grad_norm


def report_of(
    context: StepContext, start: Point, progress: Progress, last: StepReport | None
) -> StepReport:
    objective, outcome, end = context.objective, progress.outcome, progress.outcome.point
    geometry = EUCLIDEAN if isinstance(context.geometry, str) else context.geometry
    curvature = outcome.curvature or context.curvatures.latest_name
    return StepReport(
        step=context.curvatures.step_number,
        loss=end.loss if objective.has_loss or objective.recording.losses else math.nan,
        grad_norm=grad_norm(context, end),
        step_norm=0.0 if end.x is start.x else float(geometry.norm(end.x - start.x)),
        H=last.H if progress.idle and last else outcome.H,
        damping=outcome.damping,
        trials=outcome.trials,
        hvps=objective.hvps,
        closure_calls=objective.closure_calls,
        min_curvature=outcome.min_curvature,
        seconds=0.0,
        status=progress.status,
        converged=progress.status == "converged",
        curvature=curvature or (last.curvature if last else HessianCurvature.name),
    )
