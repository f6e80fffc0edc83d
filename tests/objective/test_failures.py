"""A closure that raises at a trial point."""

import pytest
import scipy.stats
import torch
from helpers import F64, flat, variable
from torch.distributions import Beta

import torch_regnewton as rn

KINDS = [getattr(rn, name) for name in rn.__all__ if name.endswith("Newton")]


@pytest.mark.parametrize("kind", [k for k in KINDS if k is not rn.DualNewton])
def test_a_distributions_checks_only_shorten_the_step(kind):
    data, p = Beta(0.3, 0.5).sample((400,)).to(F64), variable([4.0, 6.0])
    # The first use of torch.compile turns the checks off by default, for the whole process.
    assert kind([p]).minimize(lambda: -Beta(*p, validate_args=True).log_prob(data).sum()).converged
    assert p.tolist() == pytest.approx(scipy.stats.beta.fit(data, floc=0, fscale=1)[:2], rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cholesky_factor_that_fails_only_shortens_the_step(kind):
    S, failures = torch.tensor([[2.0, 1.8], [1.8, 2.0]], dtype=F64) * 20, []
    p = variable([1.0, 0.0, 1.0])

    def closure():
        precision = p[torch.tensor([[0, 1], [1, 2]])]
        failures.append(precision.det() <= 0 or p[0] <= 0)
        return (S * precision).sum() - 2 * torch.linalg.cholesky(precision).diagonal().log().sum()

    assert kind([p]).minimize(closure).converged
    torch.testing.assert_close(p.detach(), S.inverse().flatten()[[0, 1, 3]])
    assert any(failures) or kind in (rn.DampedNewton, rn.PathFollowingNewton)


def raising(x, error, calls, good=1):
    def closure():
        calls.append(x.detach().clone())
        if len(calls) > good:
            raise error
        return (x - 5).cosh().sum()

    return closure


@pytest.mark.parametrize("kind", [*KINDS, lambda p: rn.RegNewton(p, minibatch=True)])
@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError, AssertionError, RuntimeError])
def test_an_exception_that_no_shorter_step_cures_is_raised_with_all_restored(kind, error):
    x, calls = variable([1.0, 2.0]), []
    optimizer = kind([x])
    before = optimizer.state_dict()
    good = 1 if kind in KINDS else 3  # a first mini-batch step looks the closure over at its start
    with pytest.raises(error, match="mine"):
        optimizer.step(raising(x, error("mine"), calls, good))
    assert good + 2 < len(calls) <= good + 20
    assert x.tolist() == [1, 2] and optimizer.state_dict() == before


class Stop(Exception):
    pass


@pytest.mark.parametrize(
    "error",
    [
        Stop(),
        StopIteration(),
        KeyboardInterrupt(),
        TypeError(),
        MemoryError(),
        torch.OutOfMemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_other_exceptions_pass_through_at_once(error):
    x, calls = variable([1.0, 2.0]), []
    with pytest.raises(type(error)):
        rn.RegNewton([x]).step(raising(x, error, calls))
    assert len(calls) == 2 and x.tolist() == [1, 2]


@pytest.mark.parametrize(
    "loss", [torch.cos, lambda x: -x.atan(), lambda x: (1 + (x - 90) ** 2).log()]
)
@pytest.mark.parametrize("size", [2, 50])
def test_a_first_trial_is_never_absurdly_far(method, size, loss):
    x, calls = variable([0.5] * size), []

    def closure():
        calls.append(flat([x]))
        return 100 * loss(x).sum()

    method([x], minibatch=False).step(closure)
    assert (calls[1] - calls[0]).norm() <= 2.01 * max(1, calls[0].norm())
