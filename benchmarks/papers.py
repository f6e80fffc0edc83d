"""Repeat the papers' experiments, and print the tables of docs/papers.md.

python benchmarks/papers.py --data DIR [--only PART ...] [--plots docs/images]
"""

import argparse
import time
from pathlib import Path

from harness.race import print_machine
from reproduction import defaults, far_starts, log_sum_exp, self_concordant

PARTS = {
    "log-sum-exp": log_sum_exp.run,
    "far-starts": far_starts.run,
    "logistic": self_concordant.run_logistic,
    "feasibility": self_concordant.run_feasibility,
    "feasibility-large": self_concordant.run_large_feasibility,
    "defaults": defaults.run,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="folder with mushrooms.bz2 and w8a.bz2")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--plots", type=Path, help="folder to write the plots to")
    arguments = parser.parse_args()
    print_machine()
    for name in arguments.only:
        started = time.process_time()
        print(f"## {name}\n")
        PARTS[name](arguments)
        print(f"({time.process_time() - started:.0f} CPU seconds)\n")


if __name__ == "__main__":
    main()
