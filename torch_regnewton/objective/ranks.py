"""Averages over the processes of a data-parallel run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

SHARDED_MESSAGE = (
    "Sharded parameters (FSDP, DTensor) are not supported: every rank needs whole vectors to "
    "solve the Newton system. Use DistributedDataParallel, with low_memory=True if memory is short."
)


def is_sharded(parameter: Tensor) -> bool:
    dtensor = sys.modules.get("torch.distributed.tensor")
    return dtensor is not None and isinstance(parameter, dtensor.DTensor)


class Ranks:
    """The processes that share one objective; without a group, just this one.

    Every decision must rest on values from here, so that all ranks take the same branches.
    """

    def __init__(self, group: Any = None) -> None:
        self.group = group

    @classmethod
    def given(cls, process_group: Any) -> "Ranks":
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a torch.distributed group, but is {process_group!r}. Pass "
                "torch.distributed.group.WORLD, or nothing if the model is DistributedDataParallel."
            )
        return cls(process_group)

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    def mean(self, tensor: Tensor) -> Tensor:
        if self.group is None:
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total / self.size

    def mean_of(self, value: float, like: Tensor) -> float:
        return value if self.group is None else float(self.mean(like.new_tensor([value])))

    def all(self, condition: bool, like: Tensor) -> bool:
        return self.mean_of(float(not condition), like) == 0

    def largest(self, value: float, like: Tensor) -> float:
        if self.group is None:
            return value
        dist.all_reduce(result := like.new_tensor([value]), dist.ReduceOp.MAX, self.group)
        return float(result)

    def gathered(self, own: Any) -> list[Any]:
        """Each rank's object."""
        everyone = [own] * self.size
        if self.group is not None:
            dist.all_gather_object(everyone, own, self.group)
        return everyone

    def agree(self, numbers: list[int], like: Tensor) -> bool:
        """Whether all ranks have the same."""
        digest = hash(tuple(numbers)) % 2**23  # exact in float32
        return self.group is None or self.all(self.largest(digest, like) == digest, like)

    @contextmanager
    def failing_together(self, like: Tensor) -> Iterator[None]:
        """If one rank refuses its input, all raise, so that none waits for the others."""
        try:
            yield
        except (ValueError, TypeError, MemoryError):
            self.all(False, like)
            raise
        if not self.all(True, like):
            raise ValueError("Another rank has refused its input. Its error says why.")

    @contextmanager
    def discovering(self) -> Iterator[None]:
        """Adopt the group of any DistributedDataParallel module that runs meanwhile."""
        if self.group is not None or not (dist.is_available() and dist.is_initialized()):
            yield
            return
        with nn.modules.module.register_module_forward_pre_hook(self._inspect):
            yield

    def _inspect(self, module: nn.Module, inputs: Any) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            self.group = module.process_group
        fsdp = sys.modules.get("torch.distributed.fsdp")
        if fsdp and isinstance(module, fsdp.FullyShardedDataParallel | fsdp.FSDPModule):
            raise RuntimeError(SHARDED_MESSAGE)
