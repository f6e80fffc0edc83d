"""Differential equations with known solutions, as physics-informed networks.

Each is written in another of the usual styles. A builder uses torch's default dtype.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn
from torch.func import hessian, jacrev, vmap

PI = math.pi


class Equation(NamedTuple):
    parameters: list
    loss: Callable
    error: Callable
    """Relative, on points that the loss does not use; or of the unknown coefficients."""
    linearize: Callable | None = None
    """J and the residuals, for a solver that needs to be given them."""


def perceptron(*widths):
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.Tanh()]
        nn.init.xavier_uniform_(layers[-2].weight)
    return nn.Sequential(*layers[:-1])


def square(count):
    return torch.rand(count, 2)


def sides(count, *which):
    """Points on sides of the unit square, each given as (axis, value)."""
    parts = [square(count).index_fill(1, torch.tensor(axis), value) for axis, value in which]
    return torch.cat(parts)


ALL_SIDES = (0, 0), (0, 1), (1, 0), (1, 1)
PARABOLIC = ALL_SIDES[:3]  # the second coordinate is time


def partials(values, points):
    """By each coordinate."""
    (slopes,) = torch.autograd.grad(values, points, torch.ones_like(values), create_graph=True)
    return slopes.unbind(1)


def laplacian(values, points):
    return sum(partials(slope, points)[axis] for axis, slope in enumerate(partials(values, points)))


def distance(model, solution):
    unseen = square(5000)
    truth = solution(unseen)
    return lambda: float(torch.dist(model(unseen).detach().view_as(truth), truth) / truth.norm())


def poisson(widths=(32, 32), count=1000):
    """−Δu = f for a solution with two scales. Each term has a pass of its own, and a weight."""

    def solution(z):
        return (PI * z).sin().prod(1) + 0.2 * (4 * PI * z[:, 0]).sin() * (3 * PI * z[:, 1]).cos()

    net, inside, edge = perceptron(2, *widths, 1), square(count), sides(count // 16, *ALL_SIDES)
    source = laplacian(solution(inside.requires_grad_()), inside).detach()

    def model(z):
        return net(2 * z - 1)[:, 0]

    def loss():
        z = inside.detach().requires_grad_()
        interior = F.mse_loss(laplacian(model(z), z), source)
        return interior + 1000 * F.mse_loss(model(edge), solution(edge))

    return Equation([*net.parameters()], loss, distance(model, solution))


def travelling_shock():
    """Of Burgers's equation uₜ + uuₓ = νuₓₓ. One pass serves all points, and is then sliced."""
    viscosity, speed = 0.01, 0.4

    def solution(z):
        return speed - (0.5 * (z[:, 0] - 0.3 - speed * z[:, 1]) / viscosity).tanh()

    net, edge = perceptron(2, 20, 20, 20, 1), sides(150, *PARABOLIC)
    points = torch.cat([square(2000), edge])

    def loss():
        z = points.clone().requires_grad_()
        u = net(z)[:, 0]
        u_x, u_t = partials(u, z)
        residual = u_t + u * u_x - viscosity * partials(u_x, z)[0]
        return residual[:2000].pow(2).mean() + (u[2000:] - solution(edge)).pow(2).mean()

    return Equation([*net.parameters()], loss, distance(net, solution))


def kovasznay():
    """A system: steady Navier-Stokes flow behind a grid, at Reynolds number 40."""
    viscosity = 1 / 40
    decay = 0.5 / viscosity - math.sqrt(0.25 / viscosity**2 + 4 * PI**2)

    def solution(z):
        wake, angle = (decay * z[:, 0]).exp(), 2 * PI * z[:, 1]
        velocity = 1 - wake * angle.cos(), decay / (2 * PI) * wake * angle.sin()
        return torch.stack([*velocity, (1 - wake**2) / 2], dim=1)

    net, inside, edge = perceptron(2, 28, 28, 3), square(600), sides(40, *ALL_SIDES)

    def loss():
        z = inside.clone().requires_grad_()
        u, v, p = net(z).unbind(1)
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = (partials(each, z) for each in (u, v, p))
        residuals = [
            u * u_x + v * u_y + p_x - viscosity * (partials(u_x, z)[0] + partials(u_y, z)[1]),
            u * v_x + v * v_y + p_y - viscosity * (partials(v_x, z)[0] + partials(v_y, z)[1]),
            u_x + v_y,
        ]
        return torch.stack(residuals, 1).square().mean() + F.mse_loss(net(edge), solution(edge))

    return Equation([*net.parameters()], loss, distance(net, solution))


def advection():
    """uₜ + cuₓ = νuₓₓ on a ring, by torch.func. Periodic terms tie two points together."""
    speed, viscosity = 2.0, 0.02

    def solution(z):
        phase, fading = 2 * PI * (z[:, 0] - speed * z[:, 1]), -4 * PI**2 * viscosity * z[:, 1]
        return fading.exp() * phase.sin()

    net, inside, start = perceptron(2, 24, 24, 24, 1), square(1000), sides(100, (1, 0))
    left = sides(100, (0, 0))
    right = left + torch.tensor([1, 0])

    def u(z):
        return net(2 * z - 1)[..., 0]

    def residual(z):
        u_x, u_t = jacrev(u)(z)
        return u_t + speed * u_x - viscosity * hessian(u)(z)[0, 0]

    def loss():
        slopes = vmap(jacrev(u))
        periodic = F.mse_loss(u(left), u(right)) + F.mse_loss(slopes(left), slopes(right)) / 40
        initial = F.mse_loss(u(start), solution(start))
        return vmap(residual)(inside).square().mean() / 40 + periodic + initial

    return Equation([*net.parameters()], loss, distance(u, solution))


def wave():
    """uₜₜ = 4uₓₓ, with Fourier features, and an output transform that meets every condition."""

    def solution(z):
        x, t = PI * z[:, 0], 2 * PI * z[:, 1]
        return x.sin() * t.cos() + 0.5 * (2 * x).sin() * (2 * t).cos()

    net, frequencies, inside = perceptron(32, 24, 24, 1), 3 * torch.randn(2, 16), square(1200)

    def model(z):
        angles, (x, t) = z @ frequencies, z.unbind(1)
        free = net(torch.cat([angles.sin(), angles.cos()], dim=1))[:, 0]
        return (
            solution(z * torch.tensor([1, 0])) + 100 * x * (1 - x) * t**2 / (1 + 10 * t**2) * free
        )

    def loss():
        z = inside.clone().requires_grad_()
        u_x, u_t = partials(model(z), z)
        return (partials(u_t, z)[1] - 4 * partials(u_x, z)[0]).square().mean()

    return Equation([*net.parameters()], loss, distance(model, solution))


def fisher():
    """Inverse: find D and r in uₜ = Duₓₓ + ru(1 − u) from 200 values of a travelling front."""
    truth = torch.tensor([0.01, 6.0])

    def solution(z):
        diffusion, growth = truth.tolist()
        front = math.sqrt(growth / 6 / diffusion) * (z[:, 0] - 0.2) - 5 * growth / 6 * z[:, 1]
        return (1 + front.exp()) ** -2

    net, inside, seen = perceptron(2, 24, 24, 1), square(600), square(200)
    log_diffusion, growth = nn.Parameter(torch.tensor(-3.0)), nn.Parameter(torch.tensor(1.0))

    def loss():
        z = inside.clone().requires_grad_()
        u = net(z)[:, 0]
        u_x, u_t = partials(u, z)
        residual = u_t - log_diffusion.exp() * partials(u_x, z)[0] - growth * u * (1 - u)
        return residual.square().mean() + 10 * F.mse_loss(net(seen)[:, 0], solution(seen))

    def error():
        return float((torch.stack([log_diffusion.exp(), growth]).detach() / truth - 1).abs().max())

    return Equation([*net.parameters(), log_diffusion, growth], loss, error)


def poisson_10000():
    """With 5,000 residuals, as the next one has."""
    return poisson((70, 70, 70), 4000)


def poisson_50000():
    return poisson((128, 128, 128, 128), 4000)


EQUATIONS = [poisson, travelling_shock, kovasznay, advection, wave, fisher]
LARGE = [poisson_10000, poisson_50000]
