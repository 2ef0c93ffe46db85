"""Rank targets by their posteriors, in one of three ways.

- Targets that may be taken as independent are ranked by quadrature.
- Those that share error are ranked by draws from a copula.
- A few thousand rows of a long table are ranked by their own joint draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._distributions.ranks import DrawnRanking, Knots, Ranking, find_knots, in_pooled_order
from cfmodel._targets.base import Query, TargetBlock, Targets
from cfmodel._targets.draws import Copula, SharedDraws
from cfmodel._targets.shared_error import SharedError
from cfmodel.errors import DataError

# Near either end of a table, a few units decide each rank, so those units get many more knots.
_NEAR_AN_END, _MANY_KNOTS = 300, 257
_KNOT_BUDGET, _LEAST_KNOTS, _MOST_KNOTS = 600_000, 13, 65
# In more rows, the error of their own draws would exceed that of taking them to be independent.
_MOST_DRAWN_ROWS = 5000
_JITTER = 1e-10  # of a typical sd, which breaks ties at random


class TargetRanking:
    """The ranking of the targets that have a posterior, whatever their order."""

    _ranking: Ranking | DrawnRanking

    def __init__(self, targets: Targets, moments: pd.DataFrame) -> None:
        """`moments` holds each target's mean and sd."""
        self._targets, kind = targets, targets.absolute
        mean, sd = moments.to_numpy().T
        ranked = np.flatnonzero(np.isfinite(mean + sd))
        if len(ranked) == 0:
            raise DataError("No row has a posterior to rank. Give rows with data, or fit a prior.")
        if kind.shares_unit_error and len(ranked) <= _MOST_DRAWN_ROWS:
            self._order, self._ranking = ranked, self._by_own_draws(ranked, sd[ranked].mean())
            return
        order = ranked[np.lexsort((sd[ranked], mean[ranked]))]
        ends = _near_an_end(mean[order], sd[order])
        self._order = np.r_[order[ends], order[~ends]]
        knots = self._knots(int(ends.sum()))
        # The error in a regression moves all rows much alike, but that in groups can reorder them.
        reorders = kind.is_sum or targets.fit.rule.level_error is not None
        if reorders and (scores := self._copula_scores()):
            self._ranking = DrawnRanking(len(order), in_pooled_order(knots, scores))
        else:
            self._ranking = Ranking(knots)

    def ranks(self, tail: float) -> pd.DataFrame:
        return self._frame(self._ranking.ranks(tail), ["rank", "lower", "upper"])

    def prob_top(self, k: int) -> pd.Series:
        chances = self._ranking.prob_top(k) if k < len(self._order) else np.ones(len(self._order))
        return self._frame(chances[None], ["prob_top"])["prob_top"]

    def _frame(self, values: Array, names: Sequence[str]) -> pd.DataFrame:
        """From the ranking's order, shape (columns, ranked), to the targets' rows."""
        index = self._targets.index
        out = np.full((len(index), len(names)), np.nan)
        out[self._order] = values.T
        return pd.DataFrame(out, index=index, columns=list(names))

    def _visit(self, fn: Callable[[Array, TargetBlock], Any]) -> None:
        """Call `fn(places, block)` on the ranked targets, with their places in the order."""
        places = np.full(len(self._targets.index), -1)
        places[self._order] = np.arange(len(self._order))

        def on_block(block: TargetBlock) -> Array:
            ranked = block.extra["place"] >= 0
            own = block if ranked.all() else block.take(ranked)
            fn(own.extra["place"], own)
            return np.empty((len(block), 0))

        self._targets.answer(Query(on_block, [], extra={"place": places}, label="Ranking"))

    def _knots(self, ends: int) -> list[Knots]:
        """Those of the first `ends` targets, and of the others."""
        size = len(self._order)
        count = int(np.clip(_KNOT_BUDGET // size, _LEAST_KNOTS, _MOST_KNOTS))
        near, others = Knots.empty(ends, _MANY_KNOTS), Knots.empty(size - ends, count)

        def visit(places: Array, block: TargetBlock) -> None:
            # Each block writes to its own places, so blocks may come in any order.
            for knots, own, first in ((near, places < ends, 0), (others, places >= ends, ends)):
                for rows, chunk in block.take(own).chunks():
                    at = places[own][rows] - first
                    found = find_knots(chunk.marginals(), knots.values.shape[1])
                    knots.values[at], knots.depths[at] = found

        self._visit(visit)
        return [near, others]

    def _copula_scores(self) -> Callable[[int, int], Array] | None:
        """What draws the normal scores; None if the fit does not know every shared error."""
        found: list[tuple[Array, Any, Array]] = []

        def visit(places: Array, block: TargetBlock) -> None:
            for rows, chunk in block.chunks():
                marginals, error = chunk.joint()
                if error is not None:
                    # Widening every posterior alike hardly changes their order.
                    copula = Copula.of(error, marginals)
                    found.append((places[rows], error, copula.correlations))

        self._visit(visit)
        if sum(len(each[0]) for each in found) < len(self._order):
            return None
        places, errors, correlations = zip(*found, strict=True)
        order = np.argsort(np.concatenate(places))
        error = SharedError.joined(errors).take(order)
        level_error = self._targets.fit.rule.level_error
        # A little error of their own breaks the ties of units that are one and the same.
        correlation = np.minimum(np.concatenate(correlations), 1 - 1e-9)[order]

        def scores(batch: int, width: int) -> Array:
            rng = np.random.default_rng(batch)
            return SharedDraws(level_error, width, batch).scores(Copula(error, correlation), rng)

        return scores

    def _by_own_draws(self, ranked: Array, sd: float) -> DrawnRanking:
        targets, level_error = self._targets, self._targets.fit.rule.level_error
        nulls = targets.answer(Query(lambda block: block.nulls()[:, None], ["null"]))["null"]
        # Ties lie at the null, and measuring from there keeps the jitter's digits.
        null, jitter = nulls.median(), _JITTER * (sd or 1)

        def draw(batch: int, width: int) -> Array:
            shared = SharedDraws(level_error, width, batch)

            def untied(block: TargetBlock, rng: np.random.Generator) -> Array:
                values = block.draws(width, shared, rng) - null
                return values + rng.random(values.shape) * jitter

            found = targets.answer(Query(untied, range(width), seed=batch, label="Ranking"))
            return found.to_numpy()[ranked]

        return DrawnRanking(len(ranked), draw, drawn_rows=len(nulls))


def _near_an_end(mean: Array, sd: Array) -> Array:
    """The units likeliest to come first or last. Equal units stay together."""
    if len(mean) <= 2 * _NEAR_AN_END:
        return np.ones(len(mean), dtype=bool)
    high, low = mean + sd, mean - sd
    return (high > np.sort(high)[-_NEAR_AN_END - 1]) | (low < np.sort(low)[_NEAR_AN_END])
