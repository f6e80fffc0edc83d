"""The one way this package warns."""

import warnings


class RegNewtonWarning(UserWarning):
    """Something worth knowing that does not stop the run."""


def warn(message: str) -> None:
    warnings.warn(message, RegNewtonWarning, stacklevel=3)
