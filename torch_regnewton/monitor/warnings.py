"""The one way this package warns."""

import warnings


class RegNewtonWarning(UserWarning):
    """The category of this package's warnings, for filters that hide or raise them.

    Examples:
        >>> import torch
        >>> from torch_regnewton import RegNewton
        >>> with warnings.catch_warnings(action="ignore", category=RegNewtonWarning):
        ...     optimizer = RegNewton([torch.zeros(1, requires_grad=True)], lr=0.001)
    """


def warn(message: str) -> None:
    warnings.warn(message, RegNewtonWarning, stacklevel=3)
