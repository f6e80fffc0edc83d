"""A second device, "standin", whose tensors are CPU memory under another name.

Like CUDA it refuses an operation on tensors of two devices, and has a random stream of its own.
`like_mps` also takes away float64 and some factorizations. A process can have only one such device
and cannot lose it again, so conftest.py sets it up only when `REGNEWTON_DEVICE` names it.
"""

import torch
import torch._dynamo  # reads torch.Generator while it loads
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

NAME = "standin"
_LACKING_ON_MPS = {
    "_linalg_eigh",
    "linalg_qr",
    "cholesky_inverse",
    "_cholesky_solve_helper",
    "vdot",
}
_TAKE_CPU_INDICES = {"index", "index_put_", "_index_put_impl_"}
_AS_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_RealGenerator = torch.Generator
_stream = _RealGenerator()
_kernels = torch.library.Library("aten", "IMPL")


class _Backend(_DummyBackendModule):
    def get_rng_state(self, device=None):
        return _stream.get_state()

    def set_rng_state(self, state, device=None):
        _stream.set_state(state)

    def manual_seed_all(self, seed):
        _stream.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


class _Generator(_RealGenerator):
    """A backend written in Python cannot have generators, so every one is the CPU's."""

    def __new__(cls, device=None):
        return _RealGenerator.__new__(cls)

    def __init__(self, device=None):
        pass


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _viewing(storage, like, empty):
    arguments = empty, storage, like.storage_offset(), like.shape, like.stride()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_AS_CPU, *arguments)
    return empty


def _on_cpu(value):
    if _is_ours(value):
        blank = torch.empty(0, dtype=value.dtype, device="cpu")
        view = _viewing(value.untyped_storage().memory, value, blank)
        return view.conj() if value.is_conj() else view
    is_our_name = isinstance(value, torch.device) and value.type == NAME
    return torch.device("cpu") if is_our_name else value


def _renamed(tensor):
    blank, memory = torch._C._acc.create_empty_tensor((0,), tensor.dtype), tensor.untyped_storage()
    address, size = memory.data_ptr(), memory.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(address, blank.device, size)
    storage.memory = memory
    return _viewing(storage, tensor, blank)


def _kernel(operator, like_mps):
    name, signature = operator.overloadpacket.__name__, operator._schema.arguments
    draws = any(argument.name == "generator" and argument.kwarg_only for argument in signature)

    def compute(*args, **kwargs):
        if like_mps and name in _LACKING_ON_MPS:
            raise NotImplementedError(f"{name} has no kernel on this device")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        checked = tensors[:1] if name in _TAKE_CPU_INDICES else tensors
        if any(tensor.dim() and not _is_ours(tensor) for tensor in checked):
            raise RuntimeError(f"Expected all tensors to be on the same device, but not in {name}")
        originals = {}

        def lowered(value):
            low = _on_cpu(value)
            if _is_ours(value):
                originals[id(low)] = value
            return low

        def raised(result):
            if not isinstance(result, torch.Tensor):
                return result
            if like_mps and result.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"This device has no float64, which {name} asks for")
            if (original := originals.get(id(result))) is None:
                return _renamed(result)
            if original.shape != result.shape or original.stride() != result.stride():
                original.data = _renamed(result)  # it was resized as an `out`
            return original

        low_args, low_kwargs = tree_map(lowered, (args, kwargs))
        if draws and low_kwargs.get("generator") is None:
            low_kwargs["generator"] = _stream
        # A Python number that stood for a tensor arrives as a number, and needs another overload.
        pairs = zip(signature, args)
        exact = all(torch.is_tensor(value) for a, value in pairs if str(a.type) == "Tensor")
        function = operator if exact else operator.overloadpacket
        return tree_map(raised, function(*low_args, **low_kwargs))

    return (lambda *a, **k: operator.redispatch(_AS_CPU, *a, **k)) if operator.is_view else compute


def _copy(source, target, non_blocking=False):
    _on_cpu(target).copy_(_on_cpu(source))
    return target


def install(like_mps):
    _setup_privateuseone_for_python_backend(NAME, _Backend())
    torch.autograd.set_multithreading_enabled(False)
    torch.Generator = _Generator
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    composed = {"aten::convolution", "aten::convolution_backward"}
    for name in torch._C._dispatch_get_all_op_names():
        native = has_kernel(name, "CPU") and not has_kernel(name, "CompositeImplicitAutograd")
        if name.startswith("aten::") and (native or name in composed):
            packet, _, overload = name.removeprefix("aten::").partition(".")
            operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
            _kernels.impl(operator, _kernel(operator, like_mps), "PrivateUse1")
    _kernels.impl("_copy_from", _copy, "PrivateUse1")
    return torch.device(NAME)
