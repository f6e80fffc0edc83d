"""Fields, tables and an ODE, without any layer. Each builder gives (parameters, loss)."""

import functools

import torch
import torch.nn.functional as F
from sklearn.datasets import load_sample_image
from torch import nn


@functools.cache
def _photograph():
    """In grey, with 106 × 160 pixels."""
    pixels = torch.tensor(load_sample_image("china.jpg"), dtype=torch.float32).mean(2) / 255
    return F.avg_pool2d(pixels[None], 4)[0]


def inpainting():
    """A photograph from a twentieth of its pixels, under a smoothed total variation."""
    known = torch.rand(_photograph().shape) < 0.05
    image = nn.Parameter(torch.full(known.shape, 0.5))

    def loss():
        edges = sum((image.diff(dim=d).square() + 1e-2).sqrt().sum() for d in (0, 1))
        return (known * (image - _photograph())).square().sum() + 0.01 * edges

    return [image], loss


def registration():
    """A smooth displacement for each pixel, which takes a photograph to a warped copy."""
    source = F.avg_pool2d(_photograph()[None, None], 5, stride=1)
    grid = F.affine_grid(torch.eye(2, 3)[None], source.shape, align_corners=True)

    def warped(flow):
        places = grid + flow.movedim(0, -1)
        return F.grid_sample(source, places, padding_mode="border", align_corners=True)

    bumps = F.interpolate(0.03 * torch.randn(1, 2, 4, 5), source.shape[2:], mode="bicubic")[0]
    target, flow = warped(bumps), nn.Parameter(torch.zeros_like(bumps))

    def loss():
        roughness = sum(flow.diff(dim=d).square().sum() for d in (1, 2))
        return (warped(flow) - target).square().sum() + 100 * roughness

    return [flow], loss


def hanging_mesh():
    """A net of 80 × 80 knots and springs that sags under its weight, held along two edges."""
    steps = torch.arange(80.0)
    flat = F.pad(torch.stack(torch.meshgrid(steps, steps, indexing="ij")), (0, 0, 0, 0, 0, 1))
    moves = nn.Parameter(0.01 * torch.randn(3, 78, 80))

    def loss():
        knots = flat + F.pad(moves, (0, 0, 1, 1))
        lengths = (knots.diff(dim=d).square().sum(0).sqrt() for d in (1, 2))
        return sum((length - 0.95).square().sum() for length in lengths) + 1e-3 * knots[2].sum()

    return [moves], loss


def log_intensities():
    """Photon counts behind a blur. A pixel's curvature goes with its brightness."""
    blur = functools.partial(F.avg_pool2d, kernel_size=3, stride=1)
    counts = torch.poisson(blur((6 * _photograph()[None]).exp()))
    logs = nn.Parameter(torch.full_like(_photograph()[None], 3.0))

    def loss():
        misfit = F.poisson_nll_loss(blur(logs.exp()), counts, log_input=False, full=True)
        return misfit + sum(logs.diff(dim=d).square().mean() for d in (1, 2))

    return [logs], loss


def baseline():
    """A stiff curve through a long, noisy signal with spikes."""
    t = torch.linspace(0, 6, 20_011)
    signal = t.sin() * t + torch.randn_like(t) / 5 + 5 * (torch.rand_like(t) < 0.02)
    curve = nn.Parameter(torch.zeros_like(t))
    return [
        curve
    ], lambda: (1 + (curve - signal) ** 2).sqrt().sum() + 3e3 * (curve.diff() ** 2).sum()


def potential():
    """A screened potential around a few charges, in three dimensions."""
    charges = torch.randn(40, 36, 44) * (torch.rand(40, 36, 44) < 0.002)
    u = nn.Parameter(torch.zeros_like(charges))

    def loss():
        energy = sum(u.diff(dim=d).square().sum() for d in range(3)) / 2
        return energy + (1e-3 * u.cosh() - charges * u).sum()

    return [u], loss


def crossed_effects():
    """Pass or fail for pupils in schools on questions, some of each far commoner than others."""
    sizes = 3000, 200, 400
    picks = [(size * torch.rand(60_000) ** 3).long() for size in sizes]
    passed = sum(torch.randn(size)[pick] for size, pick in zip(sizes, picks)).sigmoid().bernoulli()
    tables = [nn.Parameter(torch.zeros(size)) for size in sizes]

    def loss():
        logits = sum(table[pick] for table, pick in zip(tables, picks))
        misfit = F.binary_cross_entropy_with_logits(logits, passed, reduction="sum")
        return misfit + sum(table.square().sum() for table in tables) / 2

    return tables, loss


def three_way():
    """A noisy tensor of rank 5, whose factors are much alike."""
    compose = functools.partial(torch.einsum, "ak,bk,ck->abc")
    truth = [0.5 + torch.rand(size, 5) for size in (70, 50, 40)]
    seen = compose(*truth) + torch.randn(70, 50, 40) / 50
    factors = [nn.Parameter(torch.rand_like(factor)) for factor in truth]
    return factors, lambda: F.huber_loss(compose(*factors), seen, reduction="sum").log()


def oscillator():
    """Three constants of Duffing's equation, through 80 steps of the midpoint rule."""

    def positions(constants):
        def rate(state):
            force = constants[0] * state[1] + constants[1] * state[0] + constants[2] * state[0] ** 3
            return torch.stack([state[1], -force])

        states = [torch.tensor([1.5, 0.0])]
        for _ in range(80):
            states.append(states[-1] + 0.1 * rate(states[-1] + 0.05 * rate(states[-1])))
        return torch.stack(states)[:, 0]

    seen = positions(torch.tensor([0.3, 1.0, 0.6])) + torch.randn(81) / 30
    constants = nn.Parameter(torch.tensor([0.5, 1.4, 0.3]))
    return [constants], lambda: F.mse_loss(positions(constants), seen)


FIELDS = inpainting, registration, hanging_mesh, log_intensities, baseline, potential
MODELS = (*FIELDS, crossed_effects, three_way, oscillator)
