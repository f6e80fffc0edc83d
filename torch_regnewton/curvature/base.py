"""What every kind of curvature offers."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..geometry import Metric
from ..linalg.operator import Curvature
from ..objective.objective import Objective
from ..objective.point import Point


@dataclass(frozen=True)
class Request:
    """What the user and the method ask of a curvature."""

    name: str = "hessian"
    """The `curvature` argument."""
    tuned: bool = True
    exact: bool = False
    """Products must have the closure's full precision."""
    structured: bool = True
    """Secant curvature may start from what the graph shows of layers and tables."""
    implied_by: str | None = None
    """The argument that has turned "auto" into `name`."""

    @property
    def obstacle(self) -> str:
        """To any other curvature than the one that it names."""
        cause = self.implied_by or f'curvature="{self.name}"'
        return f"{cause} rules it out. Leave that at its default"

    @property
    def is_auto(self) -> bool:
        return self.name == "auto"

    @property
    def tries_secant(self) -> bool:
        return self.name in ("auto", "secant")


@dataclass(frozen=True)
class NoMemory:
    """For a kind that keeps nothing from step to step."""


class ClosureCurvature(Curvature):
    """G at one point of an objective. A kind writes `at` and `times`, and the rest if it can."""

    name: ClassVar[str]
    """For reports, and the key of its memory in a checkpoint."""
    Memory: ClassVar[type[Any]] = NoMemory
    """A frozen dataclass whose fields all have defaults."""
    linear_model = False

    def __init__(self, objective: Objective, point: Point, memory: Any = None) -> None:
        self.objective, self.point = objective, point
        self.memory = self.Memory() if memory is None else memory
        self._dense: Tensor | None = None

    @classmethod
    def at(
        cls, objective: Objective, point: Point, request: Request, memory: Any
    ) -> tuple[Self | None, Any]:
        """This kind here, or None if it does not serve; and its memory after that look."""
        return cls(objective, point, memory), memory

    @classmethod
    def after_change(cls, memory: Any) -> Any:
        """What still holds of `memory` when the user has changed the objective or the point."""
        return memory

    def times(self, v: Tensor) -> Tensor:
        """The product for the closure's loss alone, averaged over ranks."""
        raise NotImplementedError

    def learn(self, step: Tensor, product: Tensor) -> Any:
        """The memory to keep, once the step s has been accepted. `product` is Gs."""
        return self.memory

    @property
    def solver(self) -> str | None:
        """The solver that can exploit this operator's structure, if there is one."""
        return None

    @property
    def noise(self) -> float:
        """Relative error of a product."""
        return 100 * self.point.eps  # a product is a long chain of roundings

    def metric(self) -> Metric | None:
        """A norm in which this problem is well scaled, if one is known."""
        return None

    def gradient_at(self, other: Point) -> Tensor:
        """The gradient at a nearby point, as far as this curvature can account for it."""
        return other.gradient

    def assemble(self, like: Tensor) -> Tensor:
        """G as a matrix, for a kind that has a faster way than a product for each column."""
        return super().dense(like)

    def __call__(self, v: Tensor) -> Tensor:
        self.objective.hvps += 1
        product, decay = self.times(v), self.objective.decay
        return product if decay is None else torch.addcmul(product, decay, v)

    def dense(self, like: Tensor) -> Tensor:
        if self._dense is None:
            self._dense = self.assemble(like)
        return self._dense
