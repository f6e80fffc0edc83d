"""Many small fits: `batched` beside a loop over SciPy, and beside Optimistix under `jax.vmap`."""

import argparse
import importlib.util
import resource
import warnings
from functools import partial

import numpy as np
import torch
from harness.race import alone, mean_ratio, print_machine, print_table, timed, two_digits
from problems.many import FAMILIES, doses
from scipy import optimize

from torch_regnewton import batched

SAMPLE, SLACK = 200, {"float64": 1e-6, "float32": 1e-3}


def losses(family, params):
    values = (
        family.model(np, np.asarray(p, float), y) for p, y in zip(params[:SAMPLE], family.data)
    )
    return np.array([value @ value if family.is_squares else value for value in values])


def by_scipy(family):
    def fit(start, y):
        model = partial(lambda y, p: family.model(np, p, y), y)
        if not family.is_squares:
            return optimize.minimize(model, start, method="L-BFGS-B").x
        options = {"bounds": family.bounds} if family.bounds else {"method": "lm"}
        return optimize.least_squares(model, start, **options).x

    with np.errstate(all="ignore"):
        return list(map(fit, family.start[:SAMPLE], family.data))


def by_batched(family, dtype, repeats=2):
    torch.set_default_dtype(dtype := getattr(torch, dtype))
    solve = batched.least_squares if family.is_squares else batched.minimize
    arguments = (torch.from_numpy(part).to(dtype) for part in (family.start, family.data))
    work = partial(solve, partial(family.model, torch), *arguments, bounds=family.bounds)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: work().params.numpy(), repeats)


def by_optimistix(build, count, dtype, best):
    """The fastest of its settings that gets 99% right, or else the most right. It has no bounds."""
    import jax
    import lineax
    import optimistix

    jax.config.update("jax_enable_x64", dtype == "float64")
    family, runs = build(count), []
    model, arrays = partial(family.model, jax.numpy), (family.start, family.data)
    arrays = [jax.numpy.asarray(part, dtype) for part in arrays]
    by_cholesky = partial(
        optimistix.LevenbergMarquardt, linear_solver=lineax.Normal(lineax.Cholesky())
    )
    kinds = [optimistix.LevenbergMarquardt, by_cholesky] if family.is_squares else [optimistix.BFGS]
    solve = optimistix.least_squares if family.is_squares else optimistix.minimise
    for kind in kinds:
        for tolerance, steps in (1e-3, 16), (1e-4, 32), (1e-6, 128):
            solver = kind(tolerance, tolerance)
            one = partial(solve, model, solver, max_steps=steps, throw=False)
            mapped = jax.jit(jax.vmap(lambda *given, one=one: one(*given).value))
            compiled, compiling = timed(lambda f=mapped: f.lower(*arrays).compile(), 1)
            params, seconds = timed(lambda f=compiled: np.asarray(f(*arrays)), 1)
            runs.append((share_right(family, params, best, dtype), seconds, compiling))
            if runs[-1][0] >= 0.99:
                break
    return max(runs, key=lambda run: (min(run[0], 0.99), -run[1]))


def share_right(family, params, best, dtype):
    with np.errstate(all="ignore"):
        return np.mean(losses(family, params) <= best + SLACK[dtype] * abs(best))


def at_scale(count):
    small = doses(min(count, 10_000))
    start, data = (np.resize(p, (count, p.shape[1])) for p in (small.start, small.data))
    by_batched(doses(100), "float64", 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    _, seconds = by_batched(small._replace(start=start, data=data), "float64", 1)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return [f"{count:,}", two_digits(seconds), round(data.nbytes / 1e6), round(grown / 1e3)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--dtypes", nargs="+", default=list(SLACK))
    parser.add_argument("--scale", action="store_true", help="time and memory up to a million fits")
    arguments = parser.parse_args()
    print_machine()
    if arguments.scale:
        rows = [alone(at_scale, 10**power) for power in (4, 5, 6)]
        print_table(["fits", "seconds", "MB of data", "MB more at the peak"], rows)
        return
    rows, leads, count = [], [], arguments.count
    for build in FAMILIES:
        family = build(count)
        found, loop = timed(partial(by_scipy, family))
        best, loop = losses(family, found), loop * count / SAMPLE
        for dtype in arguments.dtypes:
            params, seconds = by_batched(family, dtype)
            right, peer, lead = share_right(family, params, best, dtype), ["–"] * 3, None
            if importlib.util.find_spec("optimistix"):
                share, theirs, compiling = alone(by_optimistix, build, count, dtype, best)
                peer = [two_digits(lead := theirs / seconds), f"{share:.1%}", two_digits(compiling)]
            own = two_digits(seconds), f"{right:.1%}", two_digits(loop / seconds)
            rows.append([f"{build.__name__}, {dtype}", *own, *peer])
            leads.append((loop / seconds, lead))
    scipy, jax = map(mean_ratio, zip(*leads))
    header = ["seconds", "right", "SciPy's loop", "Optimistix", "right", "its compile time, s"]
    print_table(
        [f"{count:,} fits", *header], [*rows, ["geometric mean", "", "", scipy, jax, "", ""]]
    )


if __name__ == "__main__":
    main()
