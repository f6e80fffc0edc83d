"""What DistributedDataParallel and its relatives need from an optimizer, and what is refused."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .torch_compat import (
    is_called_from,
    joins_unevenly,
    replicated_models,
    static_graph_known,
)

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
    if joins_unevenly(model) and model.process_group.size() > 1:
        raise Refusal(_UNEVEN_JOIN)


def refuse_zero_redundancy() -> None:
    """For a constructor. By the first step, a rank that got no parameters would hang the others."""
    inside = is_called_from("torch.distributed.optim.zero_redundancy_optimizer")
    if inside and dist.get_world_size() > 1:
        raise ValueError(DIFFERENT_PARAMETERS)


def refuse_replicated(parameters: Sequence[Tensor]) -> None:
    """Without a closure no forward pass is seen, which would show the DDP module."""
    ours = set(map(id, parameters))
    for model in replicated_models() if is_distributed() else ():
        if model.process_group.size() > 1 and ours & {*map(id, model.parameters())}:
            raise RuntimeError(_NO_CLOSURE)


@contextmanager
def unrecorded(model: DistributedDataParallel) -> Iterator[None]:
    """DDP does not average meanwhile, nor learn a static graph from passes that skip its hooks."""
    with model.no_sync(), static_graph_known(model):
        try:
            yield
        finally:
            model.require_forward_param_sync = True  # its next pass shares the buffers, as usual
