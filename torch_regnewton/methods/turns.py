"""Decide, from counts alone, when an exact Newton step takes its turn among secant iterations."""

from dataclasses import dataclass, replace

_FIRST_WAIT = 120  # iterations: most fits are over by then, and a turn costs a fraction of that
_FEWEST = 20
_PER_PARAMETER = 3  # BFGS has seen all of a small Hessian after so many
_MOST_DOUBLINGS = 5
_FAIR_TRIAL = 30  # closure calls: cheaper steps were held back by an H that has yet to settle


@dataclass(frozen=True)
class Turns:
    lead: int = 0
    """Turns in a row at which Newton's step gained more for its cost; if negative, less."""
    waited: int = 0
    """Secant iterations since the last Newton step."""
    rate: float = 0.0
    """What the latest of them gained for each closure call."""
    newton_steps: int = 0
    """Left of the present turn."""
    on_trial: bool = False
    """The present turn has yet to be compared with `rate`."""
    gain: float = 0.0
    cost: int = 0
    """Of the Newton steps on trial, in closure calls."""

    def after_stretch(self, iterations: int, rate: float, halted: bool, size: int) -> "Turns":
        waited = self.waited + iterations
        first = min(_FIRST_WAIT, max(_FEWEST, _PER_PARAMETER * size))
        wait = _FEWEST if self.lead > 0 else first * 2 ** min(-self.lead, _MOST_DOUBLINGS)
        due = halted or waited >= wait
        return Turns(self.lead, waited, rate, int(due), on_trial=due and iterations > 0)

    def after_newton(self, gain: float, cost: int) -> "Turns":
        if not self.on_trial:
            return replace(self, waited=0, newton_steps=self.newton_steps - 1)
        gain, cost = self.gain + gain, self.cost + cost
        if gain > self.rate * cost:
            lead = max(self.lead, 0) + 1
            return Turns(lead, newton_steps=2 ** min(lead, _MOST_DOUBLINGS) - 1)
        if cost < _FAIR_TRIAL:
            return replace(self, gain=gain, cost=cost)
        return Turns(min(self.lead, 0) - 1)

    @property
    def is_starting(self) -> bool:
        return self.on_trial and not self.cost
