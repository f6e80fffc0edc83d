"""Fit a new head on a frozen backbone: compute the features once, then solve for the head."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from torch_regnewton import RegNewton

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
labels = torch.tensor(digits.target)
train, test = torch.randperm(len(labels)).split(1400)

# Random convolutions stand in for a pretrained network, so that nothing is downloaded.
backbone = nn.Sequential(nn.Conv2d(1, 48, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()).eval()
with torch.no_grad():
    features = torch.cat([backbone(batch) for batch in images.split(256)])
train_features, train_labels = features[train], labels[train]

head = nn.Linear(features.shape[1], 10)
optimizer = RegNewton([{"params": [head.weight], "weight_decay": 1e-5}, {"params": [head.bias]}])


def closure():
    optimizer.zero_grad()
    loss = F.cross_entropy(head(train_features), train_labels)
    loss.backward()
    return loss


report = optimizer.minimize(closure, progress=True)
accuracy = (head(features[test]).argmax(1) == labels[test]).float().mean()
print(
    f"{report.status} in {report.step} steps: loss {report.loss:.5f}, test accuracy {accuracy:.1%}"
)
