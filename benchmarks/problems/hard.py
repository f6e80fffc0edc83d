"""Small problems that oscillate, follow long curved valleys, have singular minima, or have bounds.

The names in capitals are CUTEst's (Gould, Orban and Toint 2015), and so are the starts. Each
problem is (loss, start, least value), and with bounds also (lower, upper).
"""

from math import inf, pi, sqrt

import torch
from torch import cos, exp, log, sin

from problems import classic


def humps(x, density=20):
    ripples = sin(density * x) ** 2
    return (ripples[:-1] * ripples[1:] + 0.05 * (x[:-1] ** 2 + x[1:] ** 2)).sum()


def hairy(x):
    a, b = x
    cups = (0.01 + (a - b) ** 2).sqrt() + (0.01 + a**2).sqrt()
    return 30 * sin(7 * a) ** 2 * cos(7 * b) ** 2 + 100 * cups


def cosine(x):
    return cos(x[:-1] ** 2 - x[1:] / 2).sum()


def oscillating_path(x):
    return (x[0] - 1) ** 2 / 4 + 500 * (x[1:] - 2 * x[:-1] ** 2 + 1).square().sum()


def extended_rosenbrock(x):
    return (x[0] - 1) ** 2 + 100 * (x[1:] - x[:-1] ** 2).square().sum()


def maratos(x):
    return x[0] + 1e6 * (x @ x - 1) ** 2


def snail(x):
    r, angle = x.norm(), torch.atan2(x[1], x[0])
    return r**2 / (1 + r**2) * (1 + 1.5 * r - 0.5 * r * cos(r - angle))


def cube(x):
    return (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 3) ** 2


def cliff(x):
    return (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + exp(20 * (x[0] - x[1]))


def hatfield_fl(x):
    powers = x[2].expand(3).cumprod(0)
    return (x[0] + x[1] * powers - x.new_tensor([0.032, 0.056, 0.099])).square().sum()


def powell_square(x):
    return x[0] ** 4 + (10 * x[0] / (x[0] + 0.1) + 2 * x[1] ** 2) ** 2


def power_sum(x):
    def sums(values):
        return values.expand(4, 4).cumprod(0).sum(1)

    return (sums(x) - sums(x.new_tensor([1, 2, 3, 2]))).square().sum()


def sisser(x):
    return 3 * x[0] ** 4 + 2 * (x[0] * x[1]) ** 2 + 3 * x[1] ** 4


def nondiagonal_quartic(x):
    return ((x[:-2] + x[1:-1] + x[-1]) ** 4).sum() + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2


def stretched_valley(x):
    squares = x[:-1] ** 2 + x[1:] ** 2
    return (squares**0.25 * (sin(50 * squares**0.1) + 1) ** 2).sum()


def hole(x):
    return 100 * (sin(x[0]) - x[1]) ** 2 + x[0]


def log_rosenbrock(x):
    return log(1 + 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def hatfield_a(x):
    return (x[0] - 1) ** 2 + (x[:-1] - x[1:].sqrt()).square().sum()


def hs3(x):
    return x[1] + 1e-5 * (x[1] - x[0]) ** 2


def hs5(x):
    return sin(x.sum()) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def hs110(x):
    return (log(x - 2) ** 2 + log(10 - x) ** 2).sum() - x.prod() ** 0.2


def camel(x):
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


PROBLEMS = {
    "HUMPS": (humps, [-506, -506.2], 0),
    "GENHUMPS": (humps, [-506] + [-506.2] * 9, 0),
    "HAIRY": (hairy, [-5, -7], 20),
    "LOGHAIRY": (lambda x: log(1 + hairy(x) / 100), [-500, -700], 0.1823216),
    "COSINE": (cosine, torch.exp(-torch.arange(1, 11) / 9).tolist(), -9),
    "OSCIPATH": (oscillating_path, [-1] + [1] * 4, 0),
    "EXTROSNB": (extended_rosenbrock, [-1] * 10, 0),
    "MARATOSB": (maratos, [1.1, 0.1], -1),
    "SNAIL": (snail, [10, 10], 0),
    "CUBE": (cube, [-1.2, 1], 0),
    "CLIFF": (cliff, [0, -1], 0.1997866),
    "HATFLDFL": (hatfield_fl, [1.2, -1.2, 0.98], 0),
    "POWELLSQLS": (powell_square, [3, 1], 0),
    "power sums": (power_sum, [2, 2.1, 1.9, 2.2], 0),
    "SISSER": (sisser, [1, 0.1], 0),
    "NONDQUAR": (nondiagonal_quartic, [1, -1] * 20, 0),
    "STRTCHDV": (stretched_valley, [1] + [-1] * 9, 0),
}
BOUNDED = {
    "HS1": (classic.rosenbrock, [-2, 1], 0, [-inf, -1.5], inf),
    "HS2": (classic.rosenbrock, [-2, 1.5], 4.941229, [-inf, 1.5], inf),
    "HS3": (hs3, [10, 1], 0, [-inf, 0], inf),
    "HS5": (hs5, [0, 0], -sqrt(3) / 2 - pi / 3, [-1.5, -3], [4, 3]),
    "HS25": (classic.gulf, [100, 12.5, 3], 0, [0.1, 0, 0], [100, 25.6, 5]),
    "HS38": (classic.wood, [-3, -1, -3, -1], 0, -10, 10),
    "HS45": (lambda x: 2 - x.prod() / 120, [1, 2, 2, 2, 2], 1, 0, [1, 2, 3, 4, 5]),
    "HS110": (hs110, [9] * 10, -45.77847, 2.001, 9.999),
    "MDHOLE": (hole, [10, 1], 0, [0, -inf], inf),
    "LOGROS": (log_rosenbrock, [0, 1], 0, 0, inf),
    "HATFLDA": (hatfield_a, [0.1] * 4, 0, 1e-7, inf),
    "HATFLDB": (hatfield_a, [0.1] * 4, 5.572809e-3, 1e-7, [inf, 0.8, inf, inf]),
    "CAMEL6": (camel, [1.1, 1.1], -1.031628, [-3, -1.5], [3, 1.5]),
    "Powell badly scaled, x ≥ 0": (classic.powell_badly_scaled, [0, 1], 0, 0, inf),
    "Brown badly scaled, x ≥ 0": (classic.brown_badly_scaled, [1, 1], 0, 0, inf),
    "Powell singular, x ≥ 0": (classic.powell_singular, [3, 0, 0, 1], 0, 0, inf),
    "Chebyshev-Rosenbrock, in a box": (classic.chebyshev_rosenbrock, [-1] + [1] * 5, 0, -1, 1),
}
