"""Refusing, at construction, a geometry that a method cannot honour."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.operator import precise_dtype, random_normal
from .metric import Metric
from .scaling import Entropy, Scaling

Entries = Sequence[tuple[Any, Tensor]]


@torch.no_grad()
def check_geometry(geometry: Any, entries: Entries, *, metric_only: bool) -> Any:
    """Raise unless `geometry` suits the (prox, parameter) pairs; return it fitted to their size."""
    if isinstance(geometry, str):
        if geometry not in ("auto", "euclidean"):
            raise ValueError(f"geometry={geometry!r} is unknown; {_CHOICES}")
        return geometry
    if not isinstance(geometry, Metric | Entropy | Scaling):
        raise TypeError(f"geometry={geometry!r} is not a geometry; {_CHOICES}")
    if metric_only and not isinstance(geometry, Metric):
        raise ValueError(
            f"only RegNewton takes geometry={type(geometry).__name__}(...), because this method "
            "needs the norm of a matrix; use RegNewton, or geometry=Metric(B)"
        )
    size = sum(p.numel() * (2 if p.is_complex() else 1) for _, p in entries)
    if size == 0:
        return geometry
    if isinstance(geometry, Entropy):
        if not all(getattr(prox, "is_simplex", False) for prox, _ in entries):
            raise ValueError("geometry=Entropy(...) needs prox=Simplex() on every parameter")
        return geometry.fitted(size, len(entries))
    device = entries[0][1].device
    like = torch.empty(0, dtype=precise_dtype(device), device=device)
    if isinstance(geometry, Metric):
        _check_metric(geometry, random_normal((size,), like, seed=0))
    else:
        parts = [torch.view_as_real(p) if p.is_complex() else p for _, p in entries]
        geometry.check(torch.cat([part.reshape(-1).to(like) for part in parts]))
    return geometry


_CHOICES = 'use "auto", "euclidean", Metric(B), Entropy(delta), or Scaling(your_function, sigma)'


def _check_metric(metric: Metric, v: Tensor) -> None:
    cure = f"B must act on the flat vector of all trainable parameters, here {len(v)} of {v.dtype}"
    if metric.size is not None:
        if metric.size != len(v):
            raise ValueError(f"the Metric has size {metric.size}; {cure}")
        return
    try:
        images = [metric.apply(v), metric.solve(v)]
    except RuntimeError as error:
        raise ValueError(f"the Metric's apply or solve failed ({error}); {cure}") from error
    for image in images:
        if not isinstance(image, Tensor) or (image.shape, image.dtype) != (v.shape, v.dtype):
            raise ValueError(f"the Metric's callables must keep shape and dtype; {cure}")
        if not v @ image > 0:
            raise ValueError("the Metric's B must be positive definite; add a multiple of identity")
    if not (metric.solve(images[0]) - v).norm() <= 0.5 * v.norm():
        raise ValueError("the Metric's solve must undo its apply: solve(apply(v)) should be v")
