"""Families of small fits. A model takes NumPy, torch or JAX, one problem's parameters and data."""

import math
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    model: Any
    start: Any
    data: Any
    bounds: Any = None
    is_squares: bool = True


def _drawn(count, *ranges):
    rng = np.random.default_rng(0)
    return rng, rng.uniform(*np.array(ranges).T, (count, len(ranges)))


def _curves(curve, truth, noise, start, bounds=None):
    clean = np.stack([curve(np, p) for p in truth])
    residuals = lambda xp, p, y: curve(xp, p) - y  # noqa: E731
    return Family(residuals, np.broadcast_to(start, truth.shape).copy(), noise(clean), bounds)


def spots(count):
    """A blurred point of light in a window of 9 × 9 pixels."""

    def curve(xp, p):
        along, across = (xp.exp(-(((xp.arange(9) - p[k]) / p[3]) ** 2) / 2) for k in (1, 2))
        return (p[0] * along[:, None] * across + p[4]).reshape(-1)

    rng, truth = _drawn(count, (100, 900), (3, 5), (3, 5), (1, 1.8), (5, 30))
    return _curves(curve, truth, lambda clean: 1.0 * rng.poisson(clean), [400, 4, 4, 1.3, 15])


def relaxation(count):
    """Two decays at 24 echo times in milliseconds, with bounds."""

    def curve(xp, p):
        times = 8 * (xp.arange(24) + 1)
        return p[0] * xp.exp(-times / p[1]) + p[2] * xp.exp(-times / p[3])

    rng, truth = _drawn(count, (200, 600), (12, 25), (400, 900), (70, 120))
    bounds = [0, 5, 0, 40], [math.inf, 40, math.inf, 300]
    return _curves(curve, truth, lambda y: rng.normal(y, 3), [300, 20, 700, 90], bounds)


def doses(count):
    """Hill's curve through 12 concentrations."""

    def curve(xp, p):
        return p[0] + (p[1] - p[0]) / (1 + xp.exp(p[3] * (p[2] + 20 - xp.arange(12))))

    rng, truth = _drawn(count, (0, 10), (80, 120), (-16.5, -12.5), (0.7, 2))
    return _curves(curve, truth, lambda clean: rng.normal(clean, 3), [0, 100, -14.5, 1.0])


def lifetimes(count):
    """Weibull's likelihood for 40 times, in the logarithms of its scale and shape."""

    def loss(xp, p, logs):
        z = xp.exp(p[1]) * (logs - p[0])
        return (xp.exp(z) - z - p[1]).sum()

    rng, truth = _drawn(count, (0, 3), (-0.5, 1))
    logs = truth[:, :1] + np.log(rng.exponential(size=(count, 40))) / np.exp(truth[:, 1:])
    return Family(loss, np.zeros((count, 2)), logs, is_squares=False)


def classifiers(count):
    """A logistic regression with 16 weights on 100 rows of its own, each signed by its label."""

    def loss(xp, p, rows):
        return xp.log1p(xp.exp(-(rows @ p))).sum() + p @ p / 2

    rows = np.random.default_rng(0).normal(0.2, 1, (count, 100, 16))
    return Family(loss, np.zeros((count, 16)), rows, is_squares=False)


FAMILIES = [spots, relaxation, doses, lifetimes, classifiers]
