"""Few-shot accuracy of a pretrained encoder, with all episodes fitted in one call."""

import time

import numpy as np
import torch
import torch.nn.functional as F
from encoder_probe import digits, embed, encoder_parser, files_in

from torch_regnewton.linear_model import logistic_path


def draw(labels, episodes, ways, count):
    """Row numbers of shape (episodes, ways, count), without a row twice in an episode."""
    members = [torch.from_numpy(np.flatnonzero(labels == name)) for name in np.unique(labels)]
    members = [own for own in members if len(own) >= count]
    if len(members) < ways:
        raise SystemExit(
            f"An episode needs {ways} classes with {count} images each, but there are "
            f"{len(members)}. Lower --ways or --shots."
        )
    chosen = [members[k] for _ in range(episodes) for k in torch.randperm(len(members))[:ways]]
    return torch.stack([own[torch.randperm(len(own))[:count]] for own in chosen]).view(
        -1, ways, count
    )


def main():
    parser = encoder_parser(__doc__)
    parser.add_argument("--ways", type=int, default=5, help="classes in an episode")
    parser.add_argument("--shots", type=int, default=5, help="training images for each")
    parser.add_argument("--episodes", type=int, default=600)
    arguments = parser.parse_args()
    ways, shots, episodes = arguments.ways, arguments.shots, arguments.episodes
    if min(ways, episodes) < 2 or shots < 1:
        parser.error("--ways and --episodes must be 2 or more, and --shots 1 or more")
    sources, labels = files_in(arguments.images) if arguments.images else digits()
    torch.manual_seed(0)
    rows = draw(labels, episodes, ways, 2 * shots)  # half of them are held out
    size = arguments.size or (224 if arguments.images else 56)
    features = F.normalize(
        torch.from_numpy(embed(sources, arguments.model, size, arguments.device))
    )
    support, queries = (features[half.flatten(1)] for half in rows.chunk(2, dim=2))
    y, started = torch.arange(ways).repeat_interleave(shots), time.perf_counter()
    print(f"{episodes} episodes, {ways}-way {shots}-shot, {features.shape[1]} features")
    for fit in logistic_path(support, y, [1, 10, 100, 1000], device=arguments.device):
        predicted = (queries @ fit.weight.mT + fit.bias[:, None]).argmax(2)
        accuracy = (predicted == y).float().mean(1)
        margin = 1.96 * accuracy.std() / episodes**0.5
        print(f"C = {fit.C:<5g} accuracy {accuracy.mean():.1%} ± {margin:.1%}")
    print(f"{4 * episodes} fits in {time.perf_counter() - started:.2f} s")


if __name__ == "__main__":
    main()
