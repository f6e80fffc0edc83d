"""Constraints: ψ is 0 on a convex set and ∞ outside, so its proximal map is the projection."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..linalg.operator import Operator
from .term import Face, Term, beside, like, numbers, require_shape, unit_root


@dataclass(eq=False)
class Box(Term):
    """The bounds lower ≤ x ≤ upper.

    Args:
        lower: A number, a tensor that broadcasts to the parameter, or None for no bound.
        upper: The same for the other side.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, target = torch.zeros(3, requires_grad=True), torch.tensor([3.0, 0.5, -2.0])
        >>> _ = RegNewton([x], prox=Box(0, 1)).minimize(lambda: (x - target).square().sum() / 2)
        >>> x.detach()
        tensor([1.0000, 0.5000, 0.0000])
    """

    lower: float | Tensor | None = None
    upper: float | Tensor | None = None
    separable = True

    def __post_init__(self) -> None:
        self._checked()

    def bind(self, parameter: Tensor) -> Term:
        lower, upper = (beside(parameter, bound) for bound in self._checked())
        require_shape(lower, parameter.shape, "Box's lower bound")
        require_shape(upper, parameter.shape, "Box's upper bound")
        if parameter.dtype == lower.dtype == upper.dtype:
            return Box(lower, upper)
        # Rounding inwards keeps the bounds true in every dtype, if it leaves anything between.
        inner = _round_up(lower, parameter.dtype), -_round_up(-upper, parameter.dtype)
        nearest = lower.to(parameter.dtype)
        return Box(*(torch.where(inner[0] <= inner[1], bound, nearest) for bound in inner))

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.project(x)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds(x))

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        blocked = torch.where(gradient > 0, x <= lower, x >= upper)
        return gradient.masked_fill(blocked, 0)

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        lower, upper = self._bounds(x)
        # A bound that nothing presses on holds nothing: a saddle there can still be left.
        free = (((lower < x) & (x < upper)) | ((slope == 0) & (lower < upper))).to(x.dtype)

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            wanted = x.addcmul(free, v)
            y = wanted.clamp(lower, upper)
            return y, guess + (wanted - y) / step

        return Face(free, land)

    def reach(self, direction: Tensor) -> float:
        lower, upper = self._bounds(direction)
        return float(torch.where(lower < upper, (upper - lower) / direction.abs(), math.inf).min())

    def straddle(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        wanted = x + move
        ahead = self.project(wanted)
        return ahead, self.project(x + (ahead - wanted))

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (
            like(-math.inf if self.lower is None else self.lower, x),
            like(math.inf if self.upper is None else self.upper, x),
        )

    def _checked(self) -> tuple[Tensor, Tensor]:
        lower = numbers(-math.inf if self.lower is None else self.lower, "Box's lower bound")
        upper = numbers(math.inf if self.upper is None else self.upper, "Box's upper bound")
        try:
            crossed = lower > upper
        except RuntimeError as error:
            raise ValueError(
                f"Box's bounds have shapes {tuple(lower.shape)} and {tuple(upper.shape)}; "
                "give them the parameter's shape and device"
            ) from error
        if (crossed | lower.isposinf() | upper.isneginf()).any():
            raise ValueError("Box is empty: it needs lower ≤ upper, lower < inf and upper > -inf")
        return lower, upper


@dataclass(eq=False)
class Ball(Term):
    """The constraint ‖x‖₂ ≤ radius, with the norm taken over all entries of the tensor.

    Args:
        radius: The largest norm.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, target = torch.zeros(3, requires_grad=True), torch.tensor([6.0, 0.0, 8.0])
        >>> _ = RegNewton([x], prox=Ball(1.0)).minimize(lambda: (x - target).square().sum() / 2)
        >>> x.detach()
        tensor([0.6000, 0.0000, 0.8000])
    """

    radius: float
    _eps: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        radius = numbers(self.radius, "Ball's radius")
        if radius.ndim or radius < 0:
            raise ValueError(f"Ball's radius must be one number, at least 0, not {self.radius}")
        self.radius = float(radius)

    def bind(self, parameter: Tensor) -> Term:
        if self.radius == 0:
            return Box(0.0, 0.0)
        bound = Ball(self.radius)
        bound._eps = torch.finfo(parameter.dtype).eps
        return bound

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        # Aim just inside, so that rounding to the parameter's dtype cannot leave the ball.
        length, limit = _length(x), self.radius * (1 - self._eps / 2)
        if length <= limit or _is_one(step):
            return x if length <= limit else x * (limit / length)
        weight = 1 / like(step, x)
        y = x * weight / (weight + unit_root(x * weight / limit, weight, tuple(range(x.dim()))))
        return self.prox(y, 1.0)

    def project(self, x: Tensor) -> Tensor:
        return x if _length(x) <= self.radius * (1 + _slack(self._eps, x)) else self.prox(x, 1.0)

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        return gradient + self._multiplier(x, -gradient, step) * x

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        # On the sphere ψ acts like (multiplier/2)‖x‖², and the radial direction is held.
        multiplier = self._multiplier(x, slope, step)
        step = step / (1 + step * multiplier)
        spread, gather, hold = _along_plane(x if multiplier else torch.zeros_like(x), step)
        return Face(
            torch.ones_like(x),
            lambda v, guess: (self.prox(x + spread(v), step), guess),
            spread=spread,
            gather=gather,
            bend=lambda v: multiplier * gather(spread(v)) + hold(v),
            bend_diagonal=torch.full_like(x, multiplier),
            needs_guess=True,
        )

    def reach(self, direction: Tensor) -> float:
        return self.radius / _length(direction) if direction.any() else math.inf

    def straddle(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        behind = x
        if _length(x + move) > self.radius:
            behind = Ball(max(self.radius - _length(move), 0.0)).prox(x, 1.0)
        return behind + move, behind

    def _multiplier(self, x: Tensor, slope: Tensor, step: Tensor) -> float:
        length = _length(x)
        if length == 0 or length < self.radius * (1 - _slack(self._eps, x)):
            return 0.0
        return max(0.0, float((slope * step * x).sum() / (step * x * x).sum()))


@dataclass(eq=False)
class Simplex(Term):
    """The constraint x ≥ 0, Σxᵢ = 1, with the sum taken over all entries of the tensor.

    The projection sorts the entries (Held, Wolfe and Crowder 1974).

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, target = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 0.5, -1.0])
        >>> _ = RegNewton([x], prox=Simplex()).minimize(lambda: (x - target).square().sum() / 2)
        >>> x.detach()
        tensor([0.7500, 0.2500, 0.0000])
    """

    is_simplex = True
    _eps: float = field(default=0.0, init=False, repr=False)

    def bind(self, parameter: Tensor) -> Term:
        if parameter.numel() == 0:
            raise ValueError("the Simplex of a tensor without entries is empty; drop that tensor")
        bound = Simplex()
        bound._eps = torch.finfo(parameter.dtype).eps
        return bound

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        step, everywhere = like(step, x).expand_as(x), torch.ones_like(x, dtype=torch.bool)
        for _ in range(2):  # the second pass recovers the digits that a large shift cost the first
            x = x - step * _threshold(x, step, everywhere, total=1.0)
        y = x.clamp_min(0)
        return y / y.sum()

    def project(self, x: Tensor) -> Tensor:
        feasible = (x.min() >= 0) & ((x.sum() - 1).abs() <= _slack(self._eps, x))
        return x if feasible else self.prox(x, 1.0)

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        # Minus the projection of −gradient on the cone of feasible directions.
        held = x <= 0
        levelled = gradient + _threshold(-step * gradient, step.expand_as(x), held, total=0.0)
        return levelled.masked_fill(held & (levelled > 0), 0)

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        held = x <= 0
        free = (~held).to(x.dtype)
        spread, gather, hold = _along_plane(free, step)

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            return self.prox((x + spread(v)).masked_fill_(held, -math.inf), step), guess

        return Face(
            free,
            land,
            spread=lambda v: spread(free * v),
            gather=lambda r: free * gather(r),
            bend=lambda v: hold(v) + held * v / step,
        )

    def reach(self, direction: Tensor) -> float:
        return float(1 / (direction - direction.mean()).abs().sum())

    def straddle(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        move = move - move.mean()
        if (x + move).min() >= 0:
            return x + move, x
        gain, loss = move.clamp_min(0), (-move).clamp_min(0)
        return x * (1 - gain.sum()) + gain, x * (1 - loss.sum()) + loss


def _threshold(x: Tensor, step: Tensor, clipped: Tensor, total: float) -> Tensor:
    """The τ for which the entries of x − τ·step add up to `total`, with some `clipped` at 0."""
    x, step, clipped = x.reshape(-1), step.reshape(-1), clipped.reshape(-1)
    order = torch.where(clipped, x / step, math.inf).argsort(descending=True)
    candidates = (x[order].cumsum(0) - total) / step[order].cumsum(0)
    sizes = torch.arange(1, len(x) + 1, device=x.device)
    return candidates.masked_fill_(sizes < (~clipped).sum(), -math.inf).max()


def _along_plane(normal: Tensor, step: Tensor) -> tuple[Operator, Operator, Operator]:
    """S, Sᵀ and C for moves that keep normalᵀx, made up for by the entries with long steps."""
    total = (step * normal * normal).sum().clamp_min(torch.finfo(normal.dtype).tiny)
    share = step * normal / total
    return (
        lambda v: v - share * (normal * v).sum(),
        lambda r: r - normal * (share * r).sum(),
        lambda v: normal * ((normal * v).sum() / total),
    )


def _is_one(step: float | Tensor) -> bool:
    return not isinstance(step, Tensor) or step.numel() == 1


def _length(x: Tensor) -> float:
    # `sum` adds pairwise, which keeps long float32 tensors more accurate than `norm` does.
    return math.sqrt(float((x * x).sum()))


def _slack(parameter_eps: float, x: Tensor) -> float:
    """The relative error of a sum over x, if x was stored with rounding error `parameter_eps`."""
    return parameter_eps + 8 * torch.finfo(x.dtype).eps


def _round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = bound.to(dtype)
    above = nearest.nextafter(torch.full_like(nearest, math.inf))
    return torch.where(nearest.to(bound.dtype) < bound, above, nearest)
