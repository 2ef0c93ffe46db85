"""A formula bound to its training data, ready to turn any rows into arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Term, Units
from cfmodel._formula.allowlist import is_safe
from cfmodel._formula.columns import Rows, complete_rows
from cfmodel._formula.expression import Expression
from cfmodel._formula.variables import Factor, Numeric
from cfmodel.errors import DataError, OptionError


@dataclass(frozen=True)
class Product:
    """Adjacent columns of `Units.x`: every product of one column from each of some variables."""

    term: str
    start: int
    variables: tuple[int, ...]  # positions in `Design.variables`; the first varies fastest
    reduced: tuple[bool, ...]  # for each, whether it is a factor that uses its reduced coding


@dataclass(frozen=True)
class Design:
    """All that is needed to evaluate a formula on new rows, as plain data."""

    formula: str
    response: str
    noise: str
    terms: tuple[Term, ...]
    columns: tuple[Any, ...]  # the data columns that are read
    has_intercept: bool
    factor_columns: tuple[Any, ...]  # those whose distinct values decide a factor's levels
    response_variable: Numeric
    noise_variable: Numeric
    variables: tuple[Numeric | Factor, ...]
    products: tuple[Product, ...]
    context: dict[str, Any] = field(default_factory=dict)  # only the names that are used

    def evaluate(
        self, frame: pd.DataFrame, *, missing: Literal["drop", "raise"] = "drop"
    ) -> tuple[Units, Array]:
        """The complete rows of `frame` as new arrays, and their positions in it."""
        if missing not in ("drop", "raise"):
            raise OptionError(f'missing must be "drop" or "raise", not {missing!r}.')
        rows = complete_rows(frame, self.columns, refuse_missing=missing == "raise")
        x = np.zeros((len(rows), sum(len(term.columns) for term in self.terms)))
        if not len(rows):
            return Units(np.zeros(0), np.zeros(0), x), rows.positions

        y = self.response_variable.evaluate(rows, self.context)[:, 0].copy()
        _require_finite(y, f"The response {self.response}", rows)
        noise = self.noise_variable.evaluate(rows, self.context)[:, 0].copy()
        if (undefined := np.isnan(noise)).any():
            raise DataError(
                f"The noise part {self.noise} is NaN in {rows.describe(undefined)}. "
                "Change the expression, or remove those rows."
            )
        values = [variable.evaluate(rows, self.context) for variable in self.variables]
        with np.errstate(all="ignore"):
            for product in self.products:
                self._fill(x, product, values, rows)
        return Units(y, noise, x), rows.positions

    def unsafe_expressions(self) -> list[str]:
        """The expressions that could run arbitrary code. None is executed to find out."""
        unsafe = (e.text for e in self._expressions() if not is_safe(e, self.context))
        return list(dict.fromkeys(unsafe))

    def context_names(self) -> set[str]:
        """The names that the formula takes from its context."""
        return {name for expression in self._expressions() for name in expression.context_names}

    def _expressions(self) -> list[Expression]:
        variables = (self.response_variable, *self.variables, self.noise_variable)
        return [variable.expression for variable in variables]

    def _fill(self, x: Array, product: Product, values: list[Array], rows: Rows) -> None:
        """Write a product's columns. Indicators only choose the column that a row writes to."""
        chosen: Any = product.start
        active = None
        columns: list[tuple[int, Any]] = [(0, 1.0)]
        stride = 1
        for place, reduced in zip(product.variables, product.reduced, strict=True):
            variable, value = self.variables[place], values[place]
            if isinstance(variable, Factor) and reduced and np.ndim(variable.coding):
                value = np.asarray(variable.coding)[value]
            elif isinstance(variable, Factor):
                active = np.ones(len(x), dtype=bool) if active is None else active
                if reduced:
                    active &= value != variable.coding
                    value = value - (value > variable.coding)
                chosen = chosen + stride * value
                stride *= len(variable.levels) - reduced
                continue
            columns = [
                (offset + stride * j, column * value[:, j])
                for j in range(value.shape[1])
                for offset, column in columns
            ]
            stride *= value.shape[1]
        for offset, column in columns:
            _require_finite(column, f"The term {product.term}", rows)
            if active is None:
                x[:, chosen + offset] = column
            else:
                at = np.flatnonzero(active)
                x[at, chosen[at] + offset] = column[at] if np.ndim(column) else column


def _require_finite(values: Any, subject: str, rows: Rows) -> None:
    if not (finite := np.isfinite(values)).all():
        raise DataError(
            f"{subject} is NaN or infinite in {rows.describe(~finite)}. Remove those rows, set "
            "their values to NaN to have them dropped, or change the expression, as in log(x + 1)."
        )
