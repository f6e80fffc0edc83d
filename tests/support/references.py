"""The papers' schemes in dense NumPy, sharing no code and no algorithm with the package."""

import math

import numpy as np
import torch
from helpers import flat, variable
from scipy.special import expit

norm = np.linalg.norm


def unconstrained(z, step):
    return z


def solve_inequality(operator, y, prox=unconstrained):
    """The y with operator(y) + ∂ψ(y) ∋ 0, by extragradient steps with backtracking."""
    step = 1.0
    for _ in range(20_000):
        value = operator(y)
        ahead = prox(y - step * value, step)
        if norm(ahead - y) <= 1e-14 * step * (1 + norm(value)) + 2e-16 * norm(y):
            return ahead
        value_ahead = operator(ahead)
        if step * norm(value_ahead - value) > 0.7 * norm(ahead - y):
            step /= 2
        else:
            y, step = prox(y - step * value_ahead, step), step * 1.05
    raise AssertionError("the reference did not converge")


def cubic_step(g, J, x, M, prox):
    """Nesterov 2006 (3.5)."""
    value, slope = g(x), J(x)
    return solve_inequality(
        lambda y: value + slope @ (y - x) + M / 2 * norm(y - x) * (y - x), x, prox
    )


def support_point(x0, s, beta, weight, prox):
    """π_β(s), with ψ counted `weight` times."""
    return solve_inequality(lambda y: (beta * norm(y - x0) * (y - x0) - s) / weight, x0, prox)


def accelerated_cubic(g, G, x0, L, count, prox=unconstrained):
    """Nesterov 2006 (4.12)."""
    points, s = [cubic_step(g, G, x0, 5 * L, prox)], 0
    for k in range(1, count):
        s = s - k * (k + 1) / 2 * g(points[-1])
        v = support_point(x0, s, 27 * L, k * (k + 1) * (k + 2) / 6, prox)
        points.append(cubic_step(g, G, (k * points[-1] + 3 * v) / (k + 3), 5 * L, prox))
    return points


def contracting_proximal(g, x0, L, count, prox=unconstrained):
    """Doikov and Nesterov 2023 (46), with δ = 0."""

    def phi_slope(v):
        return 2 * norm(v - x0) * (v - x0)

    def next_v(x, v, b, B):
        return solve_inequality(
            lambda u: g((b * u + B * x) / (B + b)) + (phi_slope(u) - phi_slope(v)) / b, v, prox
        )

    points, x, v, B = [], x0, x0, 0
    for k in range(1, count + 1):
        b = k * k / (9 * L)
        v = next_v(x, v, b, B)
        x, B = (b * v + B * x) / (B + b), B + b
        points.append(x)
    return points


def dual_newton(g, J, x0, L, count, prox=unconstrained):
    """Nesterov 2006 (5.5)."""
    points = [cubic_step(g, J, x0, 5 * L, prox)]
    s = -g(points[0])
    for k in range(1, count):
        s = s - g(points[-1])
        points.append(cubic_step(g, J, support_point(x0, s, 6 * L, k + 1, prox), 5 * L, prox))
    return points


def local_norm(problem, x, u):
    return math.sqrt(u @ np.linalg.solve(problem.G(x), u))


def damped_newton(problem, M, adaptive):
    """Dvurechensky and Nesterov 2018 (2.12) and (4.2), until ν ≤ 1/(2M)."""
    points, x, tau = [], problem.start, 1.0
    while (nu := local_norm(problem, x, problem.g(x))) > 1 / (2 * M):
        direction = np.linalg.solve(problem.G(x), problem.g(x)) / (1 + M * nu)
        tau *= 2 if adaptive else 1
        while adaptive:
            r = tau * nu / (1 + M * nu)
            gain = r * nu + (M * r + math.log(1 - M * r)) / M**2 if M * r < 1 else None
            if gain is not None and problem.f(x - tau * direction) <= problem.f(x) - gain:
                break
            tau /= 2
        x = x - tau * direction
        points.append(x)
    return points


def path_following(problem, M, adaptive):
    """Dvurechensky and Nesterov 2018 (3.5) and (4.1), until ν ≤ 1/(2M). Returns the t too."""
    points, ts, x, t, gamma = [], [], problem.start, 1.0, 0.1125
    c = problem.g(x)
    while local_norm(problem, x, problem.g(x)) > 1 / (2 * M):
        gamma *= 2 if adaptive else 1
        while True:
            new_t = max(0.0, t - gamma / (M * local_norm(problem, x, c)))
            new = x - np.linalg.solve(problem.G(x), problem.g(x) - new_t * c)
            if not adaptive or local_norm(problem, new, problem.g(new) - new_t * c) <= 0.026 / M:
                break
            gamma /= 2
        x, t = new, new_t
        points.append(x)
        ts.append(t)
    return points, ts


class Logistic:
    """mean log(1 + exp(aᵢᵀx)) + (μ/2)‖x‖², with its constants and derivatives by hand."""

    def __init__(self, mu):
        self.A, self.mu = np.random.default_rng(3).normal(size=(30, 4)), mu
        self.L = np.mean(norm(self.A, axis=1) ** 3) / (6 * math.sqrt(3))
        self.M = norm(self.A, axis=1).max() / (2 * math.sqrt(mu))
        self.start = np.array([2.0, -1.5, 0.5, 3.0])

    def f(self, x):
        return np.logaddexp(0, self.A @ x).mean() + self.mu / 2 * x @ x

    def g(self, x):
        return self.A.T @ expit(self.A @ x) / len(self.A) + self.mu * x

    def G(self, x):
        p = expit(self.A @ x)
        return self.A.T * (p * (1 - p)) @ self.A / len(self.A) + self.mu * np.eye(len(x))

    def loss(self, x):
        return (torch.tensor(self.A) @ x).exp().log1p().mean() + self.mu / 2 * x @ x


def iterates(method, problem, count, **options):
    """What the package makes of the same problem."""
    x = variable(problem.start)
    optimizer, points = method([x], **options), []
    for _ in range(count):
        optimizer.step(lambda: problem.loss(x))
        points.append(flat([x]).numpy())
    return points
