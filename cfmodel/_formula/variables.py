"""The two kinds of variable that terms are made of: numbers and factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.columns import Rows
from cfmodel._formula.expression import Expression
from cfmodel._formula.functions import as_number
from cfmodel._formula.text import describe_twins, fold
from cfmodel.errors import DataError, FormulaError


@dataclass(frozen=True)
class Numeric:
    """One numeric column, or several for a basis such as poly(x, 3)."""

    expression: Expression
    width: int = 1

    def evaluate(self, rows: Rows, context: Mapping[str, Any]) -> Array:
        """The values, as (rows, width); they may be NaN or infinite."""
        text = self.expression.text
        values = np.asarray(as_number(self.expression.evaluate(rows, context), text), np.float64)
        if not self.expression.columns and values.ndim == 0:
            return np.full((len(rows), 1), values)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (len(rows), self.width):
            if values.size and np.isnan(values).all():  # a basis whose input is nowhere finite
                return np.full((len(rows), self.width), np.nan)
            raise FormulaError(f"{text} must give one value for each row, but it does not.")
        return values


@dataclass(frozen=True)
class Factor:
    """A variable whose values are labels."""

    expression: Expression
    levels: tuple[Any, ...]
    coding: int | Array  # the reference level's position, or a (levels, columns) contrast matrix
    pooled: bool = False  # a level that was not seen is allowed

    def evaluate(self, rows: Rows, context: Mapping[str, Any]) -> Array:
        """Each row's position in `levels`, which is −1 for a new level of a pooled factor."""
        text = self.expression.text
        codes, seen = factorize(self.expression.evaluate(rows, context, as_labels=True), text)
        if (codes < 0).any():
            raise DataError(
                f"{text} is NaN in {rows.describe(codes < 0)}. Change it or remove those rows."
            )
        places = {level: place for place, level in enumerate(self.levels)}
        found = np.array([places.get(level, -1) for level in seen], dtype=np.intp)
        if (found < 0).any():
            self._check_new_levels({at: seen[at] for at in np.flatnonzero(found < 0)}, codes, rows)
        return found[codes]

    def _check_new_levels(self, new: dict[Any, Any], codes: Array, rows: Rows) -> None:
        twins = {fold(level): level for level in self.levels}
        for code, level in new.items():
            if (twin := twins.get(fold(level))) is not None:
                fault = f"knows the first of {describe_twins(twin, level)}. Recode those rows"
            elif self.pooled:
                continue
            else:
                known = ", ".join(map(repr, self.levels[:8])) + (", ..." if self.levels[8:] else "")
                fault = f"knows only {known}. Remove or recode those rows"
            raise DataError(
                f"{self.expression.text} has the level {level!r} in "
                f"{rows.describe(codes == code)}, but the model {fault}, or fit again with that "
                "level."
            )


def factorize(values: Any, text: str) -> tuple[Array, list[Any]]:
    """Each row's code (−1 for NaN), and the distinct values as plain data."""
    if np.ndim(values) != 1:
        raise FormulaError(f"{text} must give one label for each row to be a factor.")
    try:
        codes, distinct = pd.factorize(pd.Series(values, copy=False))
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{text} holds lists or other containers. Give each row one number or one label."
        ) from None
    return codes, [plain_level(level) for level in distinct.tolist()]


def plain_level(level: Any) -> Any:
    """A level that can be saved: intervals, dates and the like are known by their text."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if type(level) in (bool, int, float, str) else str(level)
