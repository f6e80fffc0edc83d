"""Features and weights as tensors, without a copy where that is possible."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..glm.design import FAR, quiet_csr, typical_entries

_SCANNED_ENTRIES = 2**22


def as_tensor(values: Any, name: str) -> Tensor:
    """From a tensor, an array, a SciPy sparse matrix, a DataFrame or lists."""
    if isinstance(values, Tensor):
        tensor = values.detach()
    elif hasattr(values, "tocsr"):
        tensor = _from_scipy(values, name)
    else:
        tensor = _from_array(np.asarray(values), name)
    if tensor.is_complex():
        raise ValueError(f"Complex data not supported: {name} must be real.")
    return tensor


def as_features(X: Any, may_stack: bool = False) -> Tensor:
    features = as_tensor(X, "X")
    if may_stack and features.dim() == 3 and 0 not in features.shape:
        if features.layout != torch.strided:
            raise ValueError("A stack of problems must be dense. Fit sparse ones one at a time.")
        return features
    if features.dim() != 2 or 0 in features.shape:
        stack = " or (problems, rows, features)" * may_stack
        raise ValueError(
            f"X must have the shape (rows, features){stack}, with at least one of each, but has "
            f"the shape {tuple(features.shape)}. Reshape your data, as with X.reshape(len(X), -1)."
        )
    if features.layout in (torch.strided, torch.sparse_csr):
        return features
    with quiet_csr():
        return features.to_sparse_coo().coalesce().to_sparse_csr()


def as_weights(sample_weight: Any, shape: tuple[int, ...]) -> Tensor:
    """In float64, on the CPU. One number stands for all rows, and problems may share theirs."""
    weights = as_tensor(1.0 if sample_weight is None else sample_weight, "sample_weight")
    weights = weights.cpu().double()
    weights = weights[..., 0] if weights.shape == (*shape, 1) else weights
    if weights.shape not in ((), shape, shape[-1:]):
        raise ValueError(
            f"sample_weight must have one entry for each of the {shape[-1]} rows of X, but has the "
            f"shape {tuple(weights.shape)}."
        )
    if not (weights.isfinite().all() and weights.min() >= 0):
        raise ValueError("Negative values, NaN and infinity are not allowed in sample_weight.")
    return weights.expand(shape)


def largest_entry(X: Tensor) -> float:
    """Of |X|. It raises if that is not finite."""
    entries = X if X.layout == torch.strided else X.values()[:, None]
    if not entries.numel():
        return 0.0
    parts = entries.split(max(1, _SCANNED_ENTRIES // entries.shape[1]))
    ends = [
        torch.stack((p if p.element_size() > 2 and p.is_floating_point() else p.float()).aminmax())
        for p in parts
    ]
    largest = float(torch.stack(ends).abs().max())
    if not math.isfinite(largest):
        raise ValueError(
            f"X contains {'NaN' if math.isnan(largest) else 'infinity'}. Drop or fill those "
            "entries first. Features that were stored as float16 overflow above 65504."
        )
    return largest


def rows_of(X: Tensor, numbers: Tensor) -> Tensor:
    if X.layout == torch.strided:
        return X.index_select(0, numbers.to(X.device))
    with quiet_csr():
        return as_features(X.to_sparse_coo().index_select(0, numbers.to(X.device)))


def has_far_entries(X: Tensor) -> bool:
    """As a missing-value code is. Sparse values count as one column."""
    entries = X if X.layout == torch.strided else X.values()[:, None]
    if not entries.numel():
        return False
    centre, spread = typical_entries(entries)
    parts = entries.split(max(1, _SCANNED_ENTRIES // entries.shape[1]))
    for part in parts:
        part = part if part.is_floating_point() else part.to(centre.dtype)
        distance = torch.maximum(part.amax(0) - centre, centre - part.amin(0))
        if (distance > FAR * spread).any():
            return True
    return False


def _from_array(array: Any, name: str) -> Tensor:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if (kind not in "bifc" and (kind, size) != ("u", 1)) or (kind == "f" and size > 8):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}") from error
    if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():  # nothing here writes to it
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _from_scipy(matrix: Any, name: str) -> Tensor:
    if matrix.ndim != 2:
        return _from_array(matrix.toarray(), name)
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    parts = (_from_array(part, name) for part in (matrix.indptr, matrix.indices, matrix.data))
    pointers, columns, values = (part.contiguous() for part in parts)
    with quiet_csr():
        return torch.sparse_csr_tensor(
            pointers,
            columns.to(pointers.dtype),
            values,
            matrix.shape,
            device="cpu",
            check_invariants=False,
        )
