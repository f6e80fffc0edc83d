"""Small problems, and the few lines of training loop that most tests need."""

import io

import torch
import torch.nn.functional as F
from torch import nn

from torch_regnewton.curvature.base import Request
from torch_regnewton.curvature.choice import Curvatures, CurvatureState
from torch_regnewton.curvature.linear.rows import LinearMemory
from torch_regnewton.objective.caller import Recording
from torch_regnewton.objective.objective import Objective
from torch_regnewton.objective.ranks import Ranks
from torch_regnewton.objective.traits import ClosureTraits

F64 = torch.float64


def variable(values, dtype=F64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def classification(rows=120, features=6, classes=3, dtype=F64, seed=0, device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(rows, features, generator=generator, dtype=F64)
    scores = X @ torch.randn(features, classes, generator=generator, dtype=F64) / features**0.5
    y = (2 * scores + torch.randn(rows, classes, generator=generator, dtype=F64)).argmax(1)
    return X.to(device, dtype), y.to(device)


def linear(features=6, classes=3, dtype=F64):
    torch.manual_seed(1)
    return nn.Linear(features, classes, dtype=dtype)


def network(*middle, features=6, classes=3, dtype=F64):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(features, 8), *middle, nn.Tanh(), nn.Linear(8, classes)).to(
        dtype
    )


def closure_for(optimizer, loss_of):
    """The closure of an LBFGS script."""

    def closure():
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    return closure


def cross_entropy(model, X, y):
    return lambda: F.cross_entropy(model(X), y)


def take_steps(optimizer, closure, count):
    reports = []
    for _ in range(count):
        optimizer.step(closure)
        reports.append(optimizer.report)
    return reports


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def saved_run(state_dict):
    return state_dict["state"][0]["regnewton"][0]


def flat(parameters):
    if isinstance(parameters, nn.Module):
        parameters = parameters.parameters()
    return torch.cat([p.detach().reshape(-1) for p in parameters])


def gradient_norm(loss_of, parameters, weight_decay=0.0):
    """By plain autograd, so independent of anything the optimizer reports."""
    parameters = [p for p in parameters if p.requires_grad]
    gradient = flat(torch.autograd.grad(loss_of(), parameters))
    return float((gradient + weight_decay * flat(parameters)).norm())


def objective_for(loss_of, parameters, keep_graph=True, watch_layers=False):
    groups = [{"params": list(parameters), "weight_decay": 0.0, "prox": None}]
    recording = Recording(keep_graph, watch_layers)
    return Objective(loss_of, groups, recording, ClosureTraits(), Ranks(), {})


def curvature_for(loss_of, parameters, gauss_newton=False, low_memory=False, coupled=False):
    """The operator that a step would use here."""
    request = Request("gauss-newton" if gauss_newton else "hessian", tuned=not low_memory)
    watch_layers = CurvatureState().wants_layers(request)
    objective = objective_for(loss_of, parameters, not low_memory, watch_layers)
    state = CurvatureState({"linear": LinearMemory(coupled=coupled)})
    return Curvatures(objective, request, state, 1).at(objective.start())


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
