"""Trace L1-regularized logistic regression from no features to most of them, with warm starts.

python examples/l1_path.py --plot l1_path.png
"""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from torch import nn

from torch_regnewton import L1, RegNewton


def trace_path(features, labels, points):
    """The penalty's strengths, strongest first, and the weights fitted at each."""
    model = nn.Linear(features.shape[1], 1, dtype=features.dtype)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    # From this strength upwards every weight is zero.
    strongest = (features.T @ (labels - labels.mean())).abs().max() / len(labels)
    strengths = (strongest * torch.logspace(0.01, -3, points)).tolist()

    penalty, reports = L1(strengths[0]), []
    groups = [{"params": [model.weight], "prox": penalty}, {"params": [model.bias]}]
    optimizer = RegNewton(groups, logger=reports.append)

    def closure():
        optimizer.zero_grad()
        loss = F.binary_cross_entropy_with_logits(model(features)[:, 0], labels)
        loss.backward()
        return loss

    path = []
    print("strength  nonzero  steps  objective")
    for strength in strengths:
        penalty.weight = strength  # the model stays where the last fit left it
        reports.clear()
        report = optimizer.minimize(closure, gtol=1e-8)
        path.append(model.weight.detach()[0].clone())
        print(f"{strength:8.5f} {path[-1].count_nonzero():8} {len(reports):6} {report.loss:10.6f}")
    return strengths, torch.stack(path)


def plot(strengths, path, names, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    first_in = (path != 0).sum(0).argsort(descending=True)[:5]
    axes.plot(strengths, path, color="lightgrey", linewidth=1)
    axes.plot(strengths, path[:, first_in], linewidth=2, label=[names[i] for i in first_in])
    axes.set(xscale="log", xlabel="L1 strength", ylabel="weight of a standardized feature")
    axes.set_title("L1 path of logistic regression on the breast cancer data")
    axes.invert_xaxis()
    axes.legend(title="longest in the model", frameon=False)
    figure.savefig(file, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="where to save the plot")
    parser.add_argument("--points", type=int, default=30, help="how many strengths to fit")
    options = parser.parse_args()

    data = load_breast_cancer()
    features, labels = torch.tensor(data.data), torch.tensor(data.target).double()
    features = (features - features.mean(0)) / features.std(0)
    strengths, path = trace_path(features, labels, options.points)
    if options.plot:
        plot(strengths, path, data.feature_names, options.plot)


if __name__ == "__main__":
    main()
