"""Fill `Units.x` from the values of a design's variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._formula.variables import UNDEFINED, Factor, Numeric, unseen_code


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
class Grouping:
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
