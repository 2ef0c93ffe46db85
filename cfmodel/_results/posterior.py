"""The units' posterior distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.memory import needing_memory
from cfmodel._base.options import choice, number, seed_value, whole_number
from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._results.lacking_groups import lacking_groups
from cfmodel._tables.svalues import with_svalue
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._targets.base import Query, TargetBlock, Targets
from cfmodel._targets.benchmark import benchmarked
from cfmodel._targets.draws import SharedDraws
from cfmodel._targets.grouping import Assignment
from cfmodel._targets.ranking import TargetRanking
from cfmodel._targets.relative import relative
from cfmodel._targets.totals import Totals
from cfmodel.errors import DataError, OptionError


class Posterior:
    """Each unit's posterior, as :meth:`CfResults.get_prediction` returns it.

    Every result has the data's index and order, with NaN in rows dropped for missing values.
    It is a pandas object, or a lazy Dask one for a Dask table. The parameter is the effect
    (``gaussian``), the rate per unit of exposure (``poisson``), the probability (``binomial``) or
    the variance (``gamma``). The result of :meth:`total` or :meth:`average` has a row for each sum.

    Examples
    --------
    The examples of the methods all start from these lines.

    >>> import numpy as np
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway().head(1000)
    >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
    >>> posterior = results.get_prediction()
    >>> screen = cf.fit("y ~ s(expr) | sigma2", genes, null=0).get_prediction()
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
    >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
    >>> tissues = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
    """

    def __init__(self, targets: Targets) -> None:
        self._targets = targets

    def __repr__(self) -> str:
        return f"<cfmodel.Posterior of {self._targets.description}>"

    # Each target alone

    @property
    def predicted_mean(self) -> pd.Series:
        """The shrunken estimate: the posterior mean, or for ``gamma`` 1 / E[1 / variance]."""
        return self._moments["mean"].copy()

    @property
    def se_mean(self) -> pd.Series:
        """The posterior standard deviation; for ``gamma``, by the delta method."""
        return self._moments["mean_se"].copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Each interval holds 1 - `alpha`.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``.

        Examples
        --------
        >>> list(posterior.conf_int(alpha=0.1))
        ['lower', 'upper']
        """
        tail = number("alpha", alpha, 0, 1) / 2
        return self._targets.collect(
            ["lower", "upper"], lambda d, _: _quantiles(d, [tail, 1 - tail])
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, its standard error and its interval for each row.

        Parameters
        ----------
        alpha : float, default 0.05
            Each interval holds 1 - `alpha`.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. The ``gaussian`` family
            adds ``lfsr`` and ``svalue``, and a fit with ``null=`` adds ``lfdr`` and ``qvalue``.

        Examples
        --------
        >>> list(screen.summary_frame())[4:]
        ['lfsr', 'svalue', 'lfdr', 'qvalue']
        """
        return self._summary_frame(alpha)

    def _summary_frame(self, alpha: float, visit: Callable[..., None] | None = None) -> Any:
        """`visit` gets each chunk's marginals, its block, and the tails behind any `lfsr`."""
        tail = number("alpha", alpha, 0, 1) / 2
        has_sign, has_lfdr = self._targets.has_sign, self._targets.has_lfdr
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        names += ["lfsr"] * has_sign + ["lfdr"] * has_lfdr

        def columns(d: Distribution, block: TargetBlock) -> list[Array]:
            values = [d.mean, np.sqrt(d.variance), *_quantiles(d, [tail, 1 - tail])]
            tails = d.tails(block.origins()) if has_sign else None
            if tails:
                values.append(np.minimum(*tails))
            if has_lfdr:
                values.append(block.null_chances(d))
            if visit:
                visit(d, block, tails)
            return values

        frame = self._targets.collect(names, columns)
        if not self._targets.lazy:  # which saves `predicted_mean` a pass
            vars(self).setdefault("_moments", frame.iloc[:, :2].copy())
        return with_svalue(frame) if has_sign else frame

    def quantile(self, q: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """Posterior quantiles.

        Parameters
        ----------
        q : float or sequence of float
            Levels strictly between 0 and 1.

        Returns
        -------
        Series or DataFrame
            A Series for one level, and a column each for several.

        Examples
        --------
        >>> medians = posterior.quantile(0.5)
        >>> quartiles = posterior.quantile([0.25, 0.75])
        """
        levels = [number("q", level, 0, 1) for level in _listed("q", q)]
        frame = self._targets.collect(levels, lambda d, _: _quantiles(d, levels))
        return frame if np.ndim(q) else frame[levels[0]]

    def cdf(self, a: Any) -> pd.Series:
        """P(parameter ≤ `a`).

        Parameters
        ----------
        a : float or array_like
            One number, or one for each row of the data.

        Examples
        --------
        >>> not_positive = posterior.cdf(0)
        >>> below_raw = posterior.cdf(genes["y"])
        """
        return self._at_bounds("cdf", {"a": a}, lambda d, at: d.cdf(at))

    def prob(self, lower: Any = None, upper: Any = None) -> pd.Series:
        """P(`lower` < parameter ≤ `upper`).

        Parameters
        ----------
        lower, upper : float or array_like, optional
            One number, or one for each row of the data. None is no bound.

        Examples
        --------
        >>> doubled = posterior.prob(lower=1)
        >>> small = posterior.prob(-0.5, 0.5)
        """

        def between(d: Distribution, low: Array, high: Array) -> Array:
            if (low > high).any():
                raise OptionError("lower must not exceed upper.")
            # Subtract within the smaller tail, where the digits are.
            below_high, above_low = d.cdf(high), d.sf(low) - d.atom(low)
            from_above = above_low - (d.sf(high) - d.atom(high))
            return np.clip(
                np.where(below_high < above_low, below_high - d.cdf(low), from_above), 0, 1
            )

        bounds = {
            "lower": -np.inf if lower is None else lower,
            "upper": np.inf if upper is None else upper,
        }
        return self._at_bounds("prob", bounds, between)

    def lfsr(self, threshold: float = 0) -> pd.Series:
        """The local false sign rate: the chance that the likelier sign is wrong.

        Parameters
        ----------
        threshold : float, default 0
            An effect within this distance of the null value counts as an error too.

        Notes
        -----
        It is the smaller of P(θ - null ≤ `threshold`) and P(θ - null ≥ -`threshold`), so an exact
        null is an error. Without ``null=``, only ``gaussian`` has signs, measured from zero.

        Examples
        --------
        >>> bool((screen.lfsr(threshold=1) >= screen.lfsr()).all())
        True
        """
        return self._lfsr_frame(threshold)["lfsr"]

    def svalue(self, threshold: float = 0) -> pd.Series:
        """The mean `lfsr` of the rows at least as certain: the error rate of a list cut there.

        Parameters
        ----------
        threshold : float, default 0
            As in :meth:`lfsr`.

        Examples
        --------
        >>> hits = genes[screen.svalue() < 0.05]
        """
        return with_svalue(self._lfsr_frame(threshold))["svalue"]

    def lfdr(self, *, by_unit: bool = False) -> pd.Series:
        """The local false discovery rate: the chance that the effect is exactly the null value.

        Parameters
        ----------
        by_unit : bool, default False
            With ``across=``, give each unit's chance of being null in every condition.

        Notes
        -----
        It needs a fit with ``null=``. Data can hardly tell a tiny effect from none, so this leans
        on the prior more than `lfsr` does.

        Examples
        --------
        >>> real = genes[screen.lfdr() < 0.2]
        """
        if choice("by_unit", by_unit, (True, False)):
            return self._targets.absolute.null_in_all()
        return self._lfdr_frame()["lfdr"]

    def qvalue(self) -> pd.Series:
        """The mean `lfdr` of the rows at least as certain: the share of nulls in that list.

        It needs a fit with ``null=``.

        Examples
        --------
        >>> hits = genes[screen.qvalue() < 0.05]
        """
        return with_svalue(self._lfdr_frame())["qvalue"]

    def mgf(self, t: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """E[exp(tθ)] from the fitted score, for the canonical parameter θ (Theorems 1 and 2).

        Parameters
        ----------
        t : float or sequence of float
            The points.

        Returns
        -------
        Series or DataFrame
            A Series for one point, and a column each for several.

        Notes
        -----
        θ is the effect, the log of the rate, the log odds, or -1 / variance. For ``method="paper"``
        this may be no distribution's MGF, and intervals and draws only approximate it. A fit with
        estimated variances or censored counts has no score, and raises an error.

        Examples
        --------
        >>> fold_change = posterior.mgf(0.693)  # log 2, as y is a log2 fold change
        """
        return self._transform("mgf", t, 1.0)

    def characteristic(self, t: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """E[exp(itθ)], from the fitted score and in the same form as :meth:`mgf`.

        Parameters
        ----------
        t : float or sequence of float
            The points.

        Examples
        --------
        >>> values = posterior.characteristic([0.5, 1.0])
        """
        return self._transform("characteristic", t, 1j)

    # Other targets

    def relative(self, to: Any) -> Posterior:
        """The posterior of each value less `to` (``gaussian``), or divided by it (the others).

        Parameters
        ----------
        to : str, array_like or float
            A column of the data, a value for each row, or one number. It is taken as known. For a
            ratio it must be positive. A row where it is missing has no result.

        Returns
        -------
        Posterior
            Its ranks, chances and totals are net of `to`, such as a hospital's expected risk.

        Notes
        -----
        `lfsr` is then measured from `to`. `lfdr` remains the chance of the fit's own null.

        Examples
        --------
        >>> expected = results.get_prior().predicted_mean
        >>> surprises = posterior.relative(expected).ranks()
        >>> bool(np.allclose(posterior.relative(1).prob(lower=0), posterior.prob(lower=1)))
        True
        """
        return Posterior(relative(self._targets, to))

    def contrast(self, a: Any, b: Any) -> Posterior:
        """The posterior of each unit's effect in one condition, less its effect in another.

        Parameters
        ----------
        a, b : label
            Two of the conditions in the column `across`.

        Returns
        -------
        Posterior
            With a row for each unit, in sorted order. With ``null=``, its `lfdr` is the chance
            that the two effects are exactly equal.

        Examples
        --------
        >>> tissues.get_prediction().contrast("fat", "gut").summary_frame().shape
        (200, 8)
        """
        return Posterior(self._targets.contrast(a, b))

    def total(self, by: Any = None, weights: Any = None) -> Posterior:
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
        return add_up(self, by, weights, average=False)

    def average(self, by: Any = None, weights: Any = None) -> Posterior:
        """The posterior of weighted averages: :meth:`total`, over the sum of the weights.

        Parameters
        ----------
        by, weights : str or array_like, optional
            As in :meth:`total`. No level's weights may sum to zero.

        Examples
        --------
        >>> posterior.average(by=genes["expr"] > 6).summary_frame().shape
        (2, 6)
        """
        return add_up(self, by, weights, average=True)

    # The targets together

    def benchmark(self, target: Any, by: Any = None, weights: Any = None) -> pd.Series:
        """The estimates, moved so that their weighted average is a known figure.

        Parameters
        ----------
        target : float, Series, mapping or array_like
            The known average. With `by` it may be one for each level, by label or in sorted order.
        by, weights : str or array_like, optional
            As in :meth:`average`.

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
        self._require_in_memory("benchmark needs")
        rows = Assignment.read(self._targets.columns, by, weights, "average").averaged()
        return benchmarked(
            self._moments, self._targets.bounds, rows, target, grouped=by is not None
        )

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
        tail = number("alpha", alpha, 0, 1) / 2
        return self._ranked.ranks(tail)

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
        k = whole_number("k", k, 1, 2**62)
        return self._ranked.prob_top(k)

    def sample(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """Joint draws from the posterior.

        Parameters
        ----------
        n : int, default 1
            The number of draws for each row. A size that cannot fit in memory is refused.
        seed : int or None, default 0
            None gives fresh draws.

        Returns
        -------
        DataFrame
            A column for each draw.

        Notes
        -----
        The units in a column share one draw of the prior's centre and spread and of their groups'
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
        level_error = self._targets.fit.rule.level_error
        shared = SharedDraws.for_sample(level_error, size, entropy)

        def draws(block: TargetBlock, rng: np.random.Generator) -> Array:
            return block.draws(size, shared, rng)

        rows = 0 if self._targets.lazy else len(self._targets.index)  # Dask checks each partition
        # Beside the result, a chunk of rows holds its scores and three arrays like them.
        numbers = size * (rows + 4 * min(rows, CHUNK_ROWS))
        cure = "Ask for fewer draws at a time, each time with another seed, or for fewer rows."
        with needing_memory(numbers, f"n={size:,} draws of {rows:,} rows", cure):
            return self._targets.answer(Query(draws, range(size), seed=entropy, label="Drawing"))

    @cached_property
    def _moments(self) -> Any:
        return self._targets.collect(
            ["mean", "mean_se"], lambda d, _: [d.mean, np.sqrt(d.variance)]
        )

    @cached_property
    def _ranked(self) -> TargetRanking:
        self._require_in_memory("Ranks compare every row with every other, so they need")
        return TargetRanking(self._targets, self._moments)

    def _require_in_memory(self, subject: str) -> None:
        if self._targets.lazy:
            raise DataError(f"{subject} a table in memory. Use get_prediction(table.compute()).")

    def _lfsr_frame(self, threshold: float) -> Any:
        if not self._targets.has_sign:
            raise OptionError(
                f"A {self._targets.fit.family.parameter} has no sign to get wrong. Fit it with "
                "null=, or use prob(lower=...) for the chance that it exceeds a value."
            )
        if (size := number("threshold", threshold)) < 0:
            raise OptionError("threshold is a size of effect, so it cannot be negative.")
        return self._targets.collect(
            ["lfsr"], lambda d, block: [_false_sign_rate(d, block.origins(), size)]
        )

    def _lfdr_frame(self) -> Any:
        if self._targets.absolute.is_sum:
            raise OptionError(
                "A sum has no lfdr or qvalue: whether all its units are null hangs on the share of "
                "nulls, which data hardly tell. Use lfsr and svalue."
            )
        if not self._targets.has_lfdr:
            cure = (
                "null=0, or use lfsr and svalue"
                if self._targets.has_sign
                else "null=, or compare with a value by prob(lower=...)"
            )
            raise OptionError(
                "This fit has no exact null, and so no lfdr or qvalue. Fit the default method "
                f"with {cure}."
            )
        return self._targets.collect(["lfdr"], lambda d, block: [block.null_chances(d)])

    def _transform(self, name: str, t: Any, unit: complex) -> Any:
        values = [number("t", value) for value in _listed("t", t)]
        frame = self._targets.mgfs(np.array(values) * unit, values if np.ndim(t) else [name], name)
        return frame if np.ndim(t) else frame[name]

    def _at_bounds(self, name: str, bounds: dict[str, Any], fn: Callable[..., Array]) -> Any:
        values = {f"bound {key}": self._bound(key, value) for key, value in bounds.items()}
        keys = list(values)

        def column(marginals: Distribution, block: TargetBlock) -> list[Array]:
            own = np.array([block.extra[key] for key in keys])
            unknown = np.isnan(own).any(axis=0)
            return [np.where(unknown, np.nan, fn(marginals, *np.where(unknown, 0, own)))]

        return self._targets.collect([name], column, **values)[name]

    def _bound(self, name: str, value: Any) -> Array | float:
        try:
            array = np.asarray("" if value is None else value, dtype=float)  # not None as NaN
        except (TypeError, ValueError):
            raise OptionError(f"{name} must be a number, or one number for each row.") from None
        if array.ndim == 0:
            return float(array)
        if self._targets.lazy:
            raise OptionError(f"For a Dask table, {name} must be a single number.")
        if array.shape != (len(index := self._targets.index),):
            raise OptionError(f"{name} must be a number, or {len(index)}: one for each row.")
        if isinstance(value, pd.Series) and not value.index.equals(index):
            raise OptionError(f"The index of {name} is not the data's. Reindex it to match.")
        return array


def add_up(
    posterior: Posterior, by: Any, weights: Any, *, average: bool, check: bool = True
) -> Posterior:
    """`total` or `average`. To `check` is to warn if the model lacks the groups of `by`."""
    targets = posterior._targets
    assignment = Assignment.read(targets.columns, by, weights, "average" if average else "total")
    sums = targets.summed(assignment.averaged() if average else assignment)
    if check and (message := lacking_groups(targets.fit, cast(Totals, sums.absolute))):
        warn("lacking_groups", message)
    return Posterior(sums)


def _listed(name: str, value: Any) -> list[Any]:
    values = np.ravel(np.asarray(value, dtype=object)).tolist()
    if not values:
        raise OptionError(f"{name} is empty. Give at least one value.")
    return values


def _quantiles(distribution: Distribution, levels: Sequence[float]) -> list[Array]:
    return list(distribution.quantiles(np.clip(levels, 1e-250, 1 - 2e-16)))


def _false_sign_rate(distribution: Distribution, at: Array, threshold: float) -> Array:
    if threshold == 0:
        return np.minimum(*distribution.tails(at))
    return np.minimum(distribution.cdf(at + threshold), distribution.sf(at - threshold))
