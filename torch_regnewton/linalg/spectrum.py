"""A quadratic model, diagonalized on a subspace. One of these serves every shift."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .operator import InnerProduct, NonFiniteCurvature, identity, on_host
from .portable import eigh

_ROUNDINGS = 4  # of the largest eigenvalue, by which any other may be off


@dataclass(frozen=True)
class Spectrum:
    """gᵀs + ½sᵀGs = cᵀy + ½Σθᵢyᵢ² and sᵀBs = yᵀy, in coordinates y of a subspace.

    θ, c and y are on the CPU, where deciding on them makes no GPU wait.
    """

    values: Tensor
    """θ, ascending."""
    gradient: Tensor
    """c."""
    lift: Callable[[Tensor], tuple[Tensor, Tensor]]
    """y ↦ (s, Gs)."""
    axes: Tensor | None = None
    """The matrix that takes y to s, if the subspace is the whole space."""

    @staticmethod
    def of_origin(like: Tensor) -> "Spectrum":
        """The subspace that holds only s = 0, as one axis that leads nowhere."""
        zero = torch.zeros(1, dtype=like.dtype, device="cpu")
        return Spectrum(zero, zero, lambda _: (torch.zeros_like(like), torch.zeros_like(like)))

    @cached_property
    def resolved_values(self) -> Tensor:
        """θ, where any that is lost in the rounding of the largest counts as that much.

        Under a smaller damping, rounding error would send a step far along a flat direction.
        """
        sizes = self.values.abs()
        floor = _ROUNDINGS * torch.finfo(sizes.dtype).eps * sizes.max()
        return self.values.where(sizes >= floor, floor)

    def eigenvector(self, index: int) -> tuple[Tensor, Tensor]:
        """One axis of the subspace, and G times it."""
        y = torch.zeros_like(self.values)
        y[index] = 1
        return self.lift(y)


def dense_spectrum(hessian: Tensor, gradient: Tensor, metric: Tensor | None = None) -> Spectrum:
    """The whole space. `metric` is B as a matrix; None is the identity."""
    _require_finite(hessian)
    hessian = (hessian + hessian.mT) / 2
    if metric is None:
        values, vectors = eigh(hessian)
    else:
        factor = torch.linalg.cholesky(metric)
        whiten = torch.linalg.solve_triangular(factor, identity(len(factor), factor), upper=False)
        values, vectors = eigh(whiten @ hessian @ whiten.mT)
        vectors = whiten.mT @ vectors
    values, along = on_host(values, gradient @ vectors)

    def lift(y: Tensor) -> tuple[Tensor, Tensor]:
        step = vectors @ y.to(vectors.device)
        return step, hessian @ step

    return Spectrum(values, along, lift, vectors)


def span_spectrum(
    directions: Tensor, products: Tensor, gradient: Tensor, metric: InnerProduct
) -> Spectrum:
    """The span of the rows of `directions`, given G times each. Rows may be dependent or 0."""
    gram = torch.stack([directions @ metric.apply(row) for row in directions])
    gram, hessian, slopes = on_host(gram, directions @ products.mT, directions @ gradient)
    _require_finite(hessian)
    lengths = gram.diagonal()
    if not (visible := (lengths >= torch.finfo(gram.dtype).tiny) & lengths.isfinite()).all():
        if not visible.any():
            return Spectrum.of_origin(gradient)
        visible = visible.to(directions.device)
        return span_spectrum(directions[visible], products[visible], gradient, metric)
    scale = lengths.rsqrt()
    if len(directions) == 1:
        values, vectors = hessian[0] * scale * scale, scale[None]
    else:
        overlaps, axes = eigh(gram * scale * scale[:, None])
        # Nearly dependent combinations would magnify the rounding errors in `products`.
        keep = overlaps > torch.finfo(gram.dtype).eps ** 0.5
        basis = scale[:, None] * axes[:, keep] * overlaps[keep].rsqrt()
        values, vectors = eigh(basis.mT @ (hessian + hessian.mT) @ basis / 2)
        vectors = basis @ vectors

    def lift(y: Tensor) -> tuple[Tensor, Tensor]:
        weights = (vectors @ y).to(directions.device)
        return weights @ directions, weights @ products

    return Spectrum(values, slopes @ vectors, lift)


def _require_finite(hessian: Tensor) -> None:
    if not hessian.isfinite().all():
        raise NonFiniteCurvature("the Hessian is not finite")
