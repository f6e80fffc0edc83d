"""Turns: a costly engine runs for as long as it gains more for each closure call than the others.

Only counts decide, so a run repeats exactly.
"""

import math
from dataclasses import replace

from ..objective.point import Point
from .protocol import Terms
from .state import Turn
from .step import CALLS_IN_A_STEP

_RIVAL_TRIAL = 40  # closure calls: the first cheap iterations only return to a valley's floor
_MOST_DOUBLINGS = 6


def first_turn(terms: Terms) -> Turn:
    return Turn(terms.first_wait)


def after_change(turn: Turn, terms: Terms) -> Turn:
    """What an engine has lost on another objective counts for less."""
    return replace(turn, wait=min(turn.wait, _backed_off(terms.first_wait, turn.lead)))


def after_rival(turn: Turn, gain: float, cost: float) -> Turn:
    rate, share = gain / max(cost, 1), min(1.0, cost / CALLS_IN_A_STEP)
    rate += 0 if turn.rival_rate == math.inf else (1 - share) * (turn.rival_rate - rate)
    return replace(turn, wait=turn.wait - cost, rival_rate=rate)


def after_move(turn: Turn, terms: Terms, gain: float, cost: float) -> Turn:
    gain, cost = turn.gain + gain, turn.cost + cost
    if gain > min(turn.rival_rate, terms.enough) * cost:
        return Turn(0.0, 1, turn.rival_rate)
    if cost < terms.trial:
        return replace(turn, wait=0.0, gain=gain, cost=cost)
    if turn.lead > 0:  # the rate that it has fallen below is an old one
        return Turn(_RIVAL_TRIAL, 0, turn.rival_rate)
    return giving_way(turn, terms.wait_factor * cost)


def giving_way(turn: Turn, wait: float) -> Turn:
    lead = min(turn.lead, 0)
    return Turn(_backed_off(max(_RIVAL_TRIAL, wait), lead), lead - 1, turn.rival_rate)


def _backed_off(wait: float, lead: int) -> float:
    return wait * 2 ** min(max(0, -lead), _MOST_DOUBLINGS)


def log_gain(old: Point, new: Point) -> float:
    """The fall of the logarithm of a positive loss, and something like it for any other."""
    share = (old.loss - new.loss) / (max(abs(old.loss), abs(new.loss)) or 1.0)
    return -math.log1p(-min(share, 0.999))
