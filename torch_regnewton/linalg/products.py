"""Products of a tall matrix with a thin one, in the layout that is fastest for them."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

# CPU BLAS libraries share a thin product badly among threads, but a batch of row blocks well.
_BLOCKS = 16  # enough to keep a desktop's cores busy
_MIN_BLOCKED_SIZE = 2**19  # a smaller matrix is done before the threads have started
_THIN = 6  # rows of a block for each output; with fewer, adding up the blocks costs too much


def _blocked_rows(X: Tensor, outputs: int) -> int:
    suits = X.layout == torch.strided and X.is_cpu and X.dtype != torch.bfloat16
    thin = len(X) >= _BLOCKS * _THIN * outputs
    if suits and thin and X.numel() >= _MIN_BLOCKED_SIZE and X.is_contiguous():
        return len(X) // _BLOCKS * _BLOCKS
    return 0


def times_rows(V: Tensor, X: Tensor) -> Tensor:
    """VXᵀ, of shape (outputs, rows)."""
    if X.layout != torch.strided:
        return _sparse_times(X, V.mT.contiguous()).mT
    rows = _blocked_rows(X, len(V))
    if not rows:
        return V @ X.mT
    blocks = X[:rows].view(_BLOCKS, -1, X.shape[1])
    if len(V) == 1:
        head = torch.bmm(blocks, V.mT.expand(_BLOCKS, -1, -1)).view(1, rows)
    else:
        head = torch.bmm(V.expand(_BLOCKS, -1, -1), blocks.mT).transpose(0, 1).flatten(1)
    return head if rows == len(X) else torch.cat([head, V @ X[rows:].mT], dim=1)


def _sparse_times(X: Tensor, columns: Tensor) -> Tensor:
    if X.layout != torch.sparse_csr or X.dtype != torch.float32 or columns.shape[1] == 1:
        return X @ columns
    # The same sums, by a kernel that is twice as fast in float32 on a CPU.
    return F.embedding_bag(
        X.col_indices(),
        columns,
        X.crow_indices(),
        mode="sum",
        per_sample_weights=X.values(),
        include_last_offset=True,
    )


def combine_rows(U: Tensor, X: Tensor) -> Tensor:
    """UX, of shape (outputs, features), for a dense X and U of shape (outputs, rows)."""
    rows = _blocked_rows(X, len(U))
    if not rows:
        return U @ X
    weights = U[:, :rows].unflatten(1, (_BLOCKS, -1)).transpose(0, 1)
    total = torch.bmm(weights, X[:rows].view(_BLOCKS, -1, X.shape[1])).sum(0)
    return total if rows == len(X) else total.addmm_(U[:, rows:], X[rows:])


def symmetric_product(A: Tensor, B: Tensor) -> Tensor:
    """AᵀB for two tall matrices, where that is known to be symmetric. A quarter is not computed."""
    half = A.shape[1] // 2
    if not (B.is_contiguous() and len(A) == _blocked_rows(A, half)):
        return A.mT @ B
    left, right = (part.view(_BLOCKS, -1, part.shape[1]) for part in (A, B))
    top, corner = (
        (left[..., :half].mT @ right).sum(0),
        (left[..., half:].mT @ right[..., half:]).sum(0),
    )
    return torch.cat([top, torch.cat([top[:, half:].mT, corner], 1)])


def worth_blocking(X: Tensor, outputs: int) -> bool:
    """Narrow matrices gain less from blocks than transposing their product costs."""
    return _blocked_rows(X, outputs) > 0 and X.shape[1] >= 64


class Transposes:
    """Of sparse inputs, without sorting their entries again at every closure call.

    It keeps only where each entry goes, so the values are always the input's current ones.
    """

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
