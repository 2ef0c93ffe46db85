"""The units' posterior distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import number, seed_value, whole_number
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._tables import Table
from cfmodel.errors import OptionError


class Posterior:
    """Each unit's posterior, as :meth:`CfResults.get_prediction` returns it.

    Every result has the data's index and order, with NaN in rows dropped for missing values.
    It is a pandas object, or a lazy Dask one for a Dask table. The parameter is the effect
    (``gaussian``), the rate per unit of exposure (``poisson``) or the variance (``gamma``).
    """

    def __init__(self, fit: Fit, table: Table) -> None:
        self._fit, self._table = fit, table

    def __repr__(self) -> str:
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
        """Equal-tailed intervals that hold 1 - `alpha`, as columns ``lower`` and ``upper``."""
        tail = number("alpha", alpha, 0, 1) / 2
        return self._collect(["lower", "upper"], lambda d: _quantiles(d, [tail, 1 - tail]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row.

        The ``gaussian`` family adds ``lfsr`` and ``svalue``, and a fit with ``null=`` adds
        ``lfdr`` and ``qvalue``.
        """
        tail, null = number("alpha", alpha, 0, 1) / 2, self._null
        signed = self._fit.family.link.signed
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        names += ["lfsr"] * signed + ["lfdr"] * (null is not None)

        def columns(d: Distribution) -> list[Array]:
            values = [d.mean, np.sqrt(d.variance), *_quantiles(d, [tail, 1 - tail])]
            if signed:
                values.append(_false_sign_rate(d, null or 0.0, 0.0))
            return values if null is None else [*values, d.atom(np.full(len(d.mean), null))]

        frame = self._collect(names, columns)
        return self._table.with_svalue(frame) if signed else frame

    def quantile(self, q: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """Posterior quantiles: a Series for one level in (0, 1), a column each for several."""
        levels = [number("q", level, 0, 1) for level in _listed("q", q)]
        frame = self._collect(levels, lambda d: _quantiles(d, levels))
        return frame if np.ndim(q) else frame[levels[0]]

    def cdf(self, a: Any) -> pd.Series:
        """P(parameter ≤ `a`), where `a` is one number or one for each row of the data."""
        return self._at_bounds("cdf", {"a": a}, lambda d, at: d.cdf(at))

    def prob(self, lower: Any = None, upper: Any = None) -> pd.Series:
        """P(`lower` < parameter ≤ `upper`). A bound is None, one number, or one for each row."""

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
        """The local false sign rate: the smaller of P(θ ≤ `threshold`) and P(θ ≥ -`threshold`).

        With a positive threshold it is the chance that the effect has the wrong sign or is small.
        """
        return self._lfsr_frame(threshold)["lfsr"]

    def svalue(self, threshold: float = 0) -> pd.Series:
        """The mean `lfsr` of the rows at least as certain: the error rate of a list cut there."""
        return self._table.with_svalue(self._lfsr_frame(threshold))["svalue"]

    def lfdr(self) -> pd.Series:
        """The local false discovery rate: the chance that the effect is exactly the null value."""
        return self._lfdr_frame()["lfdr"]

    def qvalue(self) -> pd.Series:
        """The mean `lfdr` of the rows at least as certain: the share of nulls in that list."""
        return self._table.with_svalue(self._lfdr_frame())["qvalue"]

    def sample(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """`n` draws for each row, one in each column. ``seed=None`` gives fresh draws."""
        size, fit = whole_number("n", n, 1, 10**7), self._fit
        return self._table.collect_seeded(
            lambda units, rng: in_chunks(lambda u: fit.distribution(u).sample(size, rng).T)(units),
            range(size),
            None if seed is None else seed_value(seed),
            label="Drawing",
        )

    def mgf(self, t: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """E[exp(tθ)] from the fitted score, for the canonical parameter θ (Theorems 1 and 2).

        θ is the effect, the log of the rate, or -1 / variance. Intervals and draws come from a
        proper distribution that approximates this MGF and also allows for the fit's own error.
        """
        return self._transform("mgf", t, 1.0)

    def characteristic(self, t: float | Sequence[float]) -> pd.Series | pd.DataFrame:
        """E[exp(itθ)], from the fitted score as in :meth:`mgf`."""
        return self._transform("characteristic", t, 1j)

    @property
    def _null(self) -> float | None:
        return getattr(self._fit.rule, "null", None)

    @cached_property
    def _moments(self) -> Any:
        return self._collect(["mean", "mean_se"], lambda d: [d.mean, np.sqrt(d.variance)])

    def _collect(self, names: Sequence[Any], fn: Callable[[Distribution], list[Array]]) -> Any:
        fit = self._fit  # a Dask task must not drag the table along
        columns = in_chunks(lambda units: np.array(fn(fit.distribution(units))))
        return self._table.collect(columns, names, label="Posterior")

    def _lfsr_frame(self, threshold: float) -> Any:
        if not self._fit.family.link.signed:
            raise OptionError(
                f"A {self._fit.family.parameter} has no sign to get wrong. Use prob(lower=...) for "
                "the chance that it exceeds a value."
            )
        if (size := number("threshold", threshold)) < 0:
            raise OptionError("threshold is a size of effect, so it cannot be negative.")
        null = self._null or 0.0
        return self._collect(["lfsr"], lambda d: [_false_sign_rate(d, null, size)])

    def _lfdr_frame(self) -> Any:
        if (null := self._null) is None:
            cure = (
                "Fit the default method with null=0, or use lfsr and svalue."
                if self._fit.family.link.signed
                else "null= is for family='gaussian'. Use prob(lower=...) to compare with a value."
            )
            raise OptionError(f"This fit has no exact null, and so no lfdr or qvalue. {cure}")
        return self._collect(["lfdr"], lambda d: [d.atom(np.full(len(d.mean), null))])

    def _transform(self, name: str, t: Any, unit: complex) -> Any:
        values, fit = [number("t", value) for value in _listed("t", t)], self._fit
        points = np.array(values) * unit
        columns = in_chunks(lambda units: fit.mgfs(units, points))
        frame = self._table.collect(columns, values if np.ndim(t) else [name], dtype=points.dtype)
        return frame if np.ndim(t) else frame[name]

    def _at_bounds(self, name: str, bounds: dict[str, Any], fn: Callable[..., Array]) -> Any:
        values = [self._per_complete_row(*bound) for bound in bounds.items()]
        done = 0  # rows with their own bounds are in memory, where blocks come in order

        def column(d: Distribution) -> list[Array]:
            nonlocal done
            count = len(d.mean)
            at = [v[done : done + count] if v.ndim else np.full(count, v) for v in values]
            done += count
            unknown = np.isnan(at).any(axis=0)
            return [np.where(unknown, np.nan, fn(d, *np.where(unknown, 0, at)))]

        return self._collect([name], column)[name]

    def _per_complete_row(self, name: str, value: Any) -> Array:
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

        def ones(units: Units) -> Array:
            return np.ones((len(units), 1))

        return array[self._table.collect(ones, ["kept"])["kept"].notna().to_numpy()]


def _listed(name: str, value: Any) -> list[Any]:
    values = np.ravel(np.asarray(value, dtype=object)).tolist()
    if not values:
        raise OptionError(f"{name} is empty. Give at least one value.")
    return values


def _quantiles(distribution: Distribution, levels: Sequence[float]) -> list[Array]:
    inside = np.clip(levels, 1e-250, 1 - 2e-16)
    return [distribution.quantile(np.full(len(distribution.mean), level)) for level in inside]


def _false_sign_rate(distribution: Distribution, null: float, threshold: float) -> Array:
    at = np.full(len(distribution.mean), null)
    return np.minimum(distribution.cdf(at + threshold), distribution.sf(at - threshold))
