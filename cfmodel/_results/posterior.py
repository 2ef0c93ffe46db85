"""The units' posterior distributions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import choice, number
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._methods.joint import Rows, Source
from cfmodel._results.conditions import ConditionPosterior
from cfmodel._results.totals import Totals
from cfmodel._tables import Table
from cfmodel._tables.threads import map_in_order
from cfmodel._tables.training import CHUNK_ROWS
from cfmodel.errors import OptionError

_CHUNK_NUMBERS = 160_000  # in one array of components by units


class Posterior(ConditionPosterior["Posterior"]):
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

    def __init__(self, fit: Fit, table: Table, _held: Any = None) -> None:
        self._fit, self._table, self._source = fit, table, Rows(fit)
        self._held = table.frame if _held is None else _held

    def __repr__(self) -> str:
        if isinstance(self._source, Totals):
            count = self._table.n_rows
            return f"<cfmodel.Posterior of {count:,} weighted sum{'s' * (count > 1)} of the units>"
        return f"<cfmodel.Posterior of each unit's {self._fit.family.parameter}>"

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
        return self._collect(["lower", "upper"], lambda d: _quantiles(d, [tail, 1 - tail]))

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
        tail, null = number("alpha", alpha, 0, 1) / 2, self._fit.rule.null
        signed = self._fit.family.link.signed
        if isinstance(self._source, Totals):
            null = None
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        names += ["lfsr"] * signed + ["lfdr"] * (null is not None)

        def columns(d: Distribution, origin: Array) -> list[Array]:
            values = [d.mean, np.sqrt(d.variance), *_quantiles(d, [tail, 1 - tail])]
            if signed:
                values.append(_false_sign_rate(d, origin, 0.0))
            return values if null is None else [*values, d.atom(origin)]

        frame = self._collect_about_origin(names, columns)
        if not self._table.lazy:  # which saves `predicted_mean` a pass
            vars(self).setdefault("_moments", frame[names[:2]].copy())
        return self._table.with_svalue(frame) if signed else frame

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
        frame = self._collect(levels, lambda d: _quantiles(d, levels))
        return frame if np.ndim(q) else frame[levels[0]]

    def cdf(self, a: Any) -> pd.Series:
        """P(parameter ≤ `a`).

        Parameters
        ----------
        a : float or array_like
            One number, or one for each row of the data.

        Returns
        -------
        Series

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

        Returns
        -------
        Series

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

        Returns
        -------
        Series

        Notes
        -----
        It is the smaller of P(θ - null ≤ `threshold`) and P(θ - null ≥ -`threshold`), so an exact
        null is an error. Without ``null=``, signs are measured from zero. ``gaussian`` only.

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
            An effect within this distance of the null value counts as an error too.

        Returns
        -------
        Series

        Examples
        --------
        >>> hits = genes[screen.svalue() < 0.05]
        """
        return self._table.with_svalue(self._lfsr_frame(threshold))["svalue"]

    def lfdr(self, *, by_unit: bool = False) -> pd.Series:
        """The local false discovery rate: the chance that the effect is exactly the null value.

        Parameters
        ----------
        by_unit : bool, default False
            With ``across=``, give each unit's chance of being null in every condition.

        Returns
        -------
        Series

        Notes
        -----
        It needs a fit with ``null=``. Data can hardly tell a tiny effect from none, so this leans
        on the prior more than `lfsr` does.

        Examples
        --------
        >>> real = genes[screen.lfdr() < 0.2]
        """
        if choice("by_unit", by_unit, (True, False)):
            return self._null_in_all()
        return self._lfdr_frame()["lfdr"]

    def qvalue(self) -> pd.Series:
        """The mean `lfdr` of the rows at least as certain: the share of nulls in that list.

        Returns
        -------
        Series

        Notes
        -----
        It needs a fit with ``null=``.

        Examples
        --------
        >>> hits = genes[screen.qvalue() < 0.05]
        """
        return self._table.with_svalue(self._lfdr_frame())["qvalue"]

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
        """E[exp(itθ)], from the fitted score as in :meth:`mgf`.

        Parameters
        ----------
        t : float or sequence of float
            The points.

        Returns
        -------
        Series or DataFrame
            A Series for one point, and a column each for several.

        Examples
        --------
        >>> values = posterior.characteristic([0.5, 1.0])
        """
        return self._transform("characteristic", t, 1j)

    def _of_totals(self, totals: Totals) -> Posterior:
        table = totals.table
        posterior = Posterior(self._fit, table, table.frame[[]])
        posterior._source = totals
        return posterior

    @cached_property
    def _moments(self) -> Any:
        return self._collect(["mean", "mean_se"], lambda d: [d.mean, np.sqrt(d.variance)])

    def _collect(self, names: Sequence[Any], fn: Callable[[Distribution], list[Array]]) -> Any:
        return self._collect_about_origin(names, lambda d, _: fn(d))

    def _collect_about_origin(
        self, names: Sequence[Any], fn: Callable[[Distribution, Array], list[Array]]
    ) -> Any:
        source = self._source  # a Dask task must not drag the table along

        def columns(units: Units) -> Array:
            origin = source.origin(units)
            return np.hstack([fn(part, origin[rows]) for rows, part in _posteriors(source, units)])

        def in_halves(units: Units) -> Array:  # so that a table of one block uses two cores
            halves = units.blocks(max(-(-len(units) // 2), CHUNK_ROWS))
            return np.hstack([*map_in_order(columns, halves)]).T

        return self._table.collect(in_halves, names, label="Posterior")

    def _lfsr_frame(self, threshold: float) -> Any:
        if not self._fit.family.link.signed:
            raise OptionError(
                f"A {self._fit.family.parameter} has no sign to get wrong. Use prob(lower=...) for "
                "the chance that it exceeds a value."
            )
        if (size := number("threshold", threshold)) < 0:
            raise OptionError("threshold is a size of effect, so it cannot be negative.")
        return self._collect_about_origin(["lfsr"], lambda d, at: [_false_sign_rate(d, at, size)])

    def _lfdr_frame(self) -> Any:
        if isinstance(self._source, Totals):
            raise OptionError(
                "A sum has no lfdr or qvalue: whether all its units are null hangs on the share of "
                "nulls, which data hardly tell. Use lfsr and svalue."
            )
        if (null := self._fit.rule.null) is None:
            cure = (
                "Fit the default method with null=0, or use lfsr and svalue."
                if self._fit.family.link.signed
                else "null= is for family='gaussian'. Use prob(lower=...) to compare with a value."
            )
            raise OptionError(f"This fit has no exact null, and so no lfdr or qvalue. {cure}")
        return self._collect(["lfdr"], lambda d: [d.atom(np.full(len(d.mean), null))])

    def _transform(self, name: str, t: Any, unit: complex) -> Any:
        if isinstance(self._source, Totals):
            raise OptionError(f"A sum has no score, and so no {name}(). Use its sample().")
        values, fit = [number("t", value) for value in _listed("t", t)], self._fit
        points = np.array(values) * unit
        columns = in_chunks(lambda units: fit.mgfs(units, points))
        frame = self._table.collect(columns, values if np.ndim(t) else [name], dtype=points.dtype)
        return frame if np.ndim(t) else frame[name]

    def _at_bounds(self, name: str, bounds: dict[str, Any], fn: Callable[..., Array]) -> Any:
        values = np.broadcast_arrays(*map(self._per_row, bounds, bounds.values()))
        source = self._source

        def column(units: Units, own: Array) -> Array:
            out = np.empty((len(units), 1))
            for rows, part in _posteriors(source, units):
                unknown = np.isnan(own[rows]).any(axis=1)
                found = fn(part, *np.where(unknown, 0, own[rows].T))
                out[rows, 0] = np.where(unknown, np.nan, found)
            return out

        at = np.stack(values, axis=-1)
        if at.ndim == 2:
            table = self._table.with_extra(bounds=at)
            return table.collect(lambda u: column(u, u.extra["bounds"]), [name])[name]
        return self._table.collect(
            lambda units: column(units, np.tile(at, (len(units), 1))), [name], label="Posterior"
        )[name]

    def _per_row(self, name: str, value: Any) -> Array:
        try:
            array = np.asarray("" if value is None else value, dtype=float)  # not None as NaN
        except (TypeError, ValueError):
            raise OptionError(f"{name} must be a number, or one number for each row.") from None
        if array.ndim == 0:
            return array
        if self._table.lazy:
            raise OptionError(f"For a Dask table, {name} must be a single number.")
        if array.shape != (self._table.n_rows,):
            raise OptionError(
                f"{name} must be a number, or {self._table.n_rows}: one for each row."
            )
        if isinstance(value, pd.Series) and not value.index.equals(self._table.index):
            raise OptionError(f"The index of {name} is not the data's. Reindex it to match.")
        return array


def _posteriors(source: Source, units: Units) -> Iterator[tuple[slice, Distribution]]:
    """In chunks that are long where the mixtures are short, since each has a fixed cost."""
    first, size = 0, CHUNK_ROWS
    if len(units) > size:
        size = _chunk_rows(source.distribution(units.take(slice(32))))
    while first < len(units):
        part = source.distribution(units.take(rows := slice(first, first + size)))
        yield rows, part
        first, size = rows.stop, _chunk_rows(part)


def _chunk_rows(like: Distribution) -> int:
    return int(np.clip(_CHUNK_NUMBERS // like.components, CHUNK_ROWS // 4, 4 * CHUNK_ROWS))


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
