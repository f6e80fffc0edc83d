"""Scenarios for test_distributed.py, run by each of two processes."""

import datetime
import os
import pickle
import sys
import warnings
from functools import partial

import torch
import torch.distributed as dist
import torch.nn.functional as F
from helpers import classification, closure_for, cross_entropy, flat, linear, network, variable
from sklearn.base import clone
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_regnewton import L1, CubicNewton, RegNewton
from torch_regnewton.linear_model import LogisticRegression, logistic_path

X, y = classification(400, classes=4)
DECAY = 0.05


def behind_a_backbone(classes):
    backbone = nn.Sequential(linear(6, 600), linear(600, 600), nn.Tanh(), linear(600, 6))
    return nn.Sequential(backbone.requires_grad_(False), network(classes=classes))


FITS = {
    "tuned": (RegNewton, linear, {}),
    "tuned cubic": (CubicNewton, linear, {}),
    "generic": (RegNewton, linear, {"tuned": False}),
    "low memory": (RegNewton, linear, {"low_memory": True}),
    "L1": (RegNewton, linear, {"prox": L1(0.02)}),
    "network": (CubicNewton, network, {}),
    "secant": (RegNewton, linear, {"curvature": "secant"}),
    "network, low memory": (RegNewton, network, {"low_memory": True}),
    "frozen backbone": (RegNewton, behind_a_backbone, {}),
    "gauss-newton": (RegNewton, linear, {"curvature": "gauss-newton"}),
}


def shard(rank):
    """Different classes on each rank, and so shards of different sizes."""
    mine = y // 2 == rank
    return X[mine], y[mine]


def fit(name, wrap, loss_of):
    method, build, options = FITS[name]
    model = wrap(build(classes=4))
    optimizer = method(model.parameters(), weight_decay=DECAY, **options)
    optimizer.minimize(closure_for(optimizer, loss_of(model)), gtol=1e-9)
    return flat(p for p in model.parameters() if p.requires_grad)


def optima(rank):
    return {
        name: fit(name, DistributedDataParallel, lambda model: cross_entropy(model, *shard(rank)))
        for name in FITS
    }


def nan_trial(rank):
    x, outside = variable([30.0]), []

    def loss():
        outside.append(x.item() < 0)
        return (x - 2 * x.log() if rank else x).sum()

    RegNewton([x], H=1e-9, process_group=dist.group.WORLD).minimize(loss)
    return x.item(), any(outside)


def partly_used(rank):
    heads = nn.ModuleList([linear(classes=4), linear(classes=4)])
    heads.forward = lambda inputs: heads[rank](inputs)
    model = DistributedDataParallel(heads, find_unused_parameters=True)
    RegNewton(model.parameters(), weight_decay=DECAY).minimize(cross_entropy(model, *shard(rank)))
    return flat(model)


def minibatches(rank):
    model = DistributedDataParallel(network(nn.BatchNorm1d(8), nn.Dropout(0.1), classes=4))
    optimizer, (inputs, labels) = RegNewton(model.parameters()), shard(rank)
    torch.manual_seed(rank)
    for _ in range(20):
        batch = torch.randint(len(labels), (16,))
        optimizer.step(closure_for(optimizer, cross_entropy(model, inputs[batch], labels[batch])))
    return flat(model)


def plain_loops(rank):
    """On batches and on the full shards, with accumulation; then with a static graph."""
    results, (inputs, labels) = {}, shard(rank)
    for name, size in ("batches", 32), ("full", None), ("static", 32):
        model = DistributedDataParallel(linear(classes=4), static_graph=name == "static")
        optimizer = RegNewton(model.parameters(), weight_decay=DECAY)
        torch.manual_seed(rank)
        with optimizer.watch():
            for _ in range(80 if size else 30):
                optimizer.zero_grad()
                rows = torch.randperm(len(labels))[:size]
                for part in rows.chunk(2):
                    loss = F.cross_entropy(model(inputs[part]), labels[part], reduction="sum")
                    (loss / len(rows)).backward()
                optimizer.step()
        results[name] = flat(model)
    return results


def static_graph(rank):
    """DDP must still average for the optimizer that comes next."""
    model = DistributedDataParallel(linear(classes=4), static_graph=True)
    for optimizer in RegNewton(model.parameters()), torch.optim.Adam(model.parameters(), 0.1):
        for _ in range(3):
            optimizer.step(closure_for(optimizer, cross_entropy(model, *shard(rank))))
    return flat(model)


def refusals(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def joined(model, loss, **options):
        optimizer = RegNewton(model.parameters())
        with model.join(**options):
            for _ in range(1 + rank):
                optimizer.step(loss)

    def no_closure(model, loss):
        gradients = torch.autograd.grad(loss(), [*model.parameters()], create_graph=True)
        model.module.weight.grad, model.module.bias.grad = gradients
        RegNewton(model.parameters()).step()

    scripts = {
        "join": joined,
        "early end": partial(joined, throw_on_early_termination=True),
        "no closure": no_closure,
        "zero": lambda model, _: ZeroRedundancyOptimizer(model.parameters(), RegNewton),
        "own part": lambda model, loss: RegNewton([[*model.parameters()][rank]]).step(loss),
    }
    results = {}
    for name, script in scripts.items():
        model = DistributedDataParallel(linear(classes=4))
        try:
            script(model, cross_entropy(model, *shard(rank)))
        except (RuntimeError, ValueError) as error:
            results[name] = str(error), flat(model)
    return results


def sharded(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    try:
        RegNewton(fully_shard(linear(), mesh=init_device_mesh("cpu", (2,))).parameters())
    except ValueError as error:
        return str(error)


def raising_trial(rank):
    """Only one rank's data leave the domain."""
    x = variable([30.0])

    def loss():
        if rank == 1 and x <= 0:
            raise ValueError("outside")
        return (x - x.abs().log()).sum()

    report = RegNewton([x], process_group=dist.group.WORLD).minimize(loss)
    return x.item(), report.converged


def least_squares(rank):
    """Shards of different sizes; the wide network takes reduced steps."""
    results = []
    for width in (4, 40):
        torch.manual_seed(0)
        layers = linear(6, width), nn.Tanh(), linear(width, width), nn.Tanh(), linear(width, 1)
        model, inputs, reports = DistributedDataParallel(nn.Sequential(*layers)), shard(rank)[0], []

        def loss(model=model, inputs=inputs):
            z = inputs.clone().requires_grad_()
            (slopes,) = torch.autograd.grad(model(z).sum(), z, create_graph=True)
            return (slopes - 0.1).square().mean()

        optimizer = RegNewton(model.parameters(), minibatch=False, logger=reports.append)
        for _ in range(10):
            optimizer.step(loss)
        results.append((flat(model), reports[-1].loss, reports[0].curvature))
    return results


def probe_rows():
    """Sorted by class, so that each rank lacks some."""
    features, labels = classification(2400, 140, 8, torch.float32)
    return features[labels.argsort()], labels.sort().values


PROBES = {
    "dense": (lambda X: X, 0.0),
    "narrow": (lambda X: X[:, :5] + 1e4, 0.0),
    "sparse": (lambda X: X.to_sparse_csr(), 0.0),
    "l1": (lambda X: X, 1.0),
}


def probes(rank):
    features, labels = (part.tensor_split([700])[rank] for part in probe_rows())
    group, results = dist.group.WORLD, {}
    for name, (form, l1_ratio) in PROBES.items():
        fits = logistic_path(
            form(features), labels, [0.01, 0.1], l1_ratio=l1_ratio, process_group=group
        )
        results[name] = [(fit.weight, fit.bias, fit.report.loss) for fit in fits]
    model = clone(LogisticRegression(class_weight="balanced", tol=1e-9, process_group=group))
    model.fit(features, [f"class {label}" for label in labels])
    results["estimator"] = torch.tensor(pickle.loads(pickle.dumps(model)).coef_)
    try:
        logistic_path(features / rank, labels, [1.0], process_group=group)
    except ValueError as error:
        results["refusal"] = str(error)
    return results


def masked(rank):
    """The held entry's gradient is zero on one rank anyway."""
    x = variable([0.0, 0.0])

    def closure():
        ((x[0] - x[1] - rank).square() + (x[1] - 3).square()).backward()
        x.grad[0] = 0

    RegNewton([x], process_group=dist.group.WORLD).minimize(closure)
    return x.tolist()


def failure(rank, dies):
    model, calls = DistributedDataParallel(linear(classes=4)), []
    optimizer, before = RegNewton(model.parameters()), flat(model)

    def loss():
        calls.append(F.cross_entropy(model(X), y))
        if rank == 1 and len(calls) >= 2:
            os._exit(0) if dies else 1 / 0
        return calls[-1]

    try:
        optimizer.step(loss)
    except (RuntimeError, ZeroDivisionError) as error:
        return f"{type(error).__name__}: {error}", torch.equal(flat(model), before)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    warnings.filterwarnings("error", module="torch_regnewton")
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    results = {
        f.__name__: f(rank)
        for f in (optima, nan_trial, raising_trial, masked, partly_used, minibatches, sharded)
    }
    results |= {f.__name__: f(rank) for f in (plain_loops, static_graph, refusals)}
    results["least_squares"], results["probes"] = least_squares(rank), probes(rank)
    results["exception"] = failure(rank, dies=False)
    torch.save(results, f"{folder}/{rank}.pt")
    results["death"] = failure(rank, dies=True)
    torch.save(results, f"{folder}/{rank}.pt")
    os._exit(0)  # the group is broken, so it cannot be shut down in order
