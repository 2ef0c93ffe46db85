"""The questions that are about many units at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.options import number, seed_value, whole_number
from cfmodel._distributions.copula import pool_size
from cfmodel._methods.fit import Fit
from cfmodel._methods.joint import SharedDraws, Source, cannot_answer, joint_draws
from cfmodel._results.benchmark import benchmarked
from cfmodel._results.grouping import Assignment, Grouping
from cfmodel._results.lacking_groups import lacking_groups
from cfmodel._results.ranking import TableRanking
from cfmodel._results.totals import Totals
from cfmodel._tables import Table
from cfmodel.errors import DataError

P = TypeVar("P")


class JointMethods(ABC, Generic[P]):
    """One fitted prior serves every unit, so their errors do not cancel in a sum."""

    _fit: Fit
    _table: Table
    _source: Source
    _held: Any  # the columns that `by` and `weights` may name
    _moments: Any

    @abstractmethod
    def _of_totals(self, totals: Totals) -> P: ...

    def total(self, by: Any = None, weights: Any = None) -> P:
        """The posterior of weighted sums of the units, with the error that they share.

        Parameters
        ----------
        by : str or array_like, optional
            A column that the formula reads, or a label for each row. By default there is one sum.
        weights : str or array_like, optional
            A column that the formula reads, or a number for each row; by default 1. They may be
            negative, for a difference, or True and False, for a subset.

        Returns
        -------
        Posterior
            With a row for each level of `by`, in sorted order. It is in memory.

        Notes
        -----
        A row that was dropped for missing values must have a weight of 0. For a Dask table, pass
        values as Dask Series from the same table. It needs the default or the linear method.

        Put the grouping in the formula, as ``s(region, bs='re')``. Otherwise real differences
        between its levels are shrunk away, and a warning says so if the data show them.

        For ``gamma``, a sum of several units is estimated by its posterior mean. That is more than
        the sum of their estimates, which are 1 / E[1 / variance]. As a variance may have no finite
        mean, the estimate counts none beyond 30 of its standard errors; the intervals count all.

        Examples
        --------
        >>> posterior.total(weights=genes["y"] > 0).conf_int().index.tolist()
        ['total']
        """
        return self._checked(self._added_up(by, weights, average=False))

    def average(self, by: Any = None, weights: Any = None) -> P:
        """The posterior of weighted averages: :meth:`total`, over the sum of the weights.

        Parameters
        ----------
        by, weights : str or array_like, optional
            As in :meth:`total`. No level's weights may sum to zero.

        Returns
        -------
        Posterior
            With a row for each level of `by`, in sorted order.

        Examples
        --------
        >>> posterior.average(by=genes["expr"] > 6).summary_frame().shape
        (2, 6)
        """
        return self._checked(self._added_up(by, weights, average=True))

    def benchmark(self, target: Any, by: Any = None, weights: Any = None) -> pd.Series:
        """The estimates, moved so that their weighted average is a known figure.

        Parameters
        ----------
        target : float, Series, mapping or array_like
            The known average. With `by` it may be one for each level, by label or in sorted order.
        by, weights : str or array_like, optional
            As in :meth:`average`.

        Returns
        -------
        Series

        Notes
        -----
        Each estimate moves in proportion to its weight times its posterior variance, which is the
        least move in standard deviations. The move is made on the link scale, so rates stay
        positive and probabilities below 1. Exact units stay as they are. The table must be in
        memory.

        Examples
        --------
        >>> round(float(posterior.benchmark(0.05).mean()), 6)
        0.05
        """
        if self._table.lazy:
            raise DataError(
                "benchmark needs a table in memory. Use get_prediction(table.compute())."
            )
        rows = Assignment.read(self._held, by, weights, "average").averaged()
        link = self._fit.family.link
        bounds: Any = np.array([[link.lowest], [link.highest]])
        if isinstance(self._source, Totals):
            bounds = self._source.bounds
        return benchmarked(self._moments, bounds, rows, target, grouped=by is not None)

    def ranks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each unit's expected rank among the rows, with an interval. The largest has rank 1.

        Parameters
        ----------
        alpha : float, default 0.05
            Each interval holds at least 1 - `alpha`.

        Returns
        -------
        DataFrame
            ``rank``, and the whole numbers ``lower`` (the best plausible rank) and ``upper``.

        Notes
        -----
        Ties, as at an exact null, are broken at random, so tied units share their average rank and
        their intervals span the tied places. The table must be in memory. Where the model has
        groups, for totals, and in up to 5,000 rows with ``across=``, the ranks count the error that
        is shared, by a fixed set of joint draws. Otherwise they are integrals, which take the units
        to be independent.

        Examples
        --------
        >>> league = posterior.ranks().sort_values("rank")
        >>> list(league)
        ['rank', 'lower', 'upper']
        """
        tail, ranked = number("alpha", alpha, 0, 1) / 2, self._ranked
        return ranked.frame(ranked.ranking.ranks(tail), ["rank", "lower", "upper"])

    def prob_top(self, k: int) -> pd.Series:
        """The chance that each unit is among the `k` largest.

        Parameters
        ----------
        k : int
            The number of places.

        Returns
        -------
        Series
            The chances add up to `k`, or to the number of units if that is less.

        Notes
        -----
        Ties are broken at random, as in :meth:`ranks`. The chances are good to about 0.01, and to
        0.03 in a table of over 10,000 rows with groups.

        Examples
        --------
        >>> round(float(posterior.prob_top(10).sum()))
        10
        """
        k, ranked = whole_number("k", k, 1, 2**62), self._ranked
        return ranked.frame(ranked.ranking.prob_top(k)[None], ["prob_top"])["prob_top"]

    def sample(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """Joint draws from the posterior.

        Parameters
        ----------
        n : int, default 1
            The number of draws for each row.
        seed : int or None, default 0
            None gives fresh draws.

        Returns
        -------
        DataFrame
            A column for each draw.

        Notes
        -----
        The units in a column share one draw of the prior's parameters and of their groups'
        effects, and each unit's draws follow its own posterior. Only the default and linear
        methods know that shared error. With the others, and in a fit that was saved before version
        0.3, units are drawn independently, so a sum of them is too sure.

        Examples
        --------
        >>> posterior.sample(5).shape
        (1000, 5)
        """
        size = whole_number("n", n, 1, 10**7)
        entropy: Any = np.random.SeedSequence(None if seed is None else seed_value(seed)).entropy
        shared = SharedDraws(self._source.level_error, pool_size(size), entropy)
        draws = partial(joint_draws, self._source, size, shared)
        return self._table.collect_seeded(draws, range(size), entropy, label="Drawing")

    @cached_property
    def _ranked(self) -> TableRanking:
        joint = self._source.level_error is not None or isinstance(self._source, Totals)
        return TableRanking(self._source, self._table, joint)

    def _checked(self, sums: Any) -> P:
        if message := lacking_groups(self._fit, sums._source):
            warn("lacking_groups", message)
        return sums

    def _added_up(self, by: Any, weights: Any, average: bool) -> P:
        if self._fit.method in ("paper", "mle"):
            raise cannot_answer(self._fit, "totals and averages")
        if isinstance(self._source, Totals):
            outer = Assignment.read(self._held, by, weights, "average" if average else "total")
            grouping = self._source.grouping.regrouped(outer.averaged() if average else outer)
        else:
            grouping = Grouping.read(self._table, self._held, by, weights, average)
        return self._of_totals(Totals(self._fit, grouping))
