"""What a batch of fits returns: the parameters, their covariance, and their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..linalg.implicit import through_minimum
from ..linalg.inverse import invert, least_curvature, with_infinities
from ..linalg.operator import identity
from .losses import GaussNewton, Loss
from .problems import Params
from .step import restricted


@dataclass(frozen=True)
class BatchedFit:
    """The fits of `minimize` or `least_squares`. Each attribute has an entry for each problem.

    Attributes:
        params: Shaped as `start`. Gradients flow from those that have converged to the data.
        loss: The loss there; for `least_squares` the sum of the squares. NaN if it was not finite
            at the start.
        converged: Whether the status is `"converged"`.
        steps: The trial points that it has taken.
        status: `"converged"`, `"stalled"`, `"unbounded"`, `"max_steps"` or `"stopped"`.

    Examples:
        >>> from torch_regnewton import batched
        >>> y = torch.tensor([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0]])
        >>> fit = batched.least_squares(lambda mean, y: y - mean, torch.zeros(2), y)
        >>> fit.params, fit.status
        (tensor([2., 4.]), ['converged', 'converged'])
        >>> fit.covariance().flatten()
        tensor([0.3333, 1.3333])
    """

    params: Params
    loss: Tensor
    converged: Tensor
    steps: Tensor
    status: Sequence[str] = field(repr=False)
    _minima: "Minima | None" = field(default=None, repr=False, compare=False)

    def covariance(self) -> Tensor:
        """Of shape (problems, p, p), for the parameters flattened in the order of `start`.

        For squares it is s²(JᵀJ)⁻¹, as from SciPy's `curve_fit`, and otherwise the inverse Hessian.
        Neither knows of bounds. A parameter that the data do not identify has an infinite variance.
        """
        if self._minima is None:
            raise RuntimeError("A fit is saved without its function. Save its covariance() too.")
        return self._minima.covariance(self.loss)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_minima": None}


@dataclass(frozen=True)
class Minima:
    """The flat parameters x, with what it takes to differentiate there, `capacity` at a time."""

    loss: Loss
    x: Tensor
    coarse: torch.dtype
    outputs: int
    capacity: int

    @torch.inference_mode(False)
    @torch.no_grad()
    def covariance(self, losses: Tensor) -> Tensor:
        loss, (count, size) = self.loss, self.x.shape
        least = loss.least_curvature(self.coarse)
        found = self.x.new_empty(count, size, size)
        for which in torch.arange(count, device=found.device).split(self.capacity) if count else ():
            inverse = invert(
                loss.derivatives(self.x[which], which).curvature.permute(2, 0, 1), least
            )
            matrices, is_unknown = (
                inverse.matrix,
                inverse.is_unknown(identity(size, inverse.scale), least),
            )
            if not loss.is_exact:  # the curvature is 2JᵀJ
                matrices *= 2 * losses[which, None, None] / max(1, self.outputs - size)
                is_unknown |= self.outputs <= size
            matrices = with_infinities(matrices, is_unknown)
            found[which] = matrices.where(losses[which, None, None].isfinite(), torch.nan).to(found)
        return found

    def differentiable(self, converged: Tensor) -> Tensor:
        """x, with no gradient where it is no minimum, lest a NaN reach what problems share."""
        which = converged.nonzero()[:, 0]
        parts = [self._with_gradients(own) for own in which.split(self.capacity) if len(own)]
        return self.x.index_copy(0, which, torch.cat(parts)) if parts else self.x

    def _with_gradients(self, which: Tensor) -> Tensor:
        loss, at, is_free = self.loss, self.x[which], None
        loss = loss.exact() if isinstance(loss, GaussNewton) else loss
        x = at
        if loss.problems.bounds is not None:
            lower, upper = (side[which] for side in loss.problems.bounds)
            is_free = (at > lower) & (at < upper)
            x = at.where(is_free, lower.where(at <= lower, upper))
        with torch.no_grad():  # now, since the data may be changed before the backward pass
            G = restricted(
                loss.derivatives(at, which).curvature, None if is_free is None else is_free.mT
            )

        @cache
        def inverses() -> Tensor:
            return invert(
                G.permute(2, 0, 1), least_curvature(len(G), self.coarse)
            ).matrix.nan_to_num()

        def solve(slopes: Tensor, may_be_noise: bool) -> Tensor:
            slopes = slopes if is_free is None else slopes * is_free
            return (inverses() @ slopes.to(G)[..., None])[..., 0].to(slopes)

        return through_minimum(x, lambda x: loss.gradients(x, which), solve)
