"""Rank the rows of a table by their posteriors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.shared import LevelError
from cfmodel._base.units import Array, Units, join_units
from cfmodel._distributions.ranks import DrawnRanking, Knots, Ranking, find_knots
from cfmodel._methods.fit import in_chunks
from cfmodel._methods.joint import Shared, SharedDraws, Source, correlations_with, join_shared
from cfmodel._tables import Table
from cfmodel._tables.training import CHUNK_ROWS
from cfmodel.errors import DataError

# Near either end of a table, a few units decide each rank, so those units get many more knots.
_NEAR_AN_END, _MANY_KNOTS = 300, 257
_KNOT_BUDGET, _LEAST_KNOTS, _MOST_KNOTS = 600_000, 13, 65


class TableRanking:
    """The ranking of the rows that have a posterior, whatever their order."""

    ranking: Ranking | DrawnRanking

    def __init__(self, source: Source, table: Table, joint: bool) -> None:
        if table.lazy:
            raise DataError(
                "Ranks compare every row with every other, so they need a table in memory. "
                "Use get_prediction(table.compute())."
            )
        self._source = source
        moments = table.collect(in_chunks(self._moments), ["mean", "sd"], label="Ranking")
        self._index, (mean, sd) = moments.index, moments.to_numpy().T
        order = np.lexsort((sd, mean))
        order = order[np.isfinite(mean + sd)[order]]
        if len(order) == 0:
            raise DataError("No row has a posterior to rank. Give rows with data, or fit a prior.")
        ends = _near_an_end(mean[order], sd[order])
        self._order = np.r_[order[ends], order[~ends]]
        self._places = np.full(len(self._index), -1)
        self._places[self._order] = np.arange(len(order))
        knots = self._knots(table, int(ends.sum()))
        if joint and (dependence := self._dependence(table)):
            self.ranking = DrawnRanking(knots, partial(_scores, source.level_error, *dependence))
        else:
            self.ranking = Ranking(knots)

    def frame(self, values: Array, names: Sequence[str]) -> pd.DataFrame:
        """From the ranking's order, shape (columns, units), to the table's rows."""
        out = np.full((len(self._index), len(names)), np.nan)
        out[self._order] = values.T
        return pd.DataFrame(out, index=self._index.copy(), columns=list(names))

    def _moments(self, units: Units) -> Array:
        posterior = self._source.distribution(units)
        return np.array([posterior.mean, np.sqrt(posterior.variance)])

    def _knots(self, table: Table, ends: int) -> list[Knots]:
        """Those of the first `ends` units, and of the others."""
        size = len(self._order)
        count = int(np.clip(_KNOT_BUDGET // size, _LEAST_KNOTS, _MOST_KNOTS))
        near, others = Knots.empty(ends, _MANY_KNOTS), Knots.empty(size - ends, count)
        gathered: list[tuple[Array, Units]] = []  # scattered rows are quicker solved together

        def visit(units: Units) -> Array:
            own = units.extra["place"]
            # Each block writes to its own places, so blocks may come in any order.
            at_end, rest = (own >= 0) & (own < ends), own >= ends
            gathered.append((own[at_end], units.take(at_end)))
            self._fill(others, own[rest] - ends, units.take(rest))
            return np.empty((len(units), 0))

        table.with_extra(place=self._places).collect(visit, [], label="Ranking")
        rows, parts = zip(*gathered, strict=True)
        self._fill(near, np.concatenate(rows), join_units(list(parts)))
        return [near, others]

    def _dependence(self, table: Table) -> tuple[Shared, Array] | None:
        """Each unit's shared error, and its score's correlation with that."""
        found: list[tuple[Array, Any, Array]] = []

        def visit(units: Units) -> Array:
            own = units.extra["place"]
            ranked = np.flatnonzero(own >= 0)
            for first in range(0, len(ranked), CHUNK_ROWS):
                chunk = units.take(rows := ranked[first : first + CHUNK_ROWS])
                if (shared := self._source.shared(chunk)) is not None:
                    distribution = self._source.distribution(chunk)
                    found.append((own[rows], shared, correlations_with(shared, distribution)))
            return np.empty((len(units), 0))

        table.with_extra(place=self._places).collect(visit, [], label="Ranking")
        if sum(len(each[0]) for each in found) < len(self._order):
            return None
        places, shared, correlations = zip(*found, strict=True)
        order = np.argsort(np.concatenate(places))
        # A little error of their own breaks the ties of units that are one and the same.
        correlation = np.minimum(np.concatenate(correlations), 1 - 1e-9)
        return join_shared(list(shared)).take(order), correlation[order]

    def _fill(self, knots: Knots, places: Array, units: Units) -> None:
        for first in range(0, len(units), CHUNK_ROWS):
            chunk = slice(first, first + CHUNK_ROWS)
            found = find_knots(self._source.distribution(units.take(chunk)), knots.values.shape[1])
            knots.values[places[chunk]], knots.depths[places[chunk]] = found


def _scores(
    error: LevelError | None, shared: Shared, correlations: Array, batch: int, width: int
) -> Array:
    rng = np.random.default_rng(batch)
    return SharedDraws(error, width, batch).scores(shared, correlations, rng)


def _near_an_end(mean: Array, sd: Array) -> Array:
    """The units likeliest to come first or last. Equal units stay together."""
    if len(mean) <= 2 * _NEAR_AN_END:
        return np.ones(len(mean), dtype=bool)
    high, low = mean + sd, mean - sd
    return (high > np.sort(high)[-_NEAR_AN_END - 1]) | (low < np.sort(low)[_NEAR_AN_END])
