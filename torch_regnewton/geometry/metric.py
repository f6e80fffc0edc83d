"""The norm of a fixed positive definite matrix."""

import math
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from ..linalg.operator import Operator, identity, precise_dtype, random_signs, to_matrix
from ..linalg.portable import cholesky_solve


class Metric:
    """Measures a step s as √(sᵀBs), for a positive definite matrix B of your choice.

    Choose B to resemble the Hessian (Doikov and Nesterov 2023, examples 1 and 2). It acts on all
    trainable parameters, flattened and joined in order.

    Args:
        B: The matrix, or a vector for its diagonal. Leave it out to give two functions.
        solve: The function g ↦ B⁻¹g.
        apply: The function v ↦ Bv.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> x, units = torch.zeros(2, requires_grad=True), torch.tensor([0.01, 100.0])
        >>> optimizer = RegNewton([x], geometry=Metric(units**2))
        >>> optimizer.minimize(lambda: (units * x - 1).cosh().sum()).converged
        True
    """

    sigma = 1.0
    _functions: tuple[Operator, Operator] | None = None
    _stored: tuple[Tensor, ...] = ()

    def __init__(
        self,
        B: Tensor | Operator | None = None,
        solve: Operator | None = None,
        *,
        apply: Operator | None = None,
    ) -> None:
        if callable(B) and apply is None:
            B, apply = None, B
        if B is None and callable(apply) and callable(solve):
            self._functions = apply, solve
        elif B is not None and apply is None and solve is None:
            self._stored = _factorized(B)
        else:
            raise TypeError(
                "Metric takes a matrix, a diagonal, or both of the callables apply and solve"
            )
        self._moved = self._stored

    @property
    def size(self) -> int | None:
        """The length of the vectors that B acts on, if it is known."""
        return len(self._stored[0]) if self._stored else None

    @property
    def is_diagonal(self) -> bool:
        return len(self._stored) == 1

    def apply(self, v: Tensor) -> Tensor:
        if self._functions:
            return self._functions[0](v)
        B = self._beside(v)[0]
        return B * v if B.ndim == 1 else B @ v

    def solve(self, g: Tensor) -> Tensor:
        if self._functions:
            return self._functions[1](g)
        B, *factor = self._beside(g)
        return cholesky_solve(g[:, None], factor[0])[:, 0] if factor else g / B

    def norm(self, v: Tensor) -> float:
        return math.sqrt(abs(float(v @ self.apply(v))))

    def dual_norm(self, g: Tensor) -> float:
        return math.sqrt(abs(float(g @ self.solve(g))))

    def bregman(self, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
        step = y - x
        gradient = self.apply(step)
        return float(step @ gradient) / 2, gradient

    def hessian(self, y: Tensor) -> Operator:
        return self.apply

    def matrix(self, like: Tensor) -> Tensor:
        """B itself; `like` is any vector that it can multiply."""
        if self._stored:
            B = self._beside(like)[0]
            return B.diag() if B.ndim == 1 else B
        return identity(len(like), like) if self is EUCLIDEAN else to_matrix(self.apply, like)

    def diagonal(self, y: Tensor) -> Tensor:
        if not self._stored:
            return torch.ones_like(y) if self is EUCLIDEAN else estimate_diagonal(self.apply, y)
        B = self._beside(y)[0]
        return B if B.ndim == 1 else B.diagonal()

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # Solvers recognise the Euclidean metric by identity, so a copy must be the same object.
        return "EUCLIDEAN" if self is EUCLIDEAN else super().__reduce_ex__(protocol)

    def _beside(self, v: Tensor) -> tuple[Tensor, ...]:
        if (self._moved[0].dtype, self._moved[0].device) != (v.dtype, v.device):
            self._moved = tuple(tensor.to(v) for tensor in self._stored)
        return self._moved


def estimate_diagonal(operator: Operator, like: Tensor) -> Tensor:
    """From two products: exact for a positive diagonal operator, else the diagonal's mean."""
    first, second = random_signs((2, len(like)), like, seed=0)
    estimate = first * operator(first)
    if (estimate > 0).all() and torch.equal(estimate, second * operator(second)):
        return estimate
    return estimate.mean().abs().expand_as(like)


def _factorized(given: object) -> tuple[Tensor, ...]:
    """B alone if it is a diagonal, else B and its Cholesky factor."""
    try:
        B = given.detach() if isinstance(given, Tensor) else torch.tensor(given, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Metric's B must be a tensor, not {given!r}") from error
    if B.is_complex() or B.ndim not in (1, 2) or B.shape[0] != B.shape[-1] or not B.numel():
        raise ValueError(
            "Metric's B must be a real square matrix or the vector of its diagonal, "
            f"not {B.dtype} of shape {tuple(B.shape)}"
        )
    B = B.to_dense().to(precise_dtype(B.device), copy=True)
    if not B.isfinite().all():
        raise ValueError("Metric's B holds NaN or inf; give it finite entries")
    if B.ndim == 1:
        if not (B > 0).all():
            raise ValueError("Metric's diagonal must be positive; add a small number to it")
        return (B,)
    if (B - B.mT).abs().max() > torch.finfo(torch.float32).eps ** 0.5 * B.abs().max():
        raise ValueError("Metric's B must be symmetric; pass (B + B.T) / 2")
    B = (B + B.mT) / 2
    factor, failed = torch.linalg.cholesky_ex(B)
    if failed:
        raise ValueError("Metric's B must be positive definite; add a multiple of the identity")
    return B, factor


def _unchanged(v: Tensor) -> Tensor:
    return v


EUCLIDEAN = Metric(apply=_unchanged, solve=_unchanged)
