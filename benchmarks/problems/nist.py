"""NIST's Statistical Reference Datasets for nonlinear regression."""

import re
from math import pi
from pathlib import Path

import numpy as np
import torch
from torch import atan, cos, exp, sin


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _exponentials(b, x):
    return (b[0::2, None] * exp(-b[1::2, None] * x)).sum(0)


def _peaks(b, x):
    bells = b[2::3, None] * exp(-(((x - b[3::3, None]) / b[4::3, None]) ** 2))
    return b[0] * exp(-b[1] * x) + bells.sum(0)


def _rational(b, x):
    degree = len(b) // 2
    powers = x ** torch.arange(degree + 1)[:, None]
    return b[: degree + 1] @ powers / (1 + b[degree + 1 :] @ powers[1:])


def _enso(b, x):
    angles = 2 * pi * x / torch.stack([b.new_tensor(12), b[3], b[6]])[:, None]
    return b[0] + b[1::3] @ cos(angles) + b[2::3] @ sin(angles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _exponentials,
    "Lanczos2": _exponentials,
    "Lanczos3": _exponentials,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


def load(name, folder):
    """The residuals as a function of the parameters, two starts, and the certified values."""
    path = Path(folder) / "nist" / f"{name}.dat"
    rows = re.findall(r"^\s*b\d+\s*=\s+(\S+)\s+(\S+)\s+(\S+)\s+\S+\s*$", path.read_text(), re.M)
    *starts, certified = torch.tensor(np.array(rows, dtype=float).T)
    data = torch.tensor(np.loadtxt(path, skiprows=60).T)
    y, x = (data[0].log() if name == "Nelson" else data[0]), data[1:].squeeze(0)
    return (lambda b: MODELS[name](b, x) - y), starts, certified


def is_certified(b, certified):
    return bool(((b - certified).abs() <= 1e-4 * certified.abs()).all())
