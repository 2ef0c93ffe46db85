"""Rank the rows of a long table by joint draws, since one unit's effects move together."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.ranks import DrawnRanking
from cfmodel._methods.conditions.questions import draws, rule_of
from cfmodel._methods.fit import Fit
from cfmodel._results.ranking import TableRanking
from cfmodel._tables import Table

MOST_ROWS = 5000  # in more, the error of the draws would exceed that of taking rows to be apart
_NUMBERS, _MOST_DRAWS, _BATCH_NUMBERS = 40_000_000, 20_000, 2**22
_JITTER = 1e-10  # of a typical error, which breaks ties at random


class UnitRanking(TableRanking):
    def __init__(self, fit: Fit, table: Table, ranked: Array) -> None:
        """`ranked` holds the places of the rows that have a posterior."""
        self._index, self._order = table.index, ranked
        self.ranking = _Drawn(fit, table, ranked)


class _Drawn(DrawnRanking):
    def __init__(self, fit: Fit, table: Table, ranked: Array) -> None:
        self._fit, self._table, self._ranked, self.size = fit, table, ranked, len(ranked)
        self._draws = min(_NUMBERS // self.size, _MOST_DRAWS)

    def _batches(self) -> Iterator[Array]:
        width = _BATCH_NUMBERS // self._table.n_rows + 1
        for number, first in enumerate(range(0, self._draws, width)):
            count = min(width, self._draws - first)
            own = partial(_untied, self._fit, count, number)
            found = self._table.collect_seeded(own, range(count), number, label="Ranking")
            yield np.ascontiguousarray(found.to_numpy()[self._ranked].T)


def _untied(fit: Fit, count: int, entropy: int, rows: Units, rng: np.random.Generator) -> Array:
    prior = rule_of(fit, "ranks").joint
    values = draws(fit, count, entropy, rows, rng) - prior.origin
    return values + rng.random(values.shape) * (_JITTER * prior.typical.min())
