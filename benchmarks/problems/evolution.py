"""Burgers, Allen-Cahn and Korteweg-de Vries on −1 ≤ x ≤ 1 and 0 ≤ t ≤ 1, as papers pose them."""

import functools
import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch.func import functional_call, grad, vmap

from .equations import Equation, partials, perceptron

PI, VISCOSITY = math.pi, 0.01 / math.pi
PLACES, TIMES = np.arange(256) / 128 - 1, np.linspace(0, 1, 41)


def periodic_solution(start, rate, modes):
    """On the grid, for uₜ = rate(u, d), where d(u, n) is the nth derivative by x."""
    waves = 1j * PI * np.arange(modes // 2 + 1)

    def slope(_, u):
        return rate(u, lambda v, order: np.fft.irfft(waves**order * np.fft.rfft(v)))

    first = start(torch.arange(modes, dtype=torch.float64) * 2 / modes - 1).numpy()
    with np.errstate(all="ignore"):  # a step that is too long overflows, and is taken again
        solved = solve_ivp(slope, TIMES[[0, -1]], first, "DOP853", TIMES, rtol=1e-10, atol=1e-10)
    return solved.y[:: modes // len(PLACES)]


@functools.cache
def burgers_solution():
    """The Cole-Hopf integrals, by the trapezoid rule."""
    x, s = (torch.tensor(each) for each in (PLACES[:, None], np.linspace(-13, 13, 2601)))
    columns = []
    for t in TIMES:
        angle = PI * (x - math.sqrt(4 * VISCOSITY * t) * s)
        weights = (-s * s - angle.cos() / (2 * PI * VISCOSITY)).softmax(1)
        columns.append(-(weights * angle.sin()).sum(1))
    return torch.stack(columns, 1).numpy()


def bumps(x):
    return x * x * (PI * x).cos()


@functools.cache
def allen_cahn_solution():
    return periodic_solution(bumps, lambda u, d: 1e-4 * d(u, 2) + 5 * u - 5 * u * u * u, 4096)


def cosine(x):
    return (PI * x).cos()


@functools.cache
def solitons():
    return periodic_solution(cosine, lambda u, d: -d(u * u / 2, 1) - 0.022**2 * d(u, 3), 256)


def quasi_random(count):
    """Sobol's points, which leave smaller gaps than random ones."""
    seed = int(torch.randint(2**30, ()))
    x, t = torch.quasirandom.SobolEngine(2, True, seed).draw(count).unbind(1)
    return (2 * x - 1).to(torch.get_default_dtype()), t.to(torch.get_default_dtype())


def initial_points(count):
    return torch.stack([torch.linspace(-1, 1, count), torch.zeros(count)], 1)


def on_a_circle(z):
    x, t = z.unbind(-1)
    return torch.stack([(PI * x).cos(), (PI * x).sin(), t], -1)


def evolution(net, features, law, order, inside, known, values, weight, solution):
    """The residual is law(uₜ, u, uₓ, …), with `order` derivatives by x."""
    grid = torch.cartesian_prod(torch.tensor(PLACES), torch.tensor(TIMES)).to(inside)
    truth, named = torch.tensor(solution).flatten(), dict(net.named_parameters())

    def loss():
        u = net(features(z := inside.detach().requires_grad_()))[:, 0]
        u_x, u_t = partials(u, z)
        by_x = [u, u_x]
        while len(by_x) <= order:
            by_x.append(partials(by_x[-1], z)[0])
        misfit = net(features(known))[:, 0] - values
        return law(u_t, *by_x).square().mean() + weight * misfit.square().mean()

    def error():
        return float((net(features(grid))[:, 0].detach() - truth).norm() / truth.norm())

    def u(weights, x, t):
        return functional_call(net, weights, features(torch.stack([x, t])))[0]

    def at_a_point(weights, z):
        by_x = [u]
        while len(by_x) <= order:
            by_x.append(grad(by_x[-1], 1))
        residual = law(grad(u, 2)(weights, *z), *(each(weights, *z) for each in by_x))
        return residual / len(inside) ** 0.5

    def at_the_edge(weights, z, value):
        return (u(weights, *z) - value) * (weight / len(known)) ** 0.5

    def linearize():
        weights, rows, residuals = {name: p.detach() for name, p in named.items()}, [], []
        for function, data in (at_a_point, [inside]), (at_the_edge, [known, values]):
            both = torch.func.grad_and_value(function)
            parts, residual = vmap(both, (None, *[0] * len(data)), chunk_size=1000)(weights, *data)
            rows.append(torch.cat([part.flatten(1) for part in parts.values()], 1))
            residuals.append(residual)
        return torch.cat(rows), torch.cat(residuals)

    return Equation([*named.values()], loss, error, linearize)


def burgers(count=8000):
    """uₜ + uuₓ = νuₓₓ. A third of the points lie near the shock, which forms at x = 0."""
    x, t = quasi_random(count)
    x[: count // 3] *= 0.04
    times = torch.linspace(0, 1, count // 64)
    known = torch.cat(
        [initial_points(count // 32), torch.cartesian_prod(torch.tensor([-1.0, 1]), times)]
    )

    def law(u_t, u, u_x, u_xx):
        return u_t + u * u_x - VISCOSITY * u_xx

    values, net = -(PI * known[:, 0]).sin(), perceptron(2, 20, 20, 20, 20, 1)
    inside = torch.stack([x, t], 1)
    return evolution(net, lambda z: z, law, 2, inside, known, values, 1, burgers_solution())


def allen_cahn(count=6000):
    """uₜ = 10⁻⁴uₓₓ + 5u − 5u³. The start has a kink at x = ±1, where a tenth of the points lie."""
    x, t = quasi_random(count)
    x[: count // 10], t[: count // 10] = 1 + 0.02 * x[: count // 10], t[: count // 10] ** 2

    def law(u_t, u, _, u_xx):
        return u_t - 1e-4 * u_xx - 5 * u + 5 * u**3

    known, net = initial_points(count // 6), perceptron(3, 32, 32, 32, 32, 1)
    inside, values = torch.stack([x, t], 1), bumps(known[:, 0])
    return evolution(net, on_a_circle, law, 2, inside, known, values, 100, allen_cahn_solution())


def korteweg_de_vries(count=4000):
    """uₜ + uuₓ + 0.022²uₓₓₓ = 0, in which a cosine breaks up into solitons."""

    def law(u_t, u, u_x, _, u_xxx):
        return u_t + u * u_x + 0.022**2 * u_xxx

    known, net = initial_points(count // 16), perceptron(3, 32, 32, 32, 32, 1)
    inside, values = torch.stack(quasi_random(count), 1), cosine(known[:, 0])
    return evolution(net, on_a_circle, law, 3, inside, known, values, 100, solitons())


STANDARD = [burgers, allen_cahn, korteweg_de_vries]
