"""The optimizer's own method, on exact curvature."""

from dataclasses import replace

from ..curvature.scales import stiffened
from ..curvature.secant.matrix import SecantCurvature, SecantMatrix
from ..iteration.adaptive import adaptive_step
from ..iteration.context import Outcome
from ..iteration.model import MAX_AUTO_DENSE_SIZE
from ..iteration.precision import negligible_change
from ..linalg.operator import MAX_LANCZOS_SIZE
from ..subproblem.damping import H_for_share
from .protocol import Engine, Moved, Stateless, Terms, Then
from .step import CALLS_IN_A_STEP

_FIRST_WAIT = 120  # closure calls: most fits are over by then, and a turn costs a fraction of that
_PER_PARAMETER = 3  # BFGS has seen all of a small Hessian after so many
_TRIAL = 30  # closure calls: cheaper steps were held back by an H that has yet to settle
_SEEN_FOR_A_PRODUCT = 8  # pairs: so a solve adds a quarter to the run at most
_FIRST_SHARES = 0.99, 0.5  # of Newton's step, were the secant matrix exact
_TAPED_ITERATIONS = 6  # in a step; most fits need no more


class Newton(Engine[Stateless]):
    name = "newton"
    summary = "It takes the class's own Newton iterations, by Hessian-vector products."
    purpose = "exact curvature"
    serves_any_method = True
    _iterations = 0

    def obstacle(self) -> str | None:
        request = self.step.task.request
        return request.obstacle if request.name == SecantCurvature.name else None

    def terms(self) -> Terms | None:
        if not self.step.task.request.is_auto:
            return None
        wait = max(CALLS_IN_A_STEP, _PER_PARAMETER * len(self.step.point.x))
        return Terms(min(_FIRST_WAIT, wait), _TRIAL)

    def run(self) -> Moved:
        step, curvatures = self.step, self.step.context.curvatures
        if not step.task.request.is_auto:
            if step.task.method.adaptive is None:
                self.reason = "Only RegNewton and CubicNewton have the faster engines."
            step.method, outcome = step.task.method.advance(step.context, step.point, step.method)
            return Moved(outcome)
        linear, repeats = step.linear(), step.is_settled and step.objective.can_tape
        if repeats:
            step.use_tape()
        step.objective.expect_products(not curvatures.has_secant)
        if curvatures.has_secant:
            outcome = self._after_secant_steps(curvatures.secant(step.point))
        else:
            step.method, outcome = adaptive_step(
                step.adaptive, step.context, step.point, step.method, linear
            )
        self._iterations += 1
        ended = outcome.halt or not outcome.point.gradient_size
        again = repeats and not ended and self._iterations < _TAPED_ITERATIONS
        return Moved(outcome, Then.AGAIN if again else Then.END)

    def _after_secant_steps(self, matrix: SecantMatrix) -> Outcome:
        """Their matrix is the norm, and so the preconditioner of the Krylov solver."""
        step, context, point = self.step, self.step.context, self.step.point
        search, cubic = step.method, step.adaptive.rule.cubic
        krylov = step.objective.penalty is None and len(point.x) > MAX_AUTO_DENSE_SIZE
        norm = matrix.metric(point.gradient) if krylov else None
        curvature = context.curvatures.at(point)
        if norm is not None and len(point.x) > MAX_LANCZOS_SIZE:
            curvature.guide = matrix.precondition
        if krylov and not step.is_last_resort:
            curvature.most_products = max(_TRIAL // 2, matrix.seen // _SEEN_FOR_A_PRODUCT)
        if norm is not None and context.history.has_small_gradient(point):
            norm = stiffened(norm, context.curvatures.cancelling(curvature, dense=False))
        takes_over = step.engine != self.name and not step.adaptive.given_search
        if norm is not None and (takes_over or search.H is None):
            # An old H may hold the step back, or let rounding error move x along flat directions.
            slope = norm.dual_norm(point.gradient) or 1.0
            least, most = (H_for_share(share, slope, cubic) for share in _FIRST_SHARES)
            search = replace(search, H=min(most, max(search.H or 0.0, least)))
        step.method, outcome = adaptive_step(step.adaptive, context, point, search, curvature, norm)
        if point.loss - outcome.point.loss > negligible_change(point):  # or y may be all rounding
            matrix.learn_step(point, outcome.point)
        return outcome
