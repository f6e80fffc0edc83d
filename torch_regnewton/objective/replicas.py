"""What DistributedDataParallel and its relatives need from an optimizer, and what is refused."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .switches import replaced

SHARDED_MESSAGE = (
    "Sharded parameters (FSDP, DTensor) are not supported: every rank needs whole vectors to "
    "solve the Newton system. Use DistributedDataParallel, with low_memory=True if memory is short."
)
DIFFERENT_PARAMETERS = (
    "The ranks' optimizers hold different parameters, and a Newton step needs all of them on every "
    "rank. Build the optimizer itself on the whole model, without ZeroRedundancyOptimizer, and "
    "start every rank from the same weights."
)
_UNEVEN_JOIN = (
    "DDP's join() cannot stand in for a rank that has run out of data, since all ranks work out "
    "each step together. Give all ranks equally many steps, as DistributedSampler does, or use "
    "join(throw_on_early_termination=True)."
)
_NO_CLOSURE = (
    "DDP averages .grad but not its graph, so after backward(create_graph=True) the replicas would "
    "drift apart. Pass a closure to step(), or use a plain backward() inside optimizer.watch()."
)


class Refusal(RuntimeError):
    """Every rank knows of it, and no shorter step cures it."""


def is_known_to_all(error: BaseException) -> bool:
    """Nobody waits to hear of it. The second is the early end of a join()."""
    return isinstance(error, Refusal) or "rank that exhausted inputs" in str(error)


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_sharded(parameter: Tensor) -> bool:
    dtensor = sys.modules.get("torch.distributed.tensor")
    return dtensor is not None and isinstance(parameter, dtensor.DTensor)


def refuse_sharded(module: nn.Module) -> None:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp and isinstance(module, fsdp.FullyShardedDataParallel | fsdp.FSDPModule):
        raise RuntimeError(SHARDED_MESSAGE)


def refuse_uneven_join(model: DistributedDataParallel) -> None:
    join = model._join_config
    if join.enable and not join.throw_on_early_termination and model.process_group.size() > 1:
        raise Refusal(_UNEVEN_JOIN)


def refuse_zero_redundancy() -> None:
    """For a constructor. By the first step, a rank that got no parameters would hang the others."""
    zero = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frame: Any = sys._getframe()
    while zero and (frame := frame.f_back):
        if frame.f_globals is vars(zero) and dist.get_world_size() > 1:
            raise ValueError(DIFFERENT_PARAMETERS)


def refuse_replicated(parameters: Sequence[Tensor]) -> None:
    """Without a closure no forward pass is seen, and a parameter does not know its DDP module."""
    ours = set(map(id, parameters))
    for model in gc.get_objects() if is_distributed() else ():
        replicated = issubclass(type(model), DistributedDataParallel) and hasattr(model, "reducer")
        if replicated and model.process_group.size() > 1 and ours & {*map(id, model.parameters())}:
            raise RuntimeError(_NO_CLOSURE)


@contextmanager
def unrecorded(model: DistributedDataParallel) -> Iterator[None]:
    """DDP does not average meanwhile, nor learn a static graph from passes that skip its hooks."""
    learnt = replaced(model, "_static_graph_delay_allreduce_enqueued", True)
    with model.no_sync(), learnt if model.static_graph else nullcontext():
        try:
            yield
        finally:
            model.require_forward_param_sync = True  # its next pass shares the buffers, as usual
