"""Penalties and constraints: the ψ of F = f + ψ."""

from .catalogue import check_prox, describe_prox, restore_prox
from .custom import Prox
from .penalty import Penalty
from .sets import Ball, Box, Simplex
from .sparsity import L1, GroupL1

__all__ = [
    "L1",
    "Ball",
    "Box",
    "GroupL1",
    "Penalty",
    "Prox",
    "Simplex",
    "check_prox",
    "describe_prox",
    "restore_prox",
]
