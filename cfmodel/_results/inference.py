"""What results say of the fitted model: its coefficients, groups, adequacy and score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.options import choice, number
from cfmodel._base.units import Array, Term, Units
from cfmodel._methods.checks import formula
from cfmodel._methods.fit import Fit, cannot_answer, in_chunks
from cfmodel._report.groups import effect_table, variance_table
from cfmodel._report.residuals import z_scores
from cfmodel._report.summary import coefficient_table
from cfmodel._tables import Table
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import pilot_size
from cfmodel.errors import OptionError


class InferenceMethods(ABC):
    _fit: Fit
    _model: Any

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

    # The coefficients, under their statsmodels names

    @property
    def params(self) -> pd.Series:
        """The coefficients.

        Those of the prior's location come first, then of its log variance (``log_tau2:``), of the
        log odds of a null (``null:``) and of any correction. For ``method="paper"`` they are the
        score's ψ.
        """
        return self._coefficients("coef")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, given the chosen penalties."""
        return self._coefficients("se")

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._coefficients("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `params`, and not of the units.

        They are NaN where zero is no hypothesis: for ``log_tau2:Intercept`` and for
        ``method="paper"``. To test a smooth or a factor as a whole, see `summary`.
        """
        return self._coefficients("p")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, given the chosen penalties.

        Returns
        -------
        DataFrame
            With a row and a column for each coefficient.

        Examples
        --------
        >>> results.cov_params().index.equals(results.params.index)
        True
        """
        labels = list(self._fit.report.labels)
        return pd.DataFrame(self._fit.report.cov, index=labels, columns=labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`. `summary_frame` has the units' intervals.

        Parameters
        ----------
        alpha : float
            The intervals hold 1 - `alpha`.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.

        Examples
        --------
        >>> lower, upper = results.conf_int(alpha=0.1).loc["Intercept"]
        """
        table = coefficient_table(self._fit, number("alpha", alpha, 0, 1))
        return table[["lower", "upper"]].set_axis([0, 1], axis="columns")

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom, over all the parts of the model it enters."""
        totals: dict[str, float] = {}
        for effect in self._fit.report.effects:
            totals[effect.term] = totals.get(effect.term, 0.0) + effect.edf
        return pd.Series(totals, dtype=float, name="edf")

    @property
    def df_model(self) -> float:
        """The sum of `edf`."""
        return float(self.edf.sum())

    def _coefficients(self, column: str) -> pd.Series:
        return coefficient_table(self._fit)[column].rename(None)

    # Groups and checks, for the default and linear methods

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """The standard deviations between units and between groups, with intervals.

        Parameters
        ----------
        alpha : float
            The intervals hold 1 - `alpha`.

        Returns
        -------
        DataFrame
            ``sd``, ``lower`` and ``upper``, on the link scale. The row ``unit`` is the spread of
            the units about their prior's centre. Each grouping term has a row, named by its
            variable. ``lower`` can be zero. An ``ar1`` term adds ``correlation``, that of its
            effects at times which are ``step`` apart.

        Examples
        --------
        >>> sd, lower, upper = results.variance_components().loc["unit"]
        """
        return variance_table(self._fit, self._terms, number("alpha", alpha, 0, 1))

    def group_effects(
        self, term: str, alpha: float = 0.05, *, part: str | None = None
    ) -> pd.DataFrame:
        """What each level of an ``re``, ``mrf`` or ``ar1`` term adds to the prior.

        Parameters
        ----------
        term : str
            Its row in :meth:`variance_components`, or its name in `summary`.
        alpha : float
            The intervals hold 1 - `alpha`.
        part : {"location", "null", "spread", "side"}, optional
            As in :meth:`plot_partial`. The default is the first of these that the term acts on.
            With ``across=`` and fitted centres, it is one of the conditions.

        Returns
        -------
        DataFrame
            ``effect``, ``se``, ``lower`` and ``upper``, on the link scale, for each level.

        Notes
        -----
        An effect is a departure from what the covariates predict. For the level of a group's
        units themselves, use ``get_prediction().average(by=...)``.

        Examples
        --------
        >>> banded = genes.assign(band=genes["expr"].round())
        >>> results = cf.fit("y ~ s(band, bs='re') | sigma2", banded)
        >>> list(results.group_effects("band"))
        ['effect', 'se', 'lower', 'upper']
        """
        return effect_table(self._fit, self._terms, term, part, number("alpha", alpha, 0, 1))

    def check(self) -> pd.DataFrame:
        """The ways in which the formula may be too simple, worst first.

        Returns
        -------
        DataFrame
            ``against`` is the noise, a covariate that was fitted as a line, or a pair of
            covariates. ``part`` is the prior's ``"centre"`` or ``"spread"``, and ``pvalue`` tests
            for a trend in it. Where that is under 0.002, ``coverage`` estimates how often the 95%
            intervals cover in their worst fifth of the units. ``advice`` is the term to add, or
            the reason to add none.

        Notes
        -----
        A large table shows faults that do no harm, so go by ``coverage``. Under 0.85 a fit warns
        by itself. A part that no term could move is not tested: a fixed centre, unless the sides
        are learnt, and the spread with ``method="linear"``. At most 20,000 rows are used.

        Examples
        --------
        >>> list(results.check())
        ['against', 'part', 'pvalue', 'coverage', 'advice']
        """
        fit, table = self._fit, self._rows(None)
        if table.design.across:
            raise OptionError(
                "check() is for one condition at a time. Fit each condition's rows without "
                "unit= and across=, and check those fits."
            )
        if fit.method not in formula.METHODS:
            raise OptionError(
                f"method={fit.method!r} has no regression to check. Fit the default method, or "
                "method='linear'."
            )
        size = min(formula.THOROUGH_SAMPLE, pilot_size(table.design.terms))
        drawn = table.sample(partial(_is_ordinary, fit), size, fit.seed)
        units = fit.screen.ordinary(fit.family, fit.prepared(drawn))
        with one_blas_thread():
            return formula.check_table(fit.check(table.design, units, thorough=True))

    def diagnostics(self) -> pd.DataFrame:
        """How unusual each unit's response is, under the prior fitted without that unit.

        Returns
        -------
        DataFrame
            ``z``, which is standard normal if the model holds, and its two-sided ``pvalue``. They
            are NaN for a row with no information.

        Notes
        -----
        ``z`` is the normal quantile of the response's place among those that the prior leads one
        to expect. A count takes the middle of its own chance, so small counts have less spread
        than a normal. The default's prior has long tails and learns from the other outliers, so it
        flags fewer units than ``method="linear"``.

        Examples
        --------
        >>> unusual = genes[results.diagnostics()["pvalue"] < 0.002]
        """
        fit = self._fit
        if fit.method in ("paper", "mle"):
            raise cannot_answer(fit, "diagnostics")

        def columns(units: Units) -> Array:
            z = z_scores(fit, units)
            return np.array([z, 2 * special.ndtr(-np.abs(z))])

        return self._rows(None).collect(in_chunks(columns), ["z", "pvalue"], label="Checking")

    # The score

    def score_function(self, new: Any = None, *, derivative: int = 0) -> pd.Series:
        """The fitted score ∂ log m(y | x) / ∂y, or with ``derivative=1`` its derivative in y.

        For counts these are log f(y + 1) / f(y) and its forward difference, where for
        ``binomial`` f has one more trial. For ``gamma`` the score is the carrier-adjusted one.

        Parameters
        ----------
        new : table, optional
            As in :meth:`get_prediction`.
        derivative : {0, 1}
            The score, or its derivative.

        Returns
        -------
        Series

        Examples
        --------
        Tweedie's formula gives the shrunken estimates.

        >>> tweedie = genes["y"] + genes["sigma2"] * results.score_function()
        >>> bool((tweedie - results.fittedvalues).abs().max() < 1e-8)
        True
        """
        order, fit = int(choice("derivative", derivative, (0, 1))), self._fit
        name = ("score", "score_derivative")[order]
        column = in_chunks(lambda units: fit.scores(units)[order][None])
        return self._rows(new).collect(column, [name])[name]

    def design_matrices(self, new: Any = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Z, the score's basis at each unit, and W, its derivative in y.

        Parameters
        ----------
        new : table, optional
            As in :meth:`get_prediction`.

        Returns
        -------
        Z, W : DataFrame
            For ``method="paper"`` the columns match `params`. Other methods have the column
            ``anchor``: the score under the fitted prior, whose coefficient is 1.

        Examples
        --------
        >>> z, w = results.design_matrices()
        """
        table, fit = self._rows(new), self._fit
        z = table.collect(in_chunks(lambda units: fit.design(units, 0)), fit.rule.design_labels)
        w = table.collect(in_chunks(lambda units: fit.design(units, 1)), fit.rule.design_labels)
        return z, w

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self._model._table.design.terms


def _is_ordinary(fit: Fit, units: Units) -> Array:
    return fit.screen.routes(fit.family, fit.prepared(units)).ordinary
