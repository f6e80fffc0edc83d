"""Averages over the processes of a data-parallel run."""

import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from . import replicas
from .torch_compat import learns_static_graph


class Ranks:
    """The processes that share one objective; without a group, just this one.

    Every decision must rest on values from here, so that all ranks take the same branches.
    """

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self._models: weakref.WeakSet[Any] = weakref.WeakSet()
        self._checked = False
        self._alone: ExitStack | None = None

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

    def total(self, own: Tensor) -> Tensor:
        """The sum of a small tensor on the CPU, where the group may not be able to reduce it."""
        return own if self.group is None else torch.stack(self.gathered(own)).sum(0)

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
    def discovering(self, parameters: Sequence[Tensor], check: bool = True) -> Iterator[None]:
        """Adopt the group of any DistributedDataParallel module that runs meanwhile."""
        if check:
            self.check(parameters)
        if self._models or not replicas.is_distributed():
            yield
            return
        thread = threading.get_ident()

        def inspect(module: nn.Module, inputs: Any) -> None:
            if threading.get_ident() != thread:
                return
            if self.group is None:
                replicas.refuse_sharded(module)
            if isinstance(module, nn.parallel.DistributedDataParallel):
                self.group = self.group or module.process_group
                self._models.add(module)
                self._keep_apart(module)
                if check:
                    self.check(parameters)

        with nn.modules.module.register_module_forward_pre_hook(inspect):
            yield

    @contextmanager
    def averaging_alone(self) -> Iterator[None]:
        """Meanwhile gradients are averaged here, and not by DDP."""
        with ExitStack() as self._alone:
            for model in self._models:
                self._keep_apart(model)
            try:
                yield
            finally:
                self._alone = None

    def check(self, parameters: Sequence[Tensor]) -> None:
        """Refuse what would make the ranks hang or drift apart."""
        for model in self._models:
            replicas.refuse_uneven_join(model)
        if self.group is not None and not self._checked:
            # Unlike a sum, the largest entry does not depend on the processor.
            marks = [hash((p.shape, float(p.detach().abs().max()))) for p in parameters]
            if not self.agree(marks, torch.empty(0, device=parameters[0].device)):
                raise replicas.Refusal(replicas.DIFFERENT_PARAMETERS)
            self._checked = True

    @property
    def learns_its_graph(self) -> bool:
        return any(map(learns_static_graph, self._models))

    def check_closure_free(self, parameters: Sequence[Tensor]) -> None:
        if not self._checked:
            replicas.refuse_replicated(parameters)
        self.check(parameters)
        self._checked = True

    def _keep_apart(self, model: Any) -> None:
        if self._alone is not None:
            self._alone.enter_context(replicas.unrecorded(model))
