"""The numbers and factors that terms are made of, and the columns of `Units.x` that they fill."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula.columns import Cells, Subset
from cfmodel._formula.expression import Expression, as_array, as_number
from cfmodel._formula.limits import check_levels
from cfmodel._formula.text import describe_twins, fold
from cfmodel.errors import DataError, FormulaError

UNDEFINED = -1  # in place of a position among a factor's levels; unseen levels lie below it


@dataclass(frozen=True)
class Numeric:
    """One numeric column, or several for a basis such as poly(x, 3)."""

    expression: Expression
    width: int = 1

    def evaluate(self, rows: Subset, context: Mapping[str, Any]) -> Array:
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

    def where(self, marked: Array, cells: Cells, context: Mapping[str, Any]) -> Array:
        """A single column's value in each `marked` row, and NaN in the others."""
        values = np.full(len(marked), np.nan)
        if marked.any():
            rows = cells.rows(marked, self.expression.columns)
            values[marked] = self.evaluate(rows, context)[:, 0]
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

    def codes(self, rows: Subset, context: Mapping[str, Any], excused: Array) -> Array:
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


@dataclass(frozen=True)
class Product:
    """Adjacent columns of `Units.x`: every product of one column from each of some variables."""

    term: str
    start: int
    variables: tuple[int, ...]  # positions in `Design.variables`; the first varies fastest
    reduced: tuple[bool, ...]  # for each, whether it is a factor that uses its reduced coding
    level: int | None = None  # of a single factor, where only that level's column is wanted

    def fill(self, x: Array, variables: Sequence[Numeric | Factor], values: list[Array]) -> Array:
        """Write the columns, and tell in which rows they are defined.

        Indicators only choose the column that a row writes to, so levels cost nothing.
        """
        defined = np.ones(len(x), dtype=bool)
        chosen: Any = self.start
        active = None
        columns: list[tuple[int, Any]] = [(0, 1.0)]
        stride = 1
        for place, reduced in zip(self.variables, self.reduced, strict=True):
            variable, value = variables[place], values[place]
            if isinstance(variable, Factor):
                defined &= value != UNDEFINED
                if self.level is not None:
                    value = (value == self.level)[:, None]
                elif reduced and np.ndim(variable.coding):
                    value = np.asarray(variable.coding).take(value, axis=0, mode="clip")
                else:
                    active = (value >= 0) & (True if active is None else active)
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
            defined &= np.isfinite(column)
            if active is None:
                x[:, chosen + offset] = column
            else:
                at = np.flatnonzero(active)
                x[at, chosen[at] + offset] = column[at] if np.ndim(column) else column
        return defined


@dataclass(frozen=True)
class GroupCodes:
    """A grouping term's column of codes, and the column of its slope if it has one."""

    term: str
    start: int
    variables: tuple[int, ...]  # positions in `Design.variables`: factors, and then any slope
    # Where factors are crossed, the sorted numbers of the combinations that the training rows had.
    # The first factor varies fastest.
    cells: Array | None = None

    def fill(self, x: Array, variables: Sequence[Numeric | Factor], values: list[Array]) -> Array:
        factors = {at: v for at in self.variables if isinstance(v := variables[at], Factor)}
        codes = np.array([values[place] for place in factors])
        defined, level = (codes != UNDEFINED).all(axis=0), codes[0]
        if self.cells is not None:
            sizes = [len(factor.levels) for factor in factors.values()]
            cell = np.ravel_multi_index(tuple(codes), sizes, mode="clip", order="F")
            level = np.searchsorted(self.cells, cell)
            level[(codes < 0).any(axis=0) | (self.cells.take(level, mode="clip") != cell)] = -1
        x[:, self.start] = level
        if (unseen := level < 0).any():
            # With the term's name, so that district 1 and school 1 do not share an effect.
            distinct, places = np.unique(codes[:, unseen].T, axis=0, return_inverse=True)
            hashes = np.array([unseen_code((self.term, *each)) for each in distinct.tolist()])
            x[unseen, self.start] = hashes[places.ravel()]
        if len(factors) < len(self.variables):
            x[:, self.start + 1] = slope = values[self.variables[-1]][:, 0]
            defined &= np.isfinite(slope)
        return defined
