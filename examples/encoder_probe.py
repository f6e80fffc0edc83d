"""Embed a folder of images with a pretrained encoder, and sweep C for a linear probe."""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from sklearn import linear_model
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedShuffleSplit, train_test_split
from tqdm.auto import tqdm

from torch_regnewton import TensorBoardLogger
from torch_regnewton.linear_model import LogisticRegressionCV

CS = np.logspace(-6, 5, 45)  # as in DINOv2's protocol
BATCH, FEWEST_IMAGES = 32, 5
MEAN, STD = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])  # ImageNet's


def digits():
    bunch = load_digits()
    return [
        Image.fromarray((255 - 15 * image).astype("uint8")) for image in bunch.images
    ], bunch.target


def files_in(folder):
    """The images, and the name of the subfolder that holds each."""
    suffixes = {
        suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN
    }
    found = (path.relative_to(folder) for path in sorted(folder.glob("*/**/*")))
    visible = [
        path for path in found if not any(part.startswith((".", "__")) for part in path.parts)
    ]
    paths = [path for path in visible if path.suffix.lower() in suffixes]
    counts = Counter(path.parts[0] for path in paths)
    if len(counts) < 2 or min(counts.values()) < FEWEST_IMAGES:
        raise SystemExit(
            f"{folder} needs a subfolder for each of two or more classes, with {FEWEST_IMAGES} or "
            f"more images in each. Found: {dict(counts) or 'none'}."
        )
    return [folder / path for path in paths], np.array([path.parts[0] for path in paths])


def pixels(source, size):
    try:
        image = source if isinstance(source, Image.Image) else Image.open(source)
        image = ImageOps.exif_transpose(image)
        if image.mode.startswith("I;16"):  # convert() would clip it to white
            image = Image.fromarray((np.array(image) >> 8).astype("uint8"))
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    except OSError as error:
        raise SystemExit(f"Cannot read {source}: {error}") from None
    square = np.array(ImageOps.fit(image.convert("RGB"), (size, size)))
    return ((torch.from_numpy(square) / 255 - MEAN) / STD).permute(2, 0, 1)


@torch.inference_mode()
def embed(sources, name, size, device):
    from transformers import AutoModel

    encoder, features = AutoModel.from_pretrained(name).to(device).eval(), []
    for start in tqdm(range(0, len(sources), BATCH), desc="embedding", unit=" batches"):
        batch = torch.stack([pixels(source, size) for source in sources[start : start + BATCH]])
        features.append(encoder(pixel_values=batch.to(device)).pooler_output.flatten(1).cpu())
    return torch.cat(features).float().numpy()


def encoder_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--images", type=Path, help="a subfolder a class; by default, digits")
    parser.add_argument("--model", default="facebook/dinov2-small", help="a name or a folder")
    parser.add_argument("--size", type=int, help="pixels a side: 224, or 56 for the digits")
    parser.add_argument("--device", default="cpu")
    return parser


def main():
    parser = encoder_parser(__doc__)
    parser.add_argument("--logdir", default="runs", help="where the TensorBoard run goes")
    arguments = parser.parse_args()
    sources, labels = files_in(arguments.images) if arguments.images else digits()
    size = arguments.size or (224 if arguments.images else 56)
    features = embed(sources, arguments.model, size, arguments.device)
    classes = len(set(labels))
    print(f"{len(labels)} images, {features.shape[1]} features, {classes} classes")

    held = max(classes, len(labels) // 5)
    X, X_test, y, y_test = train_test_split(
        features, labels, test_size=held, stratify=labels, random_state=0
    )
    options = {
        "Cs": CS,
        "cv": StratifiedShuffleSplit(1, test_size=held, random_state=0),
        "max_iter": 1000,
    }
    options |= {"scoring": "neg_log_loss"}
    run = Path(arguments.logdir) / f"probe-{time.strftime('%Y%m%d-%H%M%S')}"
    print(f"\n{'':16} {'best C':>8} {'held-out accuracy':>18} {'seconds':>8}")
    with (
        TensorBoardLogger(run) as logger,
        warnings.catch_warnings(action="ignore", category=FutureWarning),
    ):
        for name, probe in {
            "torch_regnewton": LogisticRegressionCV(
                **options, device=arguments.device, logger=logger
            ),
            "scikit-learn": linear_model.LogisticRegressionCV(**options),
        }.items():
            started = time.perf_counter()
            probe.fit(X, y)
            seconds, accuracy = (
                time.perf_counter() - started,
                np.mean(probe.predict(X_test) == y_test),
            )
            print(f"{name:16} {np.ravel(probe.C_)[0]:8.3g} {accuracy:18.2%} {seconds:8.2f}")
    print(f"\nSee the run: tensorboard --logdir {arguments.logdir}")


if __name__ == "__main__":
    main()
