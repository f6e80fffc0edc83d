"""Classic test functions, each with its usual start and the least value reachable from there.

The sums of squares are from Moré, Garbow and Hillstrom (1981).
"""

from math import pi, sqrt

import torch
import torch.nn.functional as F
from torch import cos, exp, sin


def _counts(n):
    return torch.arange(1, n + 1, dtype=torch.float64)


def _squares(*residuals):
    return sum(residual.square().sum() for residual in residuals)


def rosenbrock(x):
    return _squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def freudenstein_roth(x):
    a, b = x
    return _squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def powell_badly_scaled(x):
    return _squares(1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001)


def brown_badly_scaled(x):
    return _squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def beale(x):
    return _squares(x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1].expand(3).cumprod(0)))


def jennrich_sampson(x):
    i = _counts(10)
    return _squares(2 + 2 * i - exp(i * x[0]) - exp(i * x[1]))


def helical_valley(x):
    turn = torch.atan(x[1] / x[0]) / (2 * pi) + 0.5 * (x[0] < 0)
    return _squares(10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2])


def gulf(x):
    t = _counts(99) / 100
    y = 25 + (-50 * t.log()) ** (2 / 3)
    return _squares(exp(-((y - x[1]).abs() ** x[2]) / x[0]) - t)


def box(x):
    t = _counts(10) / 10
    return _squares(exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t)))


def powell_singular(x):
    a, b, c, d = x.view(-1, 4).T
    return _squares(a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2)


def wood(x):
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c
    return _squares(*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10))


def brown_dennis(x):
    t = _counts(20) / 5
    return _squares((x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2)


def biggs(x):
    t = _counts(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return _squares(x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y)


def watson(x):
    powers = (_counts(29) / 29)[:, None] ** (_counts(len(x)) - 1)
    slope = powers[:, :-1] @ (_counts(len(x) - 1) * x[1:])
    return _squares(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty_one(x):
    return _squares(sqrt(1e-5) * (x - 1), x @ x - 0.25)


def variably_dimensioned(x):
    total = _counts(len(x)) @ (x - 1)
    return _squares(x - 1, total, total**2)


def brown_almost_linear(x):
    return _squares(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def boundary_value(x):
    h, padded = 1 / (len(x) + 1), F.pad(x, (1, 1))
    return _squares(
        2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _counts(len(x)) + 1) ** 3 / 2
    )


def broyden_tridiagonal(x):
    padded = F.pad(x, (1, 1))
    return _squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def chebyshev_rosenbrock(x):
    """Nesterov's function: the valley oscillates like a Chebyshev polynomial."""
    return _squares((x[0] - 1) / 2, x[1:] - 2 * x[:-1] ** 2 + 1)


def sine_valley(x):
    return _squares(100 * (x[1] - sin(x[0])), x[0] / 2)


def rippled_bowl(x):
    return (x**2 + 0.015 * sin(10 * x) ** 2).sum()


def quartic(x):
    return (_counts(len(x)) * (x - 1) ** 4).sum()


def sixth_power(x):
    return (x.cumsum(0) - 1).square().sum() ** 3


def ring(x):
    return (x @ x - 1) ** 2


_GRID = _counts(20) / 21
PROBLEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1], 0),
    "Rosenbrock, 50 variables": (rosenbrock, [-1] * 50, 0),
    "Freudenstein-Roth": (freudenstein_roth, [0.5, -2], 48.98425368),
    "Powell badly scaled": (powell_badly_scaled, [0, 1], 0),
    "Brown badly scaled": (brown_badly_scaled, [1, 1], 0),
    "Beale": (beale, [1, 1], 0),
    "Jennrich-Sampson": (jennrich_sampson, [0.3, 0.4], 124.3621824),
    "helical valley": (helical_valley, [-1, 0, 0], 0),
    "Gulf": (gulf, [5, 2.5, 0.15], 0),
    "Box": (box, [0, 10, 20], 0),
    "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
    "Powell singular, 40 variables": (powell_singular, [3, -1, 0, 1] * 10, 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Brown-Dennis": (brown_dennis, [25, 5, -5, -1], 85822.20163),
    "Biggs": (biggs, [1, 2, 1, 1, 1, 1], 0),
    "Watson": (watson, [0] * 9, 1.39976e-6),
    "penalty I": (penalty_one, _counts(10).tolist(), 7.08765e-5),
    "variably dimensioned": (variably_dimensioned, (1 - _counts(10) / 10).tolist(), 0),
    "Brown almost linear": (brown_almost_linear, [0.5] * 10, 0),
    "boundary value": (boundary_value, (_GRID * (_GRID - 1)).tolist(), 0),
    "Broyden tridiagonal": (broyden_tridiagonal, [-1] * 20, 0),
    "Chebyshev-Rosenbrock": (chebyshev_rosenbrock, [-1] + [1] * 5, 0),
    "sine valley": (sine_valley, [3 * pi / 2, -1], 0),
    "rippled bowl": (rippled_bowl, [3, -2, 5, 1], 0),
    "quartic": (quartic, [-2] * 10, 0),
    "sixth power": (sixth_power, [2, -1, 3], 0),
    "ring, from its maximum": (ring, [0, 0, 0], 0),
}


def is_solved(value, least):
    """The published minima have six digits."""
    return value <= least + 1e-5 * abs(least) + 1e-12
