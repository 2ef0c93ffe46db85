"""What a fit says of its groups, of its formula, and of units that stand out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.options import number
from cfmodel._base.units import Array, Term, Units
from cfmodel._methods.checks import formula
from cfmodel._methods.fit import Fit, cannot_answer, in_chunks
from cfmodel._report.groups import effect_table, variance_table
from cfmodel._report.residuals import z_scores
from cfmodel._tables import Table
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import pilot_size
from cfmodel.errors import OptionError


class GroupMethods(ABC):
    """These need the default or the linear method."""

    _fit: Fit
    _model: Any

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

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

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self._model._table.design.terms


def _is_ordinary(fit: Fit, units: Units) -> Array:
    return fit.screen.routes(fit.family, fit.prepared(units)).ordinary
