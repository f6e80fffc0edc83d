"""Optimizers for mini-batches. Each gives a function that takes one step on a loss."""

from contextlib import ExitStack, nullcontext
from functools import partial

import torch

WEIGHT_DECAY = 1e-4


def adam_cosine(parameters, steps, lr, decoupled=False):
    # AdamW's own decay minimizes another objective, so it also gets to try the ridge's gradient.
    kind, decay = (torch.optim.AdamW, 0.01) if decoupled else (torch.optim.Adam, WEIGHT_DECAY)
    optimizer = kind(parameters, lr, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    return partial(plain_step, optimizer, schedule), nullcontext()


def schedule_free(parameters, steps, lr):
    from schedulefree import AdamWScheduleFree

    optimizer, context = AdamWScheduleFree(parameters, lr, warmup_steps=steps // 20), ExitStack()
    optimizer.register_step_pre_hook(lambda *_: _add_ridge(parameters))
    optimizer.train()
    context.callback(optimizer.eval)
    return partial(plain_step, optimizer, None), context


def prodigy(parameters, steps):
    from prodigyopt import Prodigy

    optimizer = Prodigy(parameters, weight_decay=WEIGHT_DECAY, decouple=False)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    return partial(plain_step, optimizer, schedule), nullcontext()


def _add_ridge(parameters):
    torch._foreach_add_(
        [p.grad for p in parameters], [p.data for p in parameters], alpha=WEIGHT_DECAY
    )


def plain_step(optimizer, schedule, loss_of):
    optimizer.zero_grad()
    loss_of().backward()
    optimizer.step()
    if schedule is not None:
        schedule.step()
