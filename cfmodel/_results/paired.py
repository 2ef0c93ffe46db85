"""Fit several models of one response so that their held-out losses pair up, row by row.

Left alone, models drop different rows as missing or far out, and on a large table each draws its
own pilot sample, on which its risk is measured.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._methods.fit import Fit
from cfmodel._tables import Table
from cfmodel._tables.training import pilot_size
from cfmodel.errors import OptionError


def complete_in_all(tables: Sequence[Table]) -> Any:
    """For each row, whether every table has it complete. It is lazy if they are."""
    return reduce(and_, (table.collect(_ones, ["kept"])["kept"].notnull() for table in tables))


def _ones(units: Units) -> Array:
    return np.ones((len(units), 1))


class SharedPilot:
    """A table whose samples come from given rows."""

    def __init__(self, table: Table, rows: Units) -> None:
        self._table, self.rows = table, rows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._table, name)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        return self.rows.take(keep(self.rows))

    def losses(self, fit: Fit) -> Array:
        """The fit's loss and the raw estimate's, of shape (2, rows); NaN where it has none."""
        scored = fit.screen.routes(fit.family, fit.prepared(self.rows)).ordinary
        losses = np.full((2, len(self.rows)), np.nan)
        losses[:, scored] = np.asarray(fit.report.loss), np.asarray(fit.report.raw_loss)
        return losses


def shared_pilots(tables: Sequence[Table], seed: int) -> list[SharedPilot]:
    """For tables that have the same complete rows, in the same order."""
    first = tables[0]
    share = min(pilot_size(table.design.terms) for table in tables) / first.n_complete
    rows = [table.read(table.thinned(share, seed)[0]).units for table in tables]
    for table, units in zip(tables, rows, strict=True):
        if not _same_data(rows[0], units):
            raise OptionError(
                f"{first.design.formula!r} and {table.design.formula!r} differ in their response "
                "or noise, so their risks measure different things. Vary only the covariates."
            )
    return [SharedPilot(*pair) for pair in zip(tables, rows, strict=True)]


def _same_data(one: Units, other: Units) -> bool:
    def data(units: Units) -> Array:
        return np.concatenate([a.ravel() for a in (units.y, units.noise, *units.extra.values())])

    left, right = data(one), data(other)
    return left.shape == right.shape and np.allclose(left, right, 1e-12, 0, equal_nan=True)
