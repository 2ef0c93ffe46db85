"""What a fit says of its groups, and of units that stand out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.options import number
from cfmodel._base.units import Array, Term, Units
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._methods.joint import cannot_answer
from cfmodel._report.groups import effect_table, variance_table
from cfmodel._report.residuals import z_scores
from cfmodel._tables import Table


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
