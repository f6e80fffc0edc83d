"""Run the tests and a few races on one device, and print a table to send to the maintainers.

python benchmarks/device.py cuda
"""

import argparse
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import minibatch
import torch
from harness.counting import Counter
from harness.race import (
    LBFGS,
    on,
    optimum,
    ours,
    outcome,
    print_machine,
    print_table,
    race,
    run_once,
    two_digits,
)
from problems.data_sets import load
from problems.heads import embeddings, logistic_head

ROOT = Path(__file__).parents[1]


def run_tests(device):
    """Most tests use float64, which MPS lacks."""
    folder = "tests/devices" if device.type == "mps" else "tests"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", folder]
    environment = os.environ | {"REGNEWTON_DEVICE": str(device)}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    lines = done.stdout.splitlines()
    return "\n".join([line for line in lines if line.startswith(("FAILED", "ERROR"))] + lines[-1:])


def probe(name, data, device, limit):
    exact = logistic_head(*data)
    target, head = optimum(exact) * (1 + 1e-4), exact.to(torch.float32).to(device)
    own = race(ours(), head, target, limit, repeats=3)
    peer = race(on(head.centred(), LBFGS), head, target, limit, repeats=3)
    with Counter(device) as counter:
        run_once(*ours(), head, target, 100 * limit)
    return [name, outcome(own), f"{outcome(peer)}, centred LBFGS", counter.launches, counter.reads]


def epochs(case, solver, device):
    train = partial(minibatch.train, case=case, folder=None, seed=0, device=device)
    adam = partial(minibatch.adam_cosine, lr=0.01)
    train(adam, epochs=1)  # a device's first calls are slow
    with Counter(device) as counter:
        train(solver, epochs=3)
    own, peer = (two_digits(train(each, epochs=3).seconds) for each in (solver, adam))
    name = f"3 epochs of {case}, {solver.__name__.replace('_', ' ')}"
    return [name, own, f"{peer}, Adam", counter.launches, counter.reads]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    parser.add_argument("device", nargs="?", type=torch.device, default=torch.device(found))
    parser.add_argument("--limit", type=float, default=20, help="seconds for one fit")
    parser.add_argument("--no-tests", action="store_true")
    arguments = parser.parse_args()
    device = arguments.device
    try:
        torch.zeros(1, device=device)
    except (AssertionError, RuntimeError) as error:
        sys.exit(f"This torch cannot use {device}: {str(error).splitlines()[0]}")
    print_machine()
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else device, "\n")
    if not arguments.no_tests:
        print(run_tests(device), "\n", flush=True)
    probes = {
        "probe on mnist5k": load("mnist5k"),
        "probe, 10000 × 384, 50 classes": embeddings(10_000, 384, 50),
    }
    rows = [probe(name, data, device, arguments.limit) for name, data in probes.items()]
    for case in minibatch.CASES[:2]:
        rows += [epochs(case, way, device) for way in (minibatch.with_closure, minibatch.watched)]
    print_table(["float32", "RegNewton, seconds", "peer, seconds", "launches", "reads"], rows)


if __name__ == "__main__":
    main()
