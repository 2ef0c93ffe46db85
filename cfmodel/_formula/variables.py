"""The two kinds of variable that terms are made of: numbers and factors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.columns import Rows
from cfmodel._formula.expression import Expression
from cfmodel._formula.functions import as_array, as_number
from cfmodel._formula.limits import check_levels
from cfmodel._formula.text import describe_twins, fold
from cfmodel.errors import DataError, FormulaError

UNDEFINED = -1  # in place of a position among a factor's levels; unseen levels lie below it


@dataclass(frozen=True)
class Numeric:
    """One numeric column, or several for a basis such as poly(x, 3)."""

    expression: Expression
    width: int = 1

    def evaluate(self, rows: Rows, context: Mapping[str, Any]) -> Array:
        """The values, as (rows, width); they may be NaN or infinite."""
        text = self.expression.text
        values = as_array(as_number(self.expression.evaluate(rows, context), text))
        values = values.astype(np.float64, copy=False)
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

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {level: place for place, level in enumerate(self.levels)}

    @cached_property
    def _folded(self) -> dict[str, Any]:
        return {fold(level): level for level in self.levels}

    def codes(self, rows: Rows, context: Mapping[str, Any], excused: Array) -> Array:
        """Positions in `levels`, or an `unseen_code`. An `excused` row may be UNDEFINED."""
        text = self.expression.text
        codes, seen = factorize(self.expression.evaluate(rows, context, as_labels=True), text)
        places = self._places
        twins = {} if places.keys() >= set(seen) else self._folded

        def place(level: Any) -> int:
            if level in places:
                return places[level]
            return unseen_code(level) if self.pooled and fold(level) not in twins else UNDEFINED

        found = np.array([*map(place, seen), UNDEFINED], dtype=np.int64)[codes]
        if not (faulty := (found == UNDEFINED) & ~excused).any():
            return found
        code = codes[faulty].min()
        where = rows.describe(faulty & (codes == code))
        if code < 0:
            raise DataError(f"{text} is NaN in {where}. Change it or remove those rows.")
        if (twin := twins.get(fold(seen[code]))) is not None:
            known = f"the first of {describe_twins(twin, seen[code])}"
        else:
            known = f"only {', '.join(map(repr, self.levels[:8]))}{', ...' * (len(places) > 8)}"
        raise DataError(
            f"{text} has the level {seen[code]!r} in {where}, but the model knows {known}. "
            "Remove or recode those rows, or fit again with that level."
        )


def factorize(values: Any, text: str, *, limited: bool = False) -> tuple[Array, list[Any]]:
    """Each row's code (−1 for NaN), and the distinct values as plain data."""
    if np.ndim(values) != 1:
        raise FormulaError(f"{text} must give one label for each row to be a factor.")
    try:
        codes, distinct = pd.factorize(pd.Series(values, copy=False))
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{text} holds lists or other containers. Give each row one number or one label."
        ) from None
    if limited:
        check_levels(len(distinct), text)
    return codes, [plain_level(level) for level in distinct.tolist()]


def unseen_code(level: Any) -> int:
    """A negative number that stands for the label in any block of rows, and that a float holds."""
    whole = isinstance(level, bool) or (isinstance(level, float) and level.is_integer())
    digest = blake2b(repr(int(level) if whole else level).encode(), digest_size=8).digest()
    return UNDEFINED - 1 - (int.from_bytes(digest, "big") >> 14)


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def plain_level(level: Any) -> Any:
    """A level that can be saved: intervals, dates and the like are known by their text."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if type(level) in (bool, int, float, str) else str(level)
