"""Default arguments on real data, against optima found by other solvers."""

import pytest
import torch
from problems.data_sets import load
from problems.heads import logistic_head
from sklearn.linear_model import LogisticRegression

from torch_regnewton import CubicNewton, RegNewton

OPTIMA = {
    "mushrooms": 0.0144709998,
    "a9a": 0.3233491733,
    "w8a": 0.0510736481,
    "german.numer": 0.4706643596,
    "madelon": 0.5150699019,
    "letter.scale": 1.0508531022,
    "mnist5k": 0.1415790450,
    "minilm20": 0.4989402755,
}


def fit(method, head, **options):
    parameters = head.model()
    optimizer = method(parameters, **options)
    assert optimizer.minimize(head.closure(optimizer, parameters), max_steps=60).converged
    return head.objective(*parameters).item()


@pytest.mark.parametrize("name", OPTIMA)
def test_reaches_the_optimum(name, data_folder, device):
    head = logistic_head(*load(name, data_folder)).to(device)
    assert fit(RegNewton, head) == pytest.approx(OPTIMA[name], rel=1e-7)
    # By default the two classes would take the same steps here.
    assert fit(CubicNewton, head, curvature="hessian") == pytest.approx(OPTIMA[name], rel=1e-7)


@pytest.mark.parametrize("name", ["digits", "wine", "breast_cancer"])
@pytest.mark.parametrize("tuned", [True, False])
def test_unscaled_features_match_scikit_learn(method, name, tuned, device):
    X, y = load(name)
    head = logistic_head(X, y)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=200).fit(X, y)
    best = head.objective(torch.tensor(peer.coef_), torch.tensor(peer.intercept_)).item()
    assert fit(method, head.to(device), tuned=tuned) == pytest.approx(best, rel=1e-7)
