"""Several processes, each with its own classes:

torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import datetime
import os

import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_regnewton import RegNewton

if "RANK" not in os.environ:
    raise SystemExit(__doc__)
dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
rank, ranks = dist.get_rank(), dist.get_world_size()

features, labels = map(torch.tensor, load_digits(return_X_y=True))
mine = labels % ranks == rank
own_features, own_labels = features[mine], labels[mine]

torch.manual_seed(0)
head = nn.Linear(64, 10, dtype=torch.float64)
model = DistributedDataParallel(head)
optimizer = RegNewton(model.parameters(), weight_decay=1e-3)


def closure():
    optimizer.zero_grad()
    # Ranks are averaged, so this weight makes every row count alike although shards differ.
    loss = F.cross_entropy(model(own_features), own_labels, reduction="sum") * ranks / len(labels)
    loss.backward()
    return loss


report = optimizer.minimize(closure)

weights = [torch.empty_like(head.weight) for _ in range(ranks)]
dist.all_gather(weights, head.weight.detach())
if rank == 0:
    alone = nn.Linear(64, 10, dtype=torch.float64)
    single = RegNewton(alone.parameters(), weight_decay=1e-3)
    best = single.minimize(lambda: F.cross_entropy(alone(features), labels)).loss
    print(f"{ranks} processes: loss {report.loss:.12f} after {report.step} steps")
    print(f"one process: loss {best:.12f}")
    print(f"ranks identical: {all(torch.equal(weight, weights[0]) for weight in weights)}")
dist.barrier()
dist.destroy_process_group()
