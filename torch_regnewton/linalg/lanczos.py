"""The Lanczos process for G in the inner product of B."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .operator import MAX_LANCZOS_SIZE, InnerProduct, Operator, basis_limit, random_normal, read
from .portable import eigh
from .spectrum import Spectrum

_FIRST_ALLOCATION = 32  # most solves end within this, and never copy their basis
_PROBE_ITERATIONS = 100  # k iterations resolve about 1/k² of the spectrum's width
_PROBE_STRIDE = 10  # each look costs an eigenproblem


class Lanczos:
    """A B-orthonormal basis Q of the Krylov space of B⁻¹G from B⁻¹g, with T = QᵀGQ tridiagonal."""

    def __init__(self, hessian: Operator, gradient: Tensor, metric: InnerProduct) -> None:
        self._hessian, self._metric = hessian, metric
        self._remainder, self._next = gradient, metric.solve(gradient)
        self._euclidean = self._next is gradient
        self._limit = basis_limit(gradient)
        if not self._euclidean and self._limit < len(gradient):
            self._limit //= 2  # BQ is stored beside Q
        self._primal = self._dual = gradient.new_empty(0, len(gradient))
        self._diagonal: list[float] = []
        self._couplings = [_length(float(gradient @ self._next), gradient)]
        self.invariant = self._couplings[0] == 0
        """G maps the space into itself, so it cannot grow. That of g = 0 stays empty."""

    def __len__(self) -> int:
        return len(self._diagonal)

    @property
    def exhausted(self) -> bool:
        return self.invariant or len(self) >= self._limit

    def grow(self) -> None:
        """Add one vector, for one product with G, unless the space is invariant."""
        if self.invariant:
            return
        k = len(self)
        if k == len(self._primal):
            self._allocate(min(self._limit, max(_FIRST_ALLOCATION, 2 * k)))
        torch.div(self._next, self._couplings[k], out=self._primal[k])
        if not self._euclidean:
            torch.div(self._remainder, self._couplings[k], out=self._dual[k])
        primal, dual = self._primal[: k + 1], self._dual[: k + 1]

        product = self._hessian(primal[k])
        alpha = primal[k] @ product
        remainder = torch.addcmul(product, alpha, dual[k], value=-1)
        if k:
            remainder.sub_(dual[k - 1], alpha=self._couplings[k])
        # Where G has low rank, the remainder is rounding error that lies mostly within the space.
        # What one pass leaves of that is not orthogonal, but twice is enough.
        for _ in range(2):
            remainder -= (overlaps := primal @ remainder) @ dual
            self._remainder, self._next = remainder, self._metric.solve(remainder)
            diagonal, squared, removed = read(alpha, remainder @ self._next, overlaps @ overlaps)
            if squared >= removed:
                break
        coupling = _length(squared, product) if squared >= removed else 0.0
        scale = abs(diagonal) + (self._couplings[k] if k else 0.0)
        self.invariant = coupling <= 16 * torch.finfo(product.dtype).eps * scale
        self._diagonal.append(diagonal)
        self._couplings.append(coupling)

    def residual(self, shift: float) -> float:
        """‖g + (G + shift·B)s‖*/‖g‖* at the best s so far; inf if T + shift is indefinite."""
        ratio, fill = 1.0, 0.0
        for alpha, beta in zip(self._diagonal, self._couplings[1:]):
            pivot = alpha + shift - fill
            if pivot <= 0:
                return math.inf
            ratio *= beta / pivot
            fill = beta * beta / pivot
        return ratio

    def spectrum(self) -> Spectrum:
        if not (k := len(self)):
            return Spectrum.of_origin(self._remainder)
        primal, dual, remainder = self._primal[:k], self._dual[:k], self._remainder
        values, vectors = _ritz_pairs(self._diagonal, self._couplings[1:k], remainder)

        def lift(y: Tensor) -> tuple[Tensor, Tensor]:
            weights, bent = torch.stack([vectors @ y, vectors @ (values * y)]).to(primal.device)
            return weights @ primal, bent @ dual + weights[-1] * remainder

        return Spectrum(values, self._couplings[0] * vectors[0], lift)

    def _allocate(self, rows: int) -> None:
        def enlarged(basis: Tensor) -> Tensor:
            larger = basis.new_empty(rows, basis.shape[1])
            larger[: len(basis)] = basis
            return larger

        self._primal = enlarged(self._primal)
        self._dual = self._primal if self._euclidean else enlarged(self._dual)


def _ritz_pairs(
    diagonal: list[float], couplings: list[float], like: Tensor
) -> tuple[Tensor, Tensor]:
    on_cpu = partial(torch.tensor, dtype=like.dtype, device="cpu")
    values, vectors = eigh(on_cpu(couplings).diag(-1) + on_cpu(diagonal).diag())
    return values, vectors


def _length(squared: float, like: Tensor) -> float:
    """Zero where the square has lost its digits to underflow, or its sign to rounding."""
    return 0.0 if squared < torch.finfo(like.dtype).tiny else math.sqrt(squared)


def probe(hessian: Operator, like: Tensor, metric: InnerProduct, tolerance: float) -> Spectrum:
    """Grow a space from a random vector, which unlike g has a part along every eigenvector.

    Stops once the lowest Ritz pair is accurate to `tolerance`, relative to its value.
    """
    start = random_normal((len(like),), like, seed=0)
    if len(like) > MAX_LANCZOS_SIZE:
        return _probe_without_basis(hessian, start, metric, tolerance)
    lanczos = Lanczos(hessian, start, metric)
    while True:
        lanczos.grow()
        if lanczos.exhausted or len(lanczos) >= _PROBE_ITERATIONS:
            return lanczos.spectrum()
        if len(lanczos) % _PROBE_STRIDE == 0:
            spectrum = lanczos.spectrum()
            lowest = float(spectrum.values[0])
            vector, product = spectrum.eigenvector(0)
            error = product - lowest * metric.apply(vector)
            if error @ metric.solve(error) <= (tolerance * lowest) ** 2:
                return spectrum


def _probe_without_basis(
    hessian: Operator, start: Tensor, metric: InnerProduct, tolerance: float
) -> Spectrum:
    """Lost orthogonality only repeats Ritz values (Paige 1980). A vector takes a second pass."""
    diagonal, couplings = [], []
    for _, alpha, beta in _recurrence(hessian, start, metric):
        diagonal.append(alpha)
        couplings.append(beta)
        if len(diagonal) % _PROBE_STRIDE == 0:
            values, vectors = _ritz_pairs(diagonal, couplings[:-1], start)
            is_accurate = beta * vectors[-1, 0].abs() <= tolerance * values[0].abs()
            if is_accurate or len(diagonal) >= _PROBE_ITERATIONS:
                break
    values, vectors = _ritz_pairs(diagonal, couplings[:-1], start)

    def lift(y: Tensor) -> tuple[Tensor, Tensor]:
        vector = torch.zeros_like(start)
        for weight, (q, *_) in zip((vectors @ y).tolist(), _recurrence(hessian, start, metric)):
            vector.add_(q, alpha=weight)
        return vector, hessian(vector)

    return Spectrum(values, torch.zeros_like(values), lift)


def _recurrence(
    hessian: Operator, remainder: Tensor, metric: InnerProduct
) -> Iterator[tuple[Tensor, float, float]]:
    """Each vector, its entry of T and its coupling to the next, until the space is invariant."""
    solved, earlier = metric.solve(remainder), torch.zeros_like(remainder)
    beta = _length(float(remainder @ solved), remainder)
    while beta:
        primal, dual = solved / beta, remainder / beta
        remainder = torch.add(hessian(primal), earlier, alpha=-beta)
        remainder.addcmul_(bend := primal @ remainder, dual, value=-1)
        solved, earlier = metric.solve(remainder), dual
        alpha, squared = read(bend, remainder @ solved)
        beta = _length(squared, remainder)
        beta = beta if beta > 16 * torch.finfo(remainder.dtype).eps * abs(alpha) else 0.0
        yield primal, alpha, beta
