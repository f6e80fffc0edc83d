"""A proximal Newton step under an L1 penalty, on a working set of columns.

The model is solved by FISTA (Beck and Teboulle 2009) with restarts. A product with the sampled
Hessian is cheap, and while the iterates are sparse they meet little of the features' correlation.
Where it is slow all the same, a small model is factorized instead.
"""

import math

import torch
from torch import Tensor

from ..linalg.operator import precise_dtype
from ..subproblem.dense_lasso import dense_lasso
from .design import Design
from .hessian import CHEAP_MATRIX, SampledHessian

_FEWEST_COLUMNS = 128  # fewer would save no time
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 6, 400
# A solve ends at this share of its first residual, once the second half of its iterations has
# added no more than this share to its gain.
_TOLERANCE, _SETTLED = 0.12, 0.3
_RELAX = 0.95  # of the Lipschitz estimate, at each iteration
_MOST_DENSE = 1024  # weights, for which G can be formed and factorized
_FACTORIZATIONS = 4  # the interior method's cost, in those of a small matrix
# In multiplications: an iteration's launches, and for each size³ some factorizations in float64.
_FISTA_WORK, _INTERIOR_WORK = 3e6, 25
_DENSE_COST = 10  # products, for the interior method's own launches
_POOLED = 0.2  # of a column's usual spread: a class's own rests on few rows


class LassoSolver:
    """Remembers whether FISTA has proved slow."""

    is_slow = False
    was_exact = False
    """The last solve was factorized, and had all columns."""

    def direction(self, hessian: SampledHessian, x: Tensor, slope: Tensor, shift: Tensor) -> Tensor:
        """`slope` is the shortest subgradient at x, and `shift` is added to G's diagonal."""
        data, self.was_exact = hessian.data, False
        if (columns := _working_set(data, x, slope)) is None:
            return self._solve(hessian, x, shift)
        part = hessian.on_columns(columns)
        move = self._solve(part, data.on_columns(x, columns), data.on_columns(shift, columns))
        hessian.products, self.was_exact = hessian.products + part.products, False
        step, (weights, biases) = torch.zeros_like(x), part.data.split(move)
        data.split(step)[0].index_copy_(1, columns, weights)
        data.split(step)[1].copy_(biases)
        return step

    def _solve(self, hessian: SampledHessian, x: Tensor, shift: Tensor) -> Tensor:
        problem, (spread, missed) = hessian.problem, hessian.spreads()
        assert problem.lasso is not None
        shift = shift + hessian.data.join(missed, torch.zeros_like(hessian.moments[1]))
        is_small = len(x) <= _MOST_DENSE
        if not (is_small and self.is_slow) and hessian.dense_work > CHEAP_MATRIX / _FACTORIZATIONS:
            limit = _affordable_products(hessian) if is_small else _MOST_PRODUCTS
            step = _fista(hessian, x, shift, spread, limit)
            # Solves grow longer towards the optimum, and a factorized one gains more.
            self.is_slow = hessian.products >= (limit / 2 if is_small else limit)
            if not is_small or hessian.products < limit:
                return step
        matrix, self.was_exact = hessian.dense(x), True
        matrix.diagonal().add_(shift)
        model = matrix, problem.smooth_slope(x, hessian.loss_gradient), problem.lasso, x
        step = dense_lasso(*(part.to(precise_dtype(x.device)) for part in model))
        return (step if hessian.classes is None else _least_shift_(hessian, x, step)).to(x)


def _least_shift_(hessian: SampledHessian, x: Tensor, step: Tensor) -> Tensor:
    """Without a ridge, only the lasso keeps rounding from moving all classes alike, and far."""
    data = hessian.data
    for own, start, ridge in zip(*map(data.split, (step, x, hessian.ridge))):
        ends = (start + own).sort(0).values
        medians = ends[(len(ends) - 1) // 2].clamp_min(0) + ends[len(ends) // 2].clamp_max(0)
        own -= medians * (ridge[0] == 0)
    return step


def _affordable_products(hessian: SampledHessian) -> int:
    """As many as cost what forming G and the interior method do."""
    size, product = len(hessian.ridge), hessian.product_work + _FISTA_WORK
    forming = min(hessian.dense_work, size * product)
    return min(_MOST_PRODUCTS, int((forming + _INTERIOR_WORK * size**3) / product) + _DENSE_COST)


def _working_set(data: Design, x: Tensor, slope: Tensor) -> Tensor | None:
    """The columns in use, and as many again of those that are pulled hardest. None means all."""
    used, pull = data.split(x)[0].any(0), data.split(slope)[0].abs().amax(0)
    count = min(len(used), max(_FEWEST_COLUMNS, 2 * int(used.sum())))
    pull, columns = pull.masked_fill_(used, math.inf).topk(count, sorted=False)
    columns = columns[pull > 0].sort().values
    return columns if 0 < 2 * len(columns) <= len(used) else None


def _fista(hessian: SampledHessian, x: Tensor, shift: Tensor, spread: Tensor, limit: int) -> Tensor:
    """In variables whose biases are those at each output's mean row, which uncouples them."""
    problem, data = hessian.problem, hessian.data
    assert problem.lasso is not None
    means, totals = hessian.moments
    spread.addcmul_(totals, data.blocks.scale, value=_POOLED)
    centres = data.has_bias and not data.split(problem.lasso)[1].any()
    spread = spread if centres else spread.addcmul_(totals, means.square())
    diagonal = data.join(spread, totals).add_(problem.ridge).add_(shift)
    reach, lasso = 1 / diagonal, problem.lasso

    def uncentred(v: Tensor) -> Tensor:
        weights, biases = data.split(v)
        return data.join(weights, biases - (weights * means).sum(1, True)) if centres else v

    def centred_(g: Tensor) -> Tensor:
        weights, biases = data.split(g)
        if centres:
            weights.addcmul_(biases, means, value=-1)
        return g

    gradient = centred_(problem.smooth_slope(x, hessian.loss_gradient))
    # A point with the model's gradient there: the last iterate, and where momentum leads from it.
    last = ahead = x, gradient
    values, L, speed, size = [0.0], 1.0, 0, x.abs()
    first = 0.0
    while hessian.products < limit:
        aim = torch.addcmul(ahead[0], ahead[1], reach, value=-1 / L)
        cut = (lasso * reach).div_(L)
        z = aim - aim.clamp(-cut, cut)
        plain = uncentred(move := z - ahead[0])
        change = centred_(hessian(plain).addcmul_(shift, plain))
        slope = ahead[1] + change
        value = (z - x) @ (gradient + slope) / 2 + lasso @ z.abs().sub_(size)
        bend, length, value = torch.stack([move @ change, move @ (diagonal * move), value]).tolist()
        if not length > 0:
            break
        if bend > 1.2 * L * length:
            L = max(1.5 * L, bend / length)
            continue
        if value >= values[-1]:
            if not speed:
                break
            ahead, speed = last, 0
            continue
        values.append(value)
        residual = L * L * length
        momentum, speed, L = speed / (speed + 3), speed + 1, L * _RELAX
        ahead = torch.lerp(last[0], z, 1 + momentum), torch.lerp(last[1], slope, 1 + momentum)
        last = z, slope
        first = first or residual
        settled = values[len(values) // 2] <= (1 - _SETTLED) * value
        if settled and residual <= _TOLERANCE**2 * first and len(values) > _FEWEST_PRODUCTS:
            break
    return uncentred(last[0] - x)
