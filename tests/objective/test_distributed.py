"""Two processes with gloo on the loopback interface."""

import os
import subprocess
import sys

import pytest
import torch
import two_ranks
from helpers import cross_entropy, flat, gradient_norm, linear, network
from torch.nn.utils import vector_to_parameters

from torch_regnewton.linear_model import LogisticRegression, logistic_path


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    processes = [
        subprocess.Popen([sys.executable, two_ranks.__file__, str(rank), folder], env=environment)
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", two_ranks.FITS)
def test_ranks_stay_identical_and_reach_the_one_process_optimum(ranks, name):
    def mean_of_shards(model):
        return lambda: sum(cross_entropy(model, *two_ranks.shard(rank))() for rank in range(2)) / 2

    first, second = (rank["optima"][name] for rank in ranks)
    assert torch.equal(first, second)
    if name.startswith("network"):  # it has many minima, so ask only that this is one
        vector_to_parameters(first, (model := network(classes=4)).parameters())
        assert gradient_norm(mean_of_shards(model), model.parameters(), two_ranks.DECAY) < 2e-9
        return
    expected = two_ranks.fit(name, lambda model: model, mean_of_shards)
    torch.testing.assert_close(first, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scenario", ["partly_used", "minibatches", "static_graph"])
def test_ranks_stay_identical_when_their_graphs_and_draws_differ(ranks, scenario):
    assert torch.equal(ranks[0][scenario], ranks[1][scenario])


@pytest.mark.parametrize("name", two_ranks.PROBES)
def test_ranks_with_their_own_rows_get_the_sweep_of_all_rows(ranks, name):
    (features, labels), (form, l1_ratio) = two_ranks.probe_rows(), two_ranks.PROBES[name]
    alone = logistic_path(form(features), labels, [0.01, 0.1], l1_ratio=l1_ratio, tol=1e-9)
    for fit, first, second in zip(alone, *(rank["probes"][name] for rank in ranks), strict=True):
        torch.testing.assert_close(first, second, atol=0, rtol=0)
        torch.testing.assert_close(first[0], fit.weight, atol=0.03, rtol=0)
        assert first[2] == pytest.approx(fit.report.loss, rel=1e-4)


def test_ranks_share_an_estimators_classes_and_their_weights(ranks):
    alone = LogisticRegression(class_weight="balanced", tol=1e-9).fit(*two_ranks.probe_rows())
    for rank in ranks:
        assert rank["probes"]["estimator"].numpy() == pytest.approx(alone.coef_, abs=1e-3)


def test_all_ranks_raise_if_one_has_bad_features(ranks):
    assert "X contains infinity" in ranks[0]["probes"]["refusal"]
    assert "Another rank has refused" in ranks[1]["probes"]["refusal"]


def test_ranks_share_gauss_newton_steps(ranks):
    for (x, loss, kind), (other, *_) in zip(*(rank["least_squares"] for rank in ranks)):
        assert torch.equal(x, other)
        assert kind == "gauss-newton" and loss < 1e-6


def test_a_nan_trial_on_one_rank_is_rejected_by_all(ranks):
    assert ranks[0]["nan_trial"] == ranks[1]["nan_trial"] == (pytest.approx(1), True)


def test_a_trial_that_raises_on_one_rank_is_rejected_by_all(ranks):
    assert ranks[0]["raising_trial"] == ranks[1]["raising_trial"] == (pytest.approx(1), True)


def test_a_mask_holds_its_entry_on_all_ranks(ranks):
    assert ranks[0]["masked"] == ranks[1]["masked"] == [0, pytest.approx(1.25)]


@pytest.mark.parametrize(("name", "distance"), [("batches", 0.2), ("static", 0.2), ("full", 1e-6)])
def test_a_plain_loop_keeps_the_ranks_identical_and_nears_the_optimum(ranks, name, distance):
    first, second = (rank["plain_loops"][name] for rank in ranks)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, ranks[0]["optima"]["tuned"], atol=distance, rtol=0)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("join", "throw_on_early_termination=True"),
        ("early end", "exhausted"),
        ("no closure", "optimizer.watch()"),
        ("zero", "without ZeroRedundancyOptimizer"),
        ("own part", "different parameters"),
    ],
)
def test_what_would_hang_or_drift_is_refused_on_every_rank(ranks, name, words):
    (message, x), (other_message, other_x) = (rank["refusals"][name] for rank in ranks)
    assert words in message and words in other_message
    assert torch.equal(x, other_x)
    assert torch.equal(x, flat(linear(classes=4))) == (name != "early end")


def test_sharded_parameters_are_refused(ranks):
    assert "DistributedDataParallel" in ranks[0]["sharded"]


def test_an_exception_or_a_death_ends_the_other_rank(ranks):
    assert ranks[1]["exception"] == ("ZeroDivisionError: division by zero", True)
    message, restored = ranks[0]["exception"]
    assert "another rank" in message
    assert restored
    assert ranks[0]["death"][1]
