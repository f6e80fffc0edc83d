"""Train a small network on mini-batches of scikit-learn's digits, with no learning rate."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from torch_regnewton import RegNewton

torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
data = TensorDataset(torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits))
training, test = random_split(data, [0.8, 0.2])
test_images, test_labels = data[test.indices]

model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 10))
optimizer = RegNewton(model.parameters(), weight_decay=1e-4)

for epoch in range(1, 6):
    model.train()
    for images, labels in DataLoader(training, batch_size=32, shuffle=True):
        # A step may call the closure twice, so the batch is fetched outside it.
        def closure(images=images, labels=labels):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(images), labels)
            loss.backward()
            return loss

        optimizer.step(closure)

    model.eval()
    with torch.no_grad():
        accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
    print(f"epoch {epoch}: test accuracy {accuracy:.1%}, damping {optimizer.report.damping:.3g}")
