"""Each prox beside a statement of its optimality condition that shares no code with it."""

import torch

from torch_regnewton import L1, Ball, Box, GroupL1, Simplex

KINDS = ["l1", "group", "box", "ball", "simplex"]
SETS = KINDS[2:]


class Own:
    """Hides a built-in prox behind the public protocol."""

    def __init__(self, hidden):
        self.value, self.prox = hidden.value, hidden.prox


def make(kind, size=0.3):
    built_in = {
        "l1": L1(size),
        "group": GroupL1(size, dim=0),
        "box": Box(-size, 2 * size),
        "ball": Ball(size),
        "simplex": Simplex(),
    }[kind.removeprefix("own ")]
    return Own(built_in) if kind.startswith("own ") else built_in


def is_feasible(kind, x, size=0.3):
    slack = 16 * torch.finfo(x.dtype).eps
    x = x.detach().double()
    match kind.removeprefix("own "):
        case "box":
            return -size <= x.min() and x.max() <= 2 * size
        case "ball":
            return x.norm() <= size * (1 + slack)
        case "simplex":
            return x.min() >= 0 and abs(x.sum() - 1) <= slack
    return True


def violation(kind, x, gradient, size=0.3):
    """Zero exactly when −gradient ∈ ∂ψ(x), by Fenchel's ψ(x) + ψ*(−gradient) = −gradientᵀx."""
    assert is_feasible(kind, x, size)
    x, pull = x.detach(), -gradient
    work = (pull * x).sum()
    match kind.removeprefix("own "):
        case "l1":
            gaps = size * x.abs().sum() - work, pull.abs().max() - size
        case "group":
            gaps = size * x.norm(dim=0).sum() - work, pull.norm(dim=0).max() - size
        case "box":
            gaps = (torch.maximum(-size * pull, 2 * size * pull).sum() - work,)
        case "ball":
            gaps = (size * pull.norm() - work,)
        case "simplex":
            gaps = (pull.max() - work,)
    return float(max(abs(gaps[0]), *gaps))
