"""Newton's method for PyTorch that converges from any start and needs no tuning."""

from . import batched, inference, linear_model  # noqa: F401  (modules, and so not in __all__)
from .geometry import Entropy, Metric, Scaling
from .monitor.report import StepReport
from .monitor.tensorboard import TensorBoardLogger
from .monitor.warnings import RegNewtonWarning
from .optim.accelerated_cubic import AcceleratedCubicNewton
from .optim.accelerated_regularized import AcceleratedRegNewton
from .optim.cubic import CubicNewton
from .optim.damped import DampedNewton
from .optim.dual import DualNewton
from .optim.path_following import PathFollowingNewton
from .optim.regularized import RegNewton
from .prox import L1, Ball, Box, GroupL1, Prox, Simplex
from .search import Trial

__version__ = "0.3.0"

__all__ = [
    "L1",
    "AcceleratedCubicNewton",
    "AcceleratedRegNewton",
    "Ball",
    "Box",
    "CubicNewton",
    "DampedNewton",
    "DualNewton",
    "Entropy",
    "GroupL1",
    "Metric",
    "PathFollowingNewton",
    "Prox",
    "RegNewton",
    "RegNewtonWarning",
    "Scaling",
    "Simplex",
    "StepReport",
    "TensorBoardLogger",
    "Trial",
]
