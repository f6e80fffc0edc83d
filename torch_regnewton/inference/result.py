"""A covariance as the user sees it: errors, intervals, functions of the parameters, a table."""

import itertools
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any, Protocol

import torch
from torch import Tensor

from ..linalg.inverse import with_infinities
from ..linalg.operator import MAX_DENSE_SIZE
from ..linalg.quantiles import two_sided_quantile
from .fitted import Form

_SHOWN = 60  # rows of the table


class Source(Protocol):
    freedom: float
    """The degrees of Student's law; inf for the normal one."""
    kind: str

    def factors(self, rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """L and R with the covariance LRᵀ of these combinations, and which are not identified."""

    def derivatives(self, function: Callable[[], Any]) -> tuple[Tensor, Tensor]:
        """Its value and its Jacobian."""


class Covariance:
    """The uncertainty of a fit's parameters, or of a function of them. Printed, it is a table.

    `estimates`, `standard_errors` and `fixed` are shaped as the parameters were given: a tensor, a
    list, or a dict by name for a dict or a module.

    Attributes:
        matrix: For all entries, flattened in order. What is not identified has an infinite
            variance, and NaN for its covariances.
        estimates: The fitted values.
        standard_errors: The roots of the variances.
        fixed: Whether an entry is held at a bound or at a penalty's zero. Its error is then zero.

    Examples:
        >>> from torch_regnewton import inference
        >>> y, mean = torch.tensor([1.0, 2.0, 3.0, 6.0]), torch.tensor(3.0)
        >>> result = inference.covariance(lambda: y - mean, {"mean": mean}, residuals=True)
        >>> print(result)
              estimate  std. error     2.5%  97.5%
        mean         3       1.080  -0.4374  6.437
        s²(JᵀJ)⁻¹, with Student's intervals on 3 degrees of freedom
        >>> result.of(lambda: 2 * mean).standard_errors
        tensor(2.1602)
    """

    _source: Source
    _rows: Tensor | None

    @classmethod
    def _of(
        cls, source: Source, form: Form, values: Tensor, fixed: Tensor, rows: Any
    ) -> "Covariance":
        self = cls()
        self._source, self._form, self._values = source, form, values
        self._fixed, self._rows = fixed, rows
        return self

    _form: Form
    _values: Tensor
    _fixed: Tensor

    @cached_property
    def matrix(self) -> Tensor:
        if self._rows is not None and (size := len(self._values)) > 2 * MAX_DENSE_SIZE:
            raise ValueError(
                f"The matrix would have {size:,} × {size:,} entries. Use standard_errors, or take "
                "fewer outputs."
            )
        left, right, is_unknown = self._factors
        matrix = left @ right.mT
        return with_infinities((matrix + matrix.mT) / 2, is_unknown).to(self._form.likes[0].dtype)

    @property
    def estimates(self) -> Any:
        return self._form.given_back(self._form.typed(self._values.clone()))

    @property
    def standard_errors(self) -> Any:
        return self._form.given_back(self._form.typed(self._errors.clone()))

    @property
    def fixed(self) -> Any:
        return self._form.given_back(self._form.pieces(self._fixed.clone()))

    def interval(self, level: float = 0.95) -> Any:
        """A (lower, upper) for each tensor: by Student's law for residuals, or else the normal one.

        Args:
            level: The chance that it covers the true value.
        """
        return self._form.given_back(list(zip(*map(self._form.typed, self._ends(level)))))

    def of(self, function: Callable[[], Tensor]) -> "Covariance":
        """The same for a prediction, a contrast or a ratio, by the delta method.

        Args:
            function: It takes no arguments, and computes a tensor from the parameters.
        """
        value, rows = self._source.derivatives(function)
        form, values = Form([value], is_bare=True), value.reshape(-1).to(rows)
        result = self._of(self._source, form, values, torch.zeros_like(values).bool(), rows)
        result._errors  # noqa: B018  (so that any warning comes now)
        return result

    def __repr__(self) -> str:
        freedom, count = self._source.freedom, len(self._values)
        law = f"Student's intervals on {freedom:,} degrees of freedom"
        footer = f"{self._source.kind}, with {law if freedom < torch.inf else 'normal intervals'}"
        if self._rows is None and count > MAX_DENSE_SIZE:
            return f"{count:,} parameters are too many for a table; use .of(function).\n{footer}"
        columns = torch.stack([self._values, self._errors, *self._ends(0.95)], 1)[:_SHOWN].tolist()
        rows = [["", "estimate", "std. error", "2.5%", "97.5%", ""]]
        for name, (value, error, *ends), is_fixed in zip(
            self._names(), columns, self._fixed.tolist()
        ):
            mark = "fixed" if is_fixed else "not identified" if error == torch.inf else ""
            rows.append([name, f"{value:.6g}", f"{error:#.4g}", *(f"{e:.4g}" for e in ends), mark])
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), mark]).rstrip()
            for name, *cells, mark in rows
        ]
        return "\n".join([*lines, *[f"… and {count - _SHOWN:,} more"] * (count > _SHOWN), footer])

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._source.factors(self._rows)

    @cached_property
    def _errors(self) -> Tensor:
        left, right, is_unknown = self._factors
        products = left * right
        variances, rounding = (
            products.sum(1),
            1e3 * torch.finfo(left.dtype).eps * products.abs().sum(1),
        )
        variances = variances.where(variances < -rounding, variances.clamp_min(0))
        return variances.sqrt_().masked_fill_(is_unknown, torch.inf)

    def _ends(self, level: float) -> tuple[Tensor, Tensor]:
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
        reach = self._errors * two_sided_quantile(level, max(1, self._source.freedom))
        return self._values - reach, self._values + reach

    def _names(self) -> list[str]:
        form, names = self._form, []
        stems = form.names or (
            [""] if form.is_bare else [f"params[{k}]" for k in range(len(form.likes))]
        )
        for stem, like in zip(stems, form.likes):
            places = itertools.islice(itertools.product(*map(range, like.shape)), _SHOWN)
            names += [f"{stem}{list(place) if place else ''}" or "value" for place in places]
        return names
