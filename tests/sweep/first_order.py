"""An upper bound on a convex objective's least value, from methods that share no code with ours."""

import numpy as np
import torch
from scipy import optimize

_ITERATIONS = 300


def _named(prox):
    """`prox` is a name and a size, or None. The user's own prox stands for a built-in one."""
    return (prox[0].removeprefix("own "), prox[1]) if prox else (None, 0)


def penalty(prox, x):
    kind, size = _named(prox)
    if kind in ("L1", "GroupL1"):
        return size * float((x.abs() if kind == "L1" else x.norm(dim=0)).sum())
    return 0.0


def proximal_point(prox, x, step):
    kind, size = _named(prox)
    if kind in ("L1", "GroupL1"):
        lengths = x.abs() if kind == "L1" else x.norm(dim=0)
        return x * (1 - step * size / lengths.clamp_min(1e-300)).clamp_min(0)
    if kind == "Simplex":
        ordered = x.flatten().sort(descending=True).values
        return (x - ((ordered.cumsum(0) - 1) / torch.arange(1, x.numel() + 1)).max()).clamp_min(0)
    if kind == "Ball":
        return x * min(1.0, size / (float(x.norm()) or 1.0))
    return x.clamp(-size, size) if kind == "Box" else x


def least_value(smooth, start, prox):
    """Of smooth(*tensors) + the penalty, which is on the first tensor."""
    sizes = [tensor.numel() for tensor in start]

    def tensors(u):
        return [part.view_as(like) for part, like in zip(u.split(sizes), start)]

    def evaluate(u):
        u = torch.as_tensor(u).clone().requires_grad_()
        value = smooth(*tensors(u))
        return value.item(), torch.autograd.grad(value, u)[0]

    def shrunk(u, step):
        return torch.cat([proximal_point(prox, tensors(u)[0], step).flatten(), u[sizes[0] :]])

    u = torch.cat([tensor.flatten() for tensor in start])
    if prox is None:
        options = {"ftol": 0, "gtol": 1e-12, "maxiter": _ITERATIONS, "maxls": 50}
        with np.errstate(all="ignore"):
            found = optimize.minimize(evaluate, u, jac=True, method="L-BFGS-B", options=options)
        return min(evaluate(found.x)[0], evaluate(u)[0], key=lambda v: np.nan_to_num(v, nan=np.inf))
    # FISTA, with backtracking and restarts.
    u = ahead = shrunk(u, 0.0)
    step, count, least = 1.0, 0, np.inf
    for _ in range(_ITERATIONS):
        value, gradient = evaluate(ahead)
        for _ in range(200):
            move = (new := shrunk(ahead - step * gradient, step)) - ahead
            reached = smooth(*tensors(new)).item()
            if reached <= value + gradient @ move + move @ move / (2 * step) + 1e-14 * abs(value):
                break
            step /= 2
        least = min(least, reached + penalty(prox, tensors(new)[0]))
        if move.abs().max() <= 1e-11 * step:
            break
        count = 0 if move @ (new - u) < 0 else count + 1
        u, ahead, step = new, new + count / (count + 3) * (new - u), 1.2 * step
    return least
