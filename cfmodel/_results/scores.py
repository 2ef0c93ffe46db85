"""The fitted score, and its basis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from cfmodel._base.options import choice
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._tables import Table


class ScoreMethods(ABC):
    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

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
