"""Linear maps on flat vectors, and the limits that all solvers share."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

MAX_DENSE_SIZE = 4096  # 128 MB, and an eigenproblem of some seconds
MAX_BASIS_VECTORS = 400  # beyond this, reorthogonalizing rivals the products in cost
MAX_LANCZOS_SIZE = 2**13  # of x, unless the user asks: beyond it a basis costs more than products
MAX_BASIS_BYTES = 2**30  # keeps ten million parameters within 4 GB in all


class NonFiniteCurvature(FloatingPointError):
    """A product with the Hessian held NaN or inf."""


class InnerProduct(Protocol):
    """A matrix B ≻ 0, for the norms ‖s‖² = sᵀBs and ‖g‖*² = gᵀB⁻¹g."""

    def apply(self, v: Tensor) -> Tensor: ...

    def solve(self, g: Tensor) -> Tensor: ...


class Curvature:
    """The Hessian G at one point, with whatever is known of its structure."""

    convex = False
    """True when G ⪰ 0 is known, so that nobody needs to look for negative curvature."""
    most_products: int | None = None
    """That a Krylov solve may take, while cheaper iterations wait for their turn."""
    guide: Operator | None = None
    """A guess at G⁻¹. It preconditions CG, but has no say in when a solve is done."""

    def __call__(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def dense(self, like: Tensor) -> Tensor:
        """G as a matrix; `like` is any vector that G can multiply."""
        return to_matrix(self, like)

    def diagonal(self) -> Tensor | None:
        """An estimate of G's diagonal, if one is cheap."""
        return None

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        """An approximate inverse of G + shift·B, if one is known. Each call factorizes."""
        return None

    def restricted(self, shift: Tensor) -> Operator | None:
        """An approximate inverse of G + diag(shift); an infinite shift holds its coordinate."""
        return None

    def sketch(self) -> Tensor | None:
        """A matrix close to G, if one costs only a few products."""
        return None


def to_matrix(operator: Operator, like: Tensor) -> Tensor:
    return torch.stack([operator(column) for column in identity(len(like), like)], dim=1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def basis_limit(like: Tensor) -> int:
    """How many vectors like this one a Krylov basis may hold."""
    fitting = MAX_BASIS_BYTES // (like.numel() * like.element_size())
    return min(like.numel(), MAX_BASIS_VECTORS, max(fitting, 4))


@functools.cache
def precise_dtype(device: torch.device) -> torch.dtype:
    """Float64, unless the device lacks it as MPS does."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


@functools.cache
def has_fast_float64(device: torch.device) -> bool:
    """Only the GPUs of data centres have; the others multiply it 32 to 64 times as slowly."""
    if device.type != "cuda":
        return device.type == "cpu"
    major, minor = torch.cuda.get_device_capability(device)
    return major == 9 or (major in (6, 7, 8, 10) and minor == 0)


def random_signs(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Entries ±1 from a private generator, which leaves the user's random stream alone."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return like.new_empty(shape).random_(2, generator=generator).mul_(2).sub_(1)


def random_normal(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator(like.device).manual_seed(seed)
    return like.new_empty(shape).normal_(generator=generator)


def all_equal(lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> bool:
    """Pair by pair. Off the CPU each answer is a wait, so all are asked for at once."""
    if len(lefts) < 2 or lefts[0].is_cpu or len({(t.device, t.dtype) for t in lefts}) > 1:
        return all(map(torch.equal, lefts, rights))
    return torch.equal(*(torch.cat([t.reshape(-1) for t in side]) for side in (lefts, rights)))


def floats(*scalars: Tensor) -> list[float]:
    """Off the CPU each transfer is a wait, so these come in one."""
    return [float(s) for s in scalars] if scalars[0].is_cpu else torch.stack(scalars).tolist()


def on_host(*tensors: Tensor) -> Sequence[Tensor]:
    """Small tensors of one dtype in one transfer, for work whose every operation would wait."""
    if tensors[0].is_cpu:
        return tensors
    pieces = torch.cat([t.reshape(-1) for t in tensors]).cpu().split([t.numel() for t in tensors])
    return [piece.view(t.shape) for piece, t in zip(pieces, tensors)]


def read(*scalars: Tensor) -> list[float]:
    """The scalars of a Krylov iteration, which show whether its product was finite."""
    require_finite(*(values := torch.stack(scalars).tolist()))
    return values


def require_finite(*values: float) -> None:
    if not all(map(math.isfinite, values)):
        raise NonFiniteCurvature("a Hessian-vector product is not finite")
