"""Count what would set the speed on a GPU: operations launched, and values read back."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Each of these returns a Python value, or a shape that depends on the data.
_READS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "bincount", "_to_sparse", "_to_sparse_csr"),
}
_COPIES = {"_to_copy", "copy_"}
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh", "set_"}


class _Lists(TorchFunctionMode):
    """On a CPU `tolist` dispatches nothing."""

    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.tolist and self.counter.device == args[0].device.type == "cpu":
            self.counter.read()
        return func(*args, **kwargs or {})


class Counter(TorchDispatchMode):
    """Views and allocations launch nothing. The closure's own operations count too."""

    launches = reads = 0

    def __init__(self, device):
        super().__init__()
        self.device = torch.device(device).type

    def read(self):
        self.reads += 1

    def __enter__(self):
        self._lists = _Lists(self).__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._lists.__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.overloadpacket.__name__, func(*args, **kwargs or {})
        sources, targets = _devices(args), _devices(result)
        if self.device not in sources | targets:
            return result
        masked = name == "index" and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        if name in _READS or masked or (name in _COPIES and self.device not in targets):
            self.read()
        if func.namespace == "aten" and not func.is_view and name not in _FREE:
            self.launches += name != "_local_scalar_dense"
        return result


def _devices(values):
    return {leaf.device.type for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)}
