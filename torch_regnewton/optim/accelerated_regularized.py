"""Gradient-regularized Newton, accelerated by contracting proximal steps."""

import math
from dataclasses import replace
from functools import partial

from ..geometry import Metric
from ..objective.point import Point
from ..search import auto
from ..subproblem.step import Step
from .contraction import ContractedLocal, Contraction
from .descent import Descent, bounded, descend
from .run import Outcome, Run, scale_by_lr
from .staged import Stage, StagedNewton, first_constant, is_worse, mix

_MAX_INNER_STEPS = 100
_STAGE_GAIN = _INNER_GAIN = 0.1
_SOLVER_TOLERANCE = 0.03
_EASY, _HARD = 3, 8
"""Inner steps to gain `_INNER_GAIN`, for which a searched L falls or rises."""


class AcceleratedRegNewton(StagedNewton):
    """Contracting proximal Newton for convex losses (Doikov and Nesterov 2023, 46).

        bₖ = k²/(9L),    Bₖ = Σbᵢ,    xₖ₊₁ = (bₖ₊₁vₖ₊₁ + Bₖxₖ)/Bₖ₊₁
        vₖ₊₁ = argmin Bₖ₊₁f((bₖ₊₁v + Bₖxₖ)/Bₖ₊₁) + bₖ₊₁ψ(v) + β_φ(vₖ; v)

    with φ(v) = ⅔‖v − x₀‖³. Each step finds v by a few steps of RegNewton, and the rate is
    O(1/k³). `H` fixes L, which otherwise falls while v is easy to find. It restarts when the
    gradient has shrunk tenfold or the loss would rise. With `restart=False` it finds v to
    rounding.

    >>> import torch
    >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
    >>> report = AcceleratedRegNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
    >>> report.converged, x.detach()
    (True, tensor([2., 2.]))
    """

    def _iterate(self, run: Run, point: Point, stage: Stage) -> Outcome | None:
        objective, L = run.objective, self._constant(run)
        k, B, v = stage.get("k", 0) + 1, stage.get("B", 0.0), stage.get("v", point.x)
        alpha = k * k / (k * k + 9 * L * B) if L else 1.0
        z = objective.evaluate(mix(objective, point.x, v, alpha)) if stage else point
        idle = run.scales.idle_steps > 0 if self._restart else run.scales.out_of_patience
        if not z.finite or (stage and idle):
            return None
        local = self._local(run, z)
        metric = local.geometry
        assert isinstance(metric, Metric)
        L = L or first_constant(point, metric)
        b, x0 = k * k / (9 * L), stage.get("x0", point.x)

        h = Contraction(objective, metric, x0, point.x, v, alpha, b, latest=z)
        z, descent, trials, effort = self._minimize_inner(run, h, local)
        v, status = descent.point.x, "running" if effort or stage else descent.status
        if stage and self._restart and (not effort or is_worse(objective, z, point)):
            return None

        # z mixes points on different faces of ψ, so ψ′ is taken at v.
        penalty = objective.penalty
        slope = z.gradient if penalty is None else penalty.subgradient(v, z.gradient)
        goal = stage.get("goal", _STAGE_GAIN * metric.dual_norm(point.subgradient))
        if status == "running" and not (self._restart and metric.dual_norm(slope) <= goal):
            run.state["stage"] = {"x0": x0, "v": v, "k": k, "B": B + b, "goal": goal}
        run.state["H"] = bounded(L / 8 if effort <= _EASY else 4 * L if effort >= _HARD else L)
        end = point if z is point else scale_by_lr(objective, point, z)
        return Outcome(end, status, L, descent.step.damping, trials)

    def _minimize_inner(
        self, run: Run, h: Contraction, local: ContractedLocal
    ) -> tuple[Point, Descent, int, int]:
        """RegNewton on h. Returns xₖ₊₁, the last descent, the trials and the effort in steps."""
        z, trials, effort = h.latest, 0, 0
        here = h.lift(h.v, z)
        first_size = h.metric.dual_norm(here.subgradient)
        inner = replace(run, scales=replace(run.scales))
        H = bounded(5 / h.b)  # the Lipschitz constants: 1 for f's part, 4 for φ
        for _ in range(_MAX_INNER_STEPS):
            local.contract(h, here)
            size = h.metric.dual_norm(here.subgradient)
            descent = descend(
                inner,
                here,
                partial(_regularized_step, local, size),
                auto,
                H,
                h.metric,
                cubic=False,
                evaluate=h.evaluate,
            )
            trials += descent.trial.attempt + 1
            z = z if descent.point is here else h.latest
            if descent.status != "running":
                break
            local.curvature.review(descent.step.vector, descent.step.product / h.alpha)
            inner.scales.observe_step(here, descent.point)
            effort += size > _INNER_GAIN * first_size
            here, H = descent.point, descent.next_H
            rounding = here.eps**0.85 * max(first_size, h.metric.dual_norm(z.gradient))
            delta = _INNER_GAIN * first_size if self._restart else rounding
            if h.metric.dual_norm(here.subgradient) <= delta:
                break
            local = self._local(run, z)
        return z, descent, trials, effort

    def _local(self, run: Run, point: Point) -> ContractedLocal:
        return ContractedLocal(run, point, self._geometry, self._solver, _SOLVER_TOLERANCE)


def _regularized_step(local: ContractedLocal, grad_norm: float, H: float) -> Step:
    return local.regularized(math.sqrt(H / 3) * math.sqrt(grad_norm))  # (16)
