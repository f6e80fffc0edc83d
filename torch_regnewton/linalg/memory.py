"""How much memory a device has."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN = 2**62


@functools.cache
def total_memory(device: torch.device) -> int:
    """In bytes. Devices other than CUDA's are taken to share the host's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    totals = [_UNKNOWN]
    with suppress(AttributeError, ValueError, OSError):
        totals.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            totals.append(int(Path(file).read_text()))
    return min(totals)


def spare_memory(device: torch.device) -> int:
    """The total less what this process holds. Other processes may take more of it."""
    if device.type == "cuda":
        return total_memory(device) - torch.cuda.memory_allocated(device)
    spare = total_memory(device)
    with suppress(ImportError, ValueError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident, of_files = (int(count) * resource.getpagesize() for count in pages[:3])
        spare -= resident - of_files
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            spare = min(spare, limit - mapped)
    return max(0, spare)


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU and on MPS, and from cuBLAS and cuDNN, it is a plain RuntimeError."""
    words = "out of memory", "allocate memory", "not enough memory", "ALLOC_FAILED", "buffer size"
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or any(each in str(error) for each in words)


def raise_if_out_of_memory(error: BaseException) -> None:
    """For handlers that draw conclusions about the model, of which this says nothing."""
    if is_out_of_memory(error):
        raise error
