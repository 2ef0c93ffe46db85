"""The results of a fit."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.options import choice, number
from cfmodel._base.report import Tally, risk_ratio
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.plots import PlotMethods
from cfmodel._results.posterior import Posterior
from cfmodel._results.saving import save
from cfmodel._tables import Table, reopen_table
from cfmodel.errors import DataError

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from cfmodel._results.model import CfModel


class CfResults(PlotMethods):
    """A fitted model, as :func:`cfmodel.fit` returns it. Names follow statsmodels.

    Results for the units have the data's index and order, with NaN in dropped rows.
    """

    def __init__(self, model: CfModel, fit: Fit, tally: Tally | None = None) -> None:
        self._model, self._fit, self._saved_tally = model, fit, tally

    def __getstate__(self) -> dict[str, Any]:
        # The cached posterior is large, and for a Dask table holds functions that do not pickle.
        return {name: value for name, value in vars(self).items() if name != "_posterior"}

    def __repr__(self) -> str:
        model = self._model
        settings = f"family={model.family!r}, method={self.method!r}"
        return f"<cfmodel.CfResults {model.formula!r}, {settings}>"

    # The model

    @property
    def model(self) -> CfModel:
        return self._model

    @property
    def method(self) -> str:
        return self._fit.method

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        census = self._fit.census
        return census.ordinary + census.exact + census.vague + census.wild

    @property
    def converged(self) -> bool:
        return self._fit.report.converged

    @property
    def params(self) -> pd.Series:
        """The coefficients.

        Those of the prior's location come first, then of its log variance (``log_tau2:``), then
        of any second mode (``mode2:``) and correction. For ``method="paper"`` they are the
        score's ψ.
        """
        report = self._fit.report
        return pd.Series(report.params, index=list(report.labels), dtype=float, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, given the chosen penalties."""
        report = self._fit.report
        return pd.Series(np.sqrt(np.diag(report.cov)), index=list(report.labels), dtype=float)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. Location, spread and correction are taken as independent."""
        labels = list(self._fit.report.labels)
        return pd.DataFrame(self._fit.report.cov, index=labels, columns=labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`, in columns 0 and 1. `summary_frame` has the units'."""
        margin = -special.ndtri(number("alpha", alpha, 0, 1) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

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

    @property
    def cv_results(self) -> pd.DataFrame:
        """The leave-one-out loss of each candidate tuning; empty where nothing is tuned so."""
        return pd.DataFrame(self._fit.report.cv, copy=True)

    @property
    def risk(self) -> float:
        """The cross-validated risk as a share of the raw estimates': 0.6 saves 40% of the error.

        It is an unbiased estimate, so with few units it can stray below 0 or above 1.
        """
        return risk_ratio(self._fit.report.loss, self._fit.report.raw_loss)[0]

    @property
    def risk_se(self) -> float:
        """The standard error of `risk`."""
        return risk_ratio(self._fit.report.loss, self._fit.report.raw_loss)[1]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit in tables, which print as text and have ``as_html()`` and ``as_latex()``."""
        from cfmodel._report.summary import summarise

        return summarise(self, number("alpha", alpha, 0, 1))

    # The units

    @property
    def fittedvalues(self) -> pd.Series:
        """The shrunken estimates."""
        return self._posterior.predicted_mean

    @property
    def resid(self) -> pd.Series:
        """The raw estimates less the shrunken ones; for counts, on the scale of the rate."""
        fit = self._fit
        column = in_chunks(lambda u: (fit.family.estimate(u) - fit.distribution(u).mean)[None])
        return self._rows(None).collect(column, ["resid"])["resid"]

    def get_prediction(self, new: Any = None) -> Posterior:
        """The posterior of the fitted units, or of `new` ones, which need the same columns."""
        return self._posterior if new is None else Posterior(self._fit, self._rows(new))

    def predict(self, new: Any = None) -> pd.Series:
        """Shrunken estimates for `new` units. Give one an infinite variance to get its prior."""
        return self.get_prediction(new).predicted_mean

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each input row; see :meth:`Posterior.summary_frame`."""
        return self._posterior.summary_frame(alpha)

    # The score

    def score_function(self, new: Any = None, *, derivative: int = 0) -> pd.Series:
        """The fitted score ∂ log m(y | x) / ∂y, or with ``derivative=1`` its derivative in y.

        For ``poisson`` these are log f(y + 1) / f(y) and its forward difference. For ``gamma``
        the score is the carrier-adjusted one.
        """
        order, fit = int(choice("derivative", derivative, (0, 1))), self._fit
        name = ("score", "score_derivative")[order]
        column = in_chunks(lambda units: fit.scores(units)[order][None])
        return self._rows(new).collect(column, [name])[name]

    def design_matrices(self, new: Any = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Z, the score's basis at each unit, and W, its derivative in y.

        For ``method="paper"`` the columns match `params`. Other methods have a column ``anchor``,
        the parametric score, whose coefficient is 1, and then any ``correction`` columns.
        """
        table, fit = self._rows(new), self._fit
        z = table.collect(in_chunks(lambda units: fit.design(units, 0)), fit.rule.design_labels)
        w = table.collect(in_chunks(lambda units: fit.design(units, 1)), fit.rule.design_labels)
        return z, w

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns it used, to a file that :func:`cfmodel.load` opens.

        The rows of a Dask table stay where they are: pass them to `get_prediction` after loading.
        """
        save(path, self._model._table, self._model._missing, self._fit, self._tally)

    def _rows(self, new: Any) -> Table:
        table = self._model._table
        if new is not None:
            check, missing = self._fit.family.problems, self._model._missing
            return reopen_table(new, table.design, check=check, missing=missing)
        if self._saved_tally and table.n_rows == 0:
            raise DataError(
                "This fit was saved from a Dask table, whose rows are not in the file. Pass the "
                "table as new data, as in get_prediction(table)."
            )
        return table

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._fit, self._rows(None))

    @cached_property
    def _tally(self) -> Tally:
        if self._saved_tally:
            return self._saved_tally
        table, count = self._model._table, self._fit.census.ordinary
        floored, guarded, move, sd = table.total(self._fit.tally, label="Summarising")[0]
        return Tally(
            table.n_rows, int(floored), int(guarded), float(move / count), float(sd / count)
        )
