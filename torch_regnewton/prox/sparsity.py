"""Penalties that make entries, or groups of entries, exactly zero."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .term import Face, Term, beside, like, numbers, require_shape, unit_root


@dataclass(eq=False)
class L1(Term):
    """The lasso penalty Σ weightᵢ·|xᵢ|, which sets entries to exactly zero (Tibshirani 1996).

    With the group's `weight_decay` it is the elastic net.

    Args:
        weight: The strength: a number, or a tensor that broadcasts to the parameter.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, target = torch.zeros(3, requires_grad=True), torch.tensor([3.0, 0.5, -2.0])
        >>> _ = RegNewton([x], prox=L1(1.0)).minimize(lambda: (x - target).square().sum() / 2)
        >>> x.detach()
        tensor([ 2.,  0., -1.])
    """

    weight: float | Tensor
    separable = True

    def __post_init__(self) -> None:
        _weights(self.weight)

    def bind(self, parameter: Tensor) -> Term:
        weight = _weights(self.weight)
        require_shape(weight, parameter.shape, "L1's weight")
        return L1(beside(parameter, weight))

    def value(self, x: Tensor) -> float:
        return float((like(self.weight, x) * x.abs()).sum())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return _shrink(x, like(self.weight, x) * step)

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        weight = like(self.weight, x)
        return torch.where(x == 0, _shrink(gradient, weight), gradient.addcmul(weight, x.sign()))

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        weight = like(self.weight, x)
        signed = weight * x.sign()
        free = ((x != 0) | (weight == 0)).to(x.dtype)

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            y = x.addcmul(free, v)
            return y.masked_fill_(y * signed < 0, 0), guess

        return Face(free, land, slope=signed)

    def stop_at_corners(self, x: Tensor, y: Tensor, subgradient: Tensor) -> Tensor:
        side = torch.where(x == 0, -subgradient, x).sign()
        return y.masked_fill((y * side < 0) & (like(self.weight, x) > 0), 0)


@dataclass(eq=False)
class GroupL1(Term):
    """The group lasso penalty weight·Σ ‖x‖₂, which zeroes whole slices (Yuan and Lin 2006).

    Args:
        weight: The strength: a number, or a tensor that broadcasts to `x.sum(dim, keepdim=True)`.
        dim: The dimension, or a tuple of them, along which each norm is taken. On the weight of an
            `nn.Linear`, 0 removes input features and 1 removes outputs.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, target = torch.zeros(2, 2, requires_grad=True), torch.tensor([[6.0, 1], [8, 1]])
        >>> _ = RegNewton([x], prox=GroupL1(5.0)).minimize(lambda: (x - target).square().sum() / 2)
        >>> x.detach().round(decimals=3).tolist()
        [[3.0, 0.0], [4.0, 0.0]]
    """

    weight: float | Tensor
    dim: int | tuple[int, ...] = 0

    def __post_init__(self) -> None:
        _weights(self.weight)
        if not self._dims() or not all(isinstance(dim, int) for dim in self._dims()):
            raise TypeError(f"GroupL1's dim must be an int or a tuple of them, not {self.dim!r}")

    def bind(self, parameter: Tensor) -> Term:
        rank = parameter.ndim
        dims = {dim % rank for dim in self._dims() if -rank <= dim < rank}
        if len(dims) < len(self._dims()):
            raise ValueError(
                f"GroupL1's dim={self.dim} does not name distinct dimensions of a parameter of "
                f"shape {tuple(parameter.shape)}. Change dim, or move that tensor to another group."
            )
        weight = _weights(self.weight)
        groups = tuple(1 if dim in dims else size for dim, size in enumerate(parameter.shape))
        require_shape(weight, groups, "GroupL1's weight")
        return GroupL1(beside(parameter, weight), self.dim)

    def value(self, x: Tensor) -> float:
        return float((like(self.weight, x) * self._dot(x, x).sqrt()).sum())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        norms, threshold = self._dot(x, x).sqrt(), like(self.weight, x) * step
        if isinstance(step, Tensor) and step.dim():
            length = unit_root(x, threshold, self._dims())  # of the result
            return torch.where(length > 0, x * (length / (length + threshold)), 0)
        return torch.where(norms > threshold, x * (1 - threshold / norms), 0)

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        norms = self._dot(x, x).sqrt()
        moving = gradient + like(self.weight, x) * x / norms
        return torch.where(norms > 0, moving, self.prox(gradient, 1.0))

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        norms, weight = self._dot(x, x).sqrt(), like(self.weight, x)
        unit = torch.where(norms > 0, x / norms, 0)
        # A group's norm is straight along the group, and has curvature 1/‖x‖ across it.
        step = step.expand_as(x).amin(self._dims(), keepdim=True)
        bend = torch.where(weight > 0, weight / (norms + step * weight), 0)
        across = torch.where(weight > 0, (norms / (norms + step * weight)).sqrt(), 1)

        def scale(v: Tensor, factor: Tensor) -> Tensor:
            return factor * v + (1 - factor) * self._dot(unit, v) * unit

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            y = x + scale(v, across)
            return y.masked_fill_(weight * self._dot(unit, y) < 0, 0), guess

        return Face(
            across.expand_as(x),
            land,
            slope=weight * unit,
            spread=lambda v: scale(v, across),
            bend=lambda v: bend * (v - self._dot(unit, v) * unit),
            bend_diagonal=bend.expand_as(x),
        )

    def _dims(self) -> tuple[int, ...]:
        return tuple(self.dim) if isinstance(self.dim, tuple | list) else (self.dim,)

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(self.dim, keepdim=True)


def _shrink(x: Tensor, threshold: Tensor) -> Tensor:
    return x - x.clamp(-threshold, threshold)


def _weights(weight: object) -> Tensor:
    tensor = numbers(weight, "a penalty's weight")
    if ((tensor < 0) | tensor.isinf()).any():
        raise ValueError(f"a penalty's weight must be finite and at least 0, not {weight}")
    return tensor
