"""The check of a fit's formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._methods.checks import formula
from cfmodel._methods.fit import Fit
from cfmodel._tables import Table
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import pilot_size
from cfmodel.errors import OptionError


class CheckMethod(ABC):
    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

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


def _is_ordinary(fit: Fit, units: Units) -> Array:
    return fit.screen.routes(fit.family, fit.prepared(units)).ordinary
