"""Full-batch models that are not one linear layer. Each builder gives (parameters, loss)."""

import functools
import itertools

import torch
import torch.nn.functional as F
from sklearn.datasets import load_diabetes
from torch import nn

from problems.data_sets import load

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


@functools.cache
def _data(name):
    return load(name, dtype=torch.float32)


def digits():
    X, y = _data("digits")
    return X / 16, y


def diabetes():
    X, y = (torch.tensor(part, dtype=torch.float32) for part in load_diabetes(return_X_y=True))
    return X / X.std(0), (y - y.mean()) / y.std()


def trained(*modules):
    return [p for module in modules for p in module.parameters() if p.requires_grad]


def ridge(parameters, weight):
    return weight / 2 * sum(p.square().sum() for p in parameters)


def perceptron():
    (X, y), model = digits(), nn.Sequential(nn.Linear(64, 24), nn.Softplus(), nn.Linear(24, 10))
    return trained(model), lambda: F.cross_entropy(model(X), y) + ridge(model.parameters(), 1e-3)


def relu_network():
    X, y = (part[::4] for part in _data("mnist5k"))
    model = nn.Sequential(
        nn.Linear(784, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 10)
    )
    return trained(model), lambda: F.cross_entropy(model(X), y) + ridge(model.parameters(), 3e-3)


def autoencoder():
    X, model = digits()[0], nn.Sequential(nn.Linear(64, 8), nn.Tanh(), nn.Linear(8, 64))
    return trained(model), lambda: F.mse_loss(model(X), X) + ridge(model.parameters(), 1e-5)


def convolutional():
    X, y = (part[:500] for part in digits())
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.GELU(), nn.Conv2d(8, 12, 3), nn.GELU()),
        *(nn.AvgPool2d(2), nn.Flatten(), nn.Linear(48, 10)),
    )
    images, parameters = X.view(-1, 1, 8, 8), trained(model)
    return parameters, lambda: F.cross_entropy(model(images), y) + ridge(parameters, 1e-3)


def sequence():
    """An LSTM that reads a digit row by row."""
    X, y = (part[:300] for part in digits())
    cell, head = nn.LSTM(8, 12, batch_first=True), nn.Linear(12, 10)
    parameters = trained(cell, head)

    def loss():
        logits = head(cell(X.view(-1, 8, 8))[0][:, -1])
        return F.cross_entropy(logits, y) + ridge(parameters, 3e-3)

    return parameters, loss


def shared_features():
    """The digit and its parity, from two heads."""
    X, y = _data("mnist5k")
    heads = nn.Linear(784, 10), nn.Linear(784, 2)
    parameters = trained(*heads)

    def loss():
        fits = (F.cross_entropy(head(X), y % head.out_features) for head in heads)
        return sum(fits) + ridge(parameters, 1e-3)

    return parameters, loss


def ordinal():
    """A digit's value as a score between nine thresholds."""
    X, y = _data("mnist5k")
    score, gaps = nn.Linear(784, 1), nn.Parameter(torch.zeros(8))

    def loss():
        thresholds = F.pad(F.softplus(gaps).cumsum(0), (1, 0))
        below = F.pad(F.pad((thresholds - score(X)).sigmoid(), (1, 0)), (0, 1), value=1.0)
        return F.nll_loss((below.diff() + 1e-9).log(), y) + ridge([score.weight], 1e-3)

    return [*trained(score), gaps], loss


def survival():
    """Cox's partial likelihood, in which each row meets all that outlive it."""
    X = _data("mnist5k")[0]
    lifetimes = (X @ torch.randn(784) / 8).neg().exp() * torch.empty(len(X)).exponential_()
    X, risk = X[lifetimes.argsort(descending=True)], nn.Linear(784, 1, bias=False)

    def loss():
        scores = risk(X)[:, 0]
        return (scores.logcumsumexp(0) - scores).mean() + ridge([risk.weight], 1e-3)

    return trained(risk), loss


def completion():
    """Half of the digits' pixels, by a product of rank 6."""
    X = digits()[0]
    seen, rows, columns = torch.rand_like(X) < 0.5, nn.Embedding(len(X), 6), nn.Embedding(64, 6)

    def loss():
        errors = (rows.weight @ columns.weight.T - X) * seen
        return errors.square().sum() + ridge([rows.weight, columns.weight], 1.0)

    return trained(rows, columns), loss


def rankings():
    """Bradley and Terry's model, where some players meet far more often than others."""
    pairs = torch.multinomial(torch.arange(1.0, 801).rsqrt(), 60_000, True).view(2, -1)
    truth, skill = torch.randn(800), nn.Embedding(800, 1)
    wins = torch.bernoulli(torch.sigmoid(truth[pairs[0]] - truth[pairs[1]]))

    def loss():
        first, second = skill(pairs)[..., 0]
        fit = F.binary_cross_entropy_with_logits(first - second, wins, reduction="sum")
        return fit + ridge(skill.parameters(), 1.0)

    return trained(skill), loss


def mixture():
    """Eight Gaussians with diagonal covariances, on the digits' leading principal axes."""
    X = digits()[0]
    X = (X - X.mean(0)) @ torch.linalg.svd(X - X.mean(0), full_matrices=False).Vh[:10].T
    means, log_scales, logits = parts = nn.ParameterList(
        [X[torch.randperm(len(X))[:8]], torch.zeros(8, 10), torch.zeros(8)]
    )

    def loss():
        scores = -(((X[:, None] - means) / log_scales.exp()).square() / 2 + log_scales).sum(2)
        return -(scores + logits.log_softmax(0)).logsumexp(1).mean()

    return trained(parts), loss


def denoising():
    """A sheet of digits under a smoothed total variation."""
    clean = _data("mnist5k")[0][::250].view(4, 5, 28, 28)
    noisy = clean.transpose(1, 2).reshape(112, 140) + 0.2 * torch.randn(112, 140)
    image = nn.Parameter(noisy.clone())

    def loss():
        edges = sum((image.diff(dim=d).square() + 1e-3).sqrt().sum() for d in (0, 1))
        return (image - noisy).square().sum() + 0.3 * edges

    return [image], loss


def epidemic():
    """Three numbers of an SIR model, through 60 Euler steps."""

    def infected(logs):
        contact, recovery, ill = logs.exp()
        healthy, curve = 1 - ill, []
        for _ in range(60):
            new = contact * healthy * ill
            healthy, ill = healthy - new, ill + new - recovery * ill
            curve.append(ill)
        return torch.stack(curve)

    seen = infected(torch.tensor([0.45, 0.12, 0.002]).log()) + 0.01 * torch.randn(60)
    logs = nn.Parameter(torch.tensor([0.3, 0.2, 0.01]).log())
    return [logs], lambda: F.smooth_l1_loss(infected(logs), seen, beta=0.05)


def calibration():
    """A temperature and a bias for each class, on a weak classifier's logits."""
    X, y = _data("mnist5k")
    logits = X @ torch.stack([X[y == k].mean(0) - X.mean(0) for k in range(10)]).T
    scales, shifts = nn.Parameter(torch.ones(10)), nn.Parameter(torch.zeros(10))
    return [scales, shifts], lambda: F.cross_entropy(logits * scales + shifts, y)


def gaussian_process():
    """GPyTorch's exact GP, with a length scale for each of ten inputs."""
    import gpytorch

    class Process(gpytorch.models.ExactGP):
        def __init__(self, X, y):
            super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(ard_num_dims=10)
            )

        def forward(self, X):
            return gpytorch.distributions.MultivariateNormal(self.mean(X), self.kernel(X))

    X, y = diabetes()
    model = Process(X, y)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return trained(model), lambda: -evidence(model(X), y)


def frozen_convolutions():
    """A small network on random convolutions, which the closure runs at every call."""
    X, y = (part[::8] for part in _data("mnist5k"))
    backbone = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 48, 3), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.LayerNorm(192)),
    ).requires_grad_(False)
    head = nn.Sequential(nn.Linear(192, 16), nn.GELU(), nn.Linear(16, 10))
    images, parameters = X.view(-1, 1, 28, 28), trained(head)
    return parameters, lambda: F.cross_entropy(head(backbone(images)), y) + ridge(parameters, 1e-3)


def _encoder_task(unfreeze):
    """Tell 32 made-up sentences apart by their verb and object, with a pull to the start."""
    from transformers import AutoModel, AutoTokenizer

    parts = ["she", "the cook", "nobody", "a child"], ["sold", "hid"], ["rice", "maps", "it", "us"]
    choices = list(itertools.product(*(range(len(words)) for words in parts)))
    texts = [" ".join(words[i] for words, i in zip(parts, choice)) for choice in choices]
    labels = torch.tensor([(verb + thing) % 3 for _, verb, thing in choices])
    batch = AutoTokenizer.from_pretrained(ENCODER)(texts, padding=True, return_tensors="pt")
    encoder = unfreeze(AutoModel.from_pretrained(ENCODER).requires_grad_(False)).eval()
    head = nn.Linear(384, 3)
    parameters = trained(encoder, head)
    start = [p.detach().clone() for p in parameters]

    def loss():
        fit = F.cross_entropy(head(encoder(**batch).pooler_output), labels)
        return fit + ridge((p - p0 for p, p0 in zip(parameters, start)), 1e-3)

    return parameters, loss


def _named(word):
    def unfreeze(encoder):
        for name, p in encoder.named_parameters():
            p.requires_grad_(word in name)
        return encoder

    return unfreeze


def lora():
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=4, target_modules=["query", "value"])
    return _encoder_task(lambda encoder: get_peft_model(encoder, config))


def pooler():
    return _encoder_task(_named("pooler"))


def last_layer_norm():
    return _encoder_task(_named("5.output.LayerNorm"))


def all_layer_norms():
    return _encoder_task(_named("LayerNorm"))


PLAIN = (
    *(perceptron, relu_network, autoencoder, convolutional, sequence),
    *(shared_features, ordinal, survival, completion, rankings),
    *(mixture, denoising, epidemic, calibration, frozen_convolutions),
)
"""These need only what the tests install."""
ENCODERS = lora, pooler, last_layer_norm, all_layer_norms
MODELS = (*PLAIN, gaussian_process, *ENCODERS)
