"""A fit's coefficients, under their statsmodels names."""

from __future__ import annotations

import pandas as pd

from cfmodel._base.options import number
from cfmodel._methods.fit import Fit
from cfmodel._report.summary import coefficient_table


class CoefficientMethods:
    _fit: Fit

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
