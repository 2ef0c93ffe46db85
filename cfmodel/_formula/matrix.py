"""Fill `Units.x` from the values of a design's variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._formula.variables import UNDEFINED, Factor, Numeric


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
