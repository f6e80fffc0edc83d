"""Does the speed carry over? Other losses and shapes, sparse inputs, and the generic path."""

import argparse
from functools import partial

from harness.race import (
    LBFGS,
    WAYS,
    mean_ratio,
    on,
    optimum,
    ours,
    outcome,
    print_machine,
    print_table,
    race,
    ratio,
    two_digits,
)
from peers.linear import NEWTON_CG, scikit_learn
from problems.data_sets import DENSE_SETS, load, load_sparse
from problems.heads import logistic_head
from problems.variants import losses, shapes, spellings


def against_lbfgs(head):
    """Centring is one line, and spares LBFGS the features' offset."""
    return {"torch LBFGS": LBFGS, "LBFGS, centred": on(head.centred(), LBFGS)}


def compare(heads, peers_for, limit, repeats, own=WAYS):
    """Each of our `own` solvers gets a ratio to the fastest peer."""
    rows, ratios = [], []
    for name, head in heads:
        best, solvers = optimum(head), own | peers_for(head)
        target = best + 1e-6 * abs(best)
        runs = [race(settings, head, target, limit, repeats) for settings in solvers.values()]
        peer = min(run.seconds for run in runs[len(own) :])
        ratios.append([ratio(peer, run.seconds) for run in runs[: len(own)]])
        rows.append([name, *map(outcome, runs), *map(two_digits, ratios[-1])])
    rows.append(["geometric mean", *[""] * len(solvers), *map(mean_ratio, zip(*ratios))])
    print_table(["seconds", *solvers, *(f"ratio, {name}" for name in own)], rows)


def main():
    parts = ("losses", "spellings", "shapes", "sparse", "generic")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data sets")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scikit", action="store_true", help="on sparse sets; it takes minutes")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=10, help="seconds for one run")
    arguments = parser.parse_args()
    parts, folder = arguments.parts, arguments.data
    run = partial(compare, limit=arguments.limit, repeats=arguments.repeats)
    print_machine()
    if "losses" in parts:
        run(losses(folder).items(), against_lbfgs)
    if "spellings" in parts:
        run(spellings(folder).items(), against_lbfgs)
    if "shapes" in parts:
        run(shapes(folder).items(), against_lbfgs)
    if "sparse" in parts:
        news = [
            (name, logistic_head(*load_sparse("news20", folder, tfidf=tfidf)))
            for name, tfidf in [("news20, tf-idf", True), ("news20, word counts", False)]
        ]
        peers = {"torch LBFGS": LBFGS[::-1]}
        if arguments.scikit:
            peers["scikit-learn"] = [scikit_learn("newton-cg")]
        run(news, lambda _: peers, limit=12 * arguments.limit, repeats=1)
    if "generic" in parts:
        heads = ((name, logistic_head(*load(name, folder))) for name in DENSE_SETS)
        generic = ours(tuned=False, curvature="hessian")
        run(heads, lambda _: {"Newton-CG": NEWTON_CG}, own={"tuned=False": generic})


if __name__ == "__main__":
    main()
