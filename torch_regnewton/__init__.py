"""Newton's method for PyTorch that converges from any start and needs no tuning."""

from .geometry import Entropy, Metric, Scaling
from .monitor.report import StepReport
from .monitor.tensorboard import TensorBoardLogger
from .optim.cubic import CubicNewton
from .optim.regularized import RegNewton
from .prox import L1, Ball, Box, GroupL1, Prox, Simplex
from .search import Trial

__all__ = [
    "L1",
    "Ball",
    "Box",
    "CubicNewton",
    "Entropy",
    "GroupL1",
    "Metric",
    "Prox",
    "RegNewton",
    "Scaling",
    "Simplex",
    "StepReport",
    "TensorBoardLogger",
    "Trial",
]
