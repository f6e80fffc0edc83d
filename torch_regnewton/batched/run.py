"""Feed the problems through the pool, a few thousand at a time, and report on them."""

import math
import time

import torch
from torch import Tensor

from ..monitor.account import Account
from ..monitor.report import BatchReport, IterationReport, Logger
from .losses import GaussNewton, Loss
from .newton import Newton
from .pool import Pool
from .verdict import MAX_STEPS, RUNNING, STATUSES, STOPPED

_GAUSS_NEWTON_SHARE = 0.8  # of max_steps. Large residuals slow it down, but not exact steps


class Run:
    """`x`, `losses`, `status` and `steps` have a row for each problem."""

    def __init__(
        self,
        loss: Loss,
        coarse: torch.dtype,
        tol: float | None,
        capacity: int,
        loggers: list[Logger],
    ) -> None:
        problems, self._loss, self._coarse, self._tol = loss.problems, loss, coarse, tol
        self._capacity, self._loggers = capacity, loggers
        self.x = problems.start.clone(memory_format=torch.contiguous_format)
        if problems.bounds is not None:
            self.x.clamp_(*problems.bounds)
        self.losses = self.x.new_full((problems.count,), math.nan)
        self.steps = torch.zeros_like(self.losses, dtype=torch.long)
        self.status = torch.full_like(self.steps, RUNNING)
        self._account, self._left, self._is_stopped = Account("batched"), problems.count, False
        self._started = time.perf_counter()

    def solve(self, max_steps: int) -> None:
        loss, waiting = self._loss, torch.arange(len(self.x), device=self.x.device)
        if isinstance(loss, GaussNewton):
            self._feed(loss, waiting, math.ceil(_GAUSS_NEWTON_SHARE * max_steps))
            waiting = (self.status == RUNNING).nonzero()[:, 0]
            loss = loss.exact()
        self._feed(loss, waiting, max_steps)
        if self._is_stopped:
            for which in filter(
                len, (self.status == RUNNING).nonzero()[:, 0].split(self._capacity)
            ):
                self.losses[which] = loss.total(loss.problems.outputs(self.x[which], which)).to(
                    self.losses
                )
            self.status.masked_fill_(self.status == RUNNING, STOPPED)
        self.x.nan_to_num_(0.0, 0.0, 0.0)  # only a start can have been so

    def _feed(self, loss: Loss, waiting: Tensor, max_steps: int) -> None:
        newton, pool = Newton(loss, self._coarse, self._tol), None
        while (len(waiting) or pool) and not self._is_stopped:
            room = self._capacity - len(pool or ())
            if len(waiting) and 4 * room >= self._capacity:
                which, waiting = waiting[:room], waiting[room:]
                new = Pool.at(which, self.x[which].to(loss.wide))
                pool = pool.joined(new) if pool else new
            assert pool is not None
            before = pool.x
            status, accepted, is_doubtful = newton.round(pool)
            is_over = (status == RUNNING) & (pool.steps + self.steps[pool.which] >= max_steps)
            has_ended = (status != RUNNING) | is_over
            status = status.masked_fill_(is_over, MAX_STEPS) if loss.is_exact else status
            ended, kept = has_ended.nonzero()[:, 0], pool
            if len(ended):
                status.masked_fill_(is_doubtful, RUNNING)
                self._store(pool, ended, status[ended])
                kept = pool.taken((~has_ended).nonzero()[:, 0])
            if self._loggers:
                self._report(pool, before, accepted, status != RUNNING, loss.is_exact)
            pool = kept
        if pool:
            places = torch.arange(len(pool), device=self.x.device)
            self._store(pool, places, torch.full_like(places, RUNNING))

    def _store(self, pool: Pool, places: Tensor, status: Tensor) -> None:
        which = pool.which[places]
        self.x[which], self.status[which] = pool.x.mT[places].to(self.x), status
        values = pool.value[places].to(self.losses)
        self.losses[which] = values.where(~values.isnan(), self.losses[which])
        self.steps.index_add_(0, which, pool.steps[places])

    def _report(
        self, pool: Pool, before: Tensor, accepted: Tensor, has_ended: Tensor, is_exact: bool
    ) -> None:
        """Means and medians are over the problems in the pool."""
        sizes = pool.gradient.norm(dim=0), (pool.x - before).norm(dim=0), pool.H, pool.damping
        medians = torch.stack([*sizes, pool.bend]).nanmedian(1).values
        counts = torch.stack([pool.value.nanmean(), has_ended.sum(), (~accepted).sum()])
        *figures, bend, loss, ended, rejections = torch.cat([medians, counts]).tolist()
        self._left -= int(ended)
        account, now, status = self._account, time.perf_counter(), "running"
        if not self._left:
            status, loss = STATUSES[int(self.status.max())], float(self.losses.nanmean())
        curvature, seconds = "hessian" if is_exact else "gauss-newton", now - self._started
        grad_norm, step_norm, H, damping = figures
        account.iterations += 1
        iteration = IterationReport(loss, grad_norm, H, damping, 1, curvature, "batched", seconds)
        account.add(
            BatchReport(
                step=account.iterations,
                loss=loss,
                grad_norm=grad_norm,
                step_norm=step_norm,
                H=H,
                damping=damping,
                trials=1,
                hvps=0,
                closure_calls=1,
                min_curvature=bend,
                seconds=seconds,
                status=status,
                converged=status == "converged",
                curvature=curvature,
                start_loss=account.report.loss if account.report else math.nan,
                rejections=int(rejections),
                iterations=(iteration,),
                left=self._left,
            )
        )
        stop = STATUSES[STOPPED], "a logger has raised StopIteration"
        self._is_stopped = account.publish(self._loggers, stop).status == stop[0]
        self._started = time.perf_counter()
