"""Transposes of sparse inputs, without sorting their entries again at every closure call."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary


class Transposes:
    """Keeps only where each entry goes, so the values are always the input's current ones."""

    def __init__(self) -> None:
        self._known = WeakIdKeyDictionary()

    def of(self, X: Tensor) -> Tensor:
        """Xᵀ in CSR layout."""
        rows = X.to_sparse_csr()
        indices = rows.crow_indices(), rows.col_indices()
        seen, sources = self._known.get(X, ((), None))
        if sources is None or sources.shape != X.shape[::-1] or not _all_equal(seen, indices):
            positions = torch.arange(len(indices[1]), device=X.device)
            sources = _with_values(rows, positions).t().to_sparse_csr()
            self._known[X] = [index.clone() for index in indices], sources
        return _with_values(sources, rows.values()[sources.values()])


def _all_equal(left: list[Tensor], right: tuple[Tensor, Tensor]) -> bool:
    return all(map(torch.equal, left, right))


def _with_values(X: Tensor, values: Tensor) -> Tensor:
    return torch.sparse_csr_tensor(
        X.crow_indices(), X.col_indices(), values, X.shape, device=X.device, check_invariants=False
    )
