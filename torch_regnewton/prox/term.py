"""What the composite solver needs to know about the ψ of one tensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operator import Operator, precise_dtype

_MAX_ALTERNATIONS = 50  # they converge linearly or not at all, and a near miss does little harm
_MAX_ROOT_STEPS = 100  # only a guard: each passes about one of the offsets' scales


@dataclass(frozen=True)
class Face:
    """The piece of ψ around a point on which ψ is smooth, in coordinates v with move Sv.

    Newton's system for rᵀd + ½dᵀAd + ψ on the face is (SᵀAS + C)·v = −Sᵀ(r + slope). C is ψ's
    curvature, and about 1/t for the step t along whatever S leaves out.
    """

    weights: Tensor
    """A diagonal close to S, for preconditioners; 0 where a coordinate is held."""
    land: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    """(v, a guess of ψ′ there) ↦ (the point, stopped at the face's edge; the best guess of ψ′)."""
    slope: Tensor | None = None
    """ψ's gradient along the face, unless it is zero."""
    spread: Operator | None = None
    """v ↦ Sv, unless `weights` is all of S."""
    gather: Operator | None = None
    """r ↦ Sᵀr, unless S is symmetric."""
    bend: Operator | None = None
    """v ↦ Cv, unless it may be left out."""
    bend_diagonal: Tensor | None = None
    """A diagonal close to `bend`, unless it is zero where `weights` is not."""
    needs_guess: bool = False
    """The next face depends on the guess of ψ′, which costs a Hessian-vector product."""


class Term:
    """ψ for one tensor. Every x has that tensor's shape, but may have a wider dtype."""

    one_step = False
    """All entries must share one step. Otherwise each may have its own, which undoes its units."""
    separable = False
    """ψ is a sum over entries, and linear between its corners."""
    blur = 1.0
    """How much `subgradient` magnifies rounding errors."""

    def bind(self, parameter: Tensor) -> "Term":
        """Check the arguments against `parameter`, and allow for the rounding of its dtype."""
        raise NotImplementedError

    def value(self, x: Tensor) -> float:
        """ψ(x) at a feasible x."""
        return 0.0

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """argmin over y of ψ(y) + Σ (yᵢ − xᵢ)²/(2·stepᵢ)."""
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point, which is x itself if only rounding speaks against it."""
        return x

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """The shortest element of gradient + ∂ψ(x), or nearly so, in the norm Σ stepᵢ·gᵢ²."""
        raise NotImplementedError

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        """The face that holds x; `slope` is a guess of ψ′(x)."""
        raise NotImplementedError

    def stop_at_corners(self, x: Tensor, y: Tensor, subgradient: Tensor) -> Tensor:
        """For a separable ψ: y, with each entry stopped at the first corner on its way from x."""
        return self.project(y)

    def reach(self, direction: Tensor) -> float:
        """A multiple of `direction` that fits between two feasible points."""
        return math.inf

    def straddle(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        """Two feasible points near x that differ by `move`, found by alternating projections."""
        behind = x
        for _ in range(_MAX_ALTERNATIONS):
            wanted = behind + move
            ahead = self.project(wanted)
            if (ahead - wanted).norm() <= torch.finfo(x.dtype).eps ** 0.5 * move.norm():
                break
            behind = self.project(ahead - move)
        return ahead, behind


def unit_root(tops: Tensor, offsets: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The least r ≥ 0 with ‖tops/(offsets + r)‖ ≤ 1, for norms along `dims`.

    One over that norm is concave and nearly linear in r, so Newton's method rises to the root.
    """
    limits = torch.finfo(tops.dtype)
    r = (tops.abs() - offsets).amax(dims, keepdim=True).clamp_min(0)
    for _ in range(_MAX_ROOT_STEPS):
        shifted = (offsets + r).clamp_min(limits.tiny)
        squares = (tops / shifted).square()
        total = squares.sum(dims, keepdim=True)
        excess = (total.sqrt() - 1).clamp_min(0)
        if not excess.max() > 2 * limits.eps:
            break
        r = r + excess * total / (squares / shifted).sum(dims, keepdim=True).clamp_min(limits.tiny)
    return r


def like(value: float | Tensor, x: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=x.dtype, device=x.device)


def beside(parameter: Tensor, argument: Tensor) -> Tensor:
    """On the parameter's device, in the best precision that it has."""
    return argument.to(precise_dtype(parameter.device)).to(parameter.device)


def numbers(value: object, name: str) -> Tensor:
    """A number or an array of them as a tensor, for checking."""
    if isinstance(value, Tensor):
        tensor = value.detach().to(precise_dtype(value.device))
    else:
        try:
            tensor = torch.tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a number or a tensor, not {value!r}") from error
    if tensor.isnan().any():
        raise ValueError(f"{name} holds NaN; give it numbers only")
    return tensor


def require_shape(tensor: Tensor, shape: tuple[int, ...], name: str) -> None:
    sizes = zip(reversed(tensor.shape), reversed(shape))
    if tensor.ndim > len(shape) or any(have not in (1, want) for have, want in sizes):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the parameter's "
            f"{tuple(shape)}. A prox applies to each tensor of its group, so give tensors of "
            "different shapes their own groups."
        )
