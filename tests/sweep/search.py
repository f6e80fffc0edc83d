"""Check drawn runs for as long as you like, and print each that fails.

PYTHONPATH=tests python tests/sweep/search.py --minutes 60
"""

import argparse
import itertools
import random
import signal
import time
import traceback
import warnings
from pathlib import Path

import plain_fits
import plain_runs

_LIMIT = 10  # seconds of one core for a run; nearly all take under one
_HUGE_PERIOD, _FIT_PERIOD = 101, 7


class TooSlow(BaseException):
    """No exception of the kind that a shorter step may cure."""


def _interrupt(*_):
    raise TooSlow


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--first", type=int, default=0, help="the first run's number")
    parser.add_argument("--only", type=int, nargs="+", help="check just these numbers")
    arguments, count, failed, slow = parser.parse_args(), 0, 0, 0
    signal.signal(signal.SIGVTALRM, _interrupt)
    warnings.simplefilter("ignore")
    end = time.monotonic() + 60 * arguments.minutes
    for number in arguments.only or itertools.count(arguments.first):
        if time.monotonic() > end:
            break
        huge, count = number % _HUGE_PERIOD == _HUGE_PERIOD - 1, count + 1
        kind = plain_fits if number % _FIT_PERIOD == 0 else plain_runs
        run = kind.draw(random.Random(number).choice, huge)
        signal.setitimer(signal.ITIMER_VIRTUAL, _LIMIT * (3 if huge else 1))
        try:
            kind.check(run)
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if "site-packages" not in frame.filename]
            place = own[-1 - isinstance(error, TooSlow)]
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:140]
            print(number, cause, f"({Path(place.filename).name}:{place.lineno})", run, flush=True)
            slow += isinstance(error, TooSlow)
            failed += not isinstance(error, TooSlow)
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{count} runs: {failed} failed, and {slow} were cut off as too slow")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
