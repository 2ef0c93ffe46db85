"""The results of a fit."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.options import number
from cfmodel._base.report import Tally, risk_ratio
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula.columns import describe_rows
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.reference import reference_value
from cfmodel._report.rows import no_prior
from cfmodel._report.summary import COLUMNS, Section, summarise, tally_columns, tally_of, tally_sums
from cfmodel._results import habits
from cfmodel._results.augment import augmented
from cfmodel._results.conditions import ConditionResults
from cfmodel._results.fold_changes import ESTIMATED, gene_places, genes_to_predict, rows_at
from cfmodel._results.inference import InferenceMethods
from cfmodel._results.plots import PlotMethods
from cfmodel._results.posterior import Posterior
from cfmodel._storage import is_storable, write_archive
from cfmodel._tables import Table, open_covariates, open_new
from cfmodel._tables.coincidences import with_coincidences_marked
from cfmodel._tables.inputs import column_names
from cfmodel._targets.columns import NamedColumns, formula_columns
from cfmodel._targets.conditions import rows_of
from cfmodel.errors import DataError, OptionError

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Model(Protocol):
    """What results know of the :class:`CfModel` that made them."""

    _table: Table
    _missing: str

    @property
    def formula(self) -> str: ...

    @property
    def family(self) -> str: ...

    def fit(self, method: str = ..., *, seed: int = ..., **options: Any) -> CfResults: ...


class CfResults(ConditionResults, InferenceMethods, PlotMethods):
    """A fitted model, as :func:`cfmodel.fit` returns it. Names follow statsmodels.

    Results for the units have the data's index and order, with NaN in dropped rows.

    Examples
    --------
    The examples of the methods all start from these lines.

    >>> import numpy as np
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway().head(1000)
    >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
    >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
    >>> tissues = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
    """

    _frame_sums: dict[str, float] | None = None  # the tally's, once `summary_frame` has run

    def __init__(self, model: Model, fit: Fit, tally: Tally | None = None) -> None:
        self._model, self._fit, self._saved_tally = model, fit, tally

    def __getstate__(self) -> dict[str, Any]:
        # The cached posterior is large, and for a Dask table holds functions that do not pickle.
        return {name: value for name, value in vars(self).items() if name != "_posterior"}

    def __repr__(self) -> str:
        model = self._model
        settings = f"family={model.family!r}, method={self.method!r}"
        return f"<cfmodel.CfResults {model.formula!r}, {settings}>"

    if not TYPE_CHECKING:  # where it would make every misspelt name look valid

        def __getattr__(self, name: str) -> Any:
            if cure := habits.ATTRIBUTES.get(name):
                raise AttributeError(f"CfResults has no {name}. {cure}")
            if not name.startswith("_") and hasattr(Posterior, name):
                call = "(...)" if callable(getattr(Posterior, name)) else ""
                raise AttributeError(
                    f"CfResults has no {name}. It belongs to the units' posterior: use "
                    f"get_prediction().{name}{call}."
                )
            return object.__getattribute__(self, name)

    # The model

    @property
    def model(self) -> Model:
        """The :class:`CfModel`, which can be fitted again by another method."""
        return self._model

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._fit.method

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        census = self._fit.census
        return census.ordinary + census.exact + census.vague + census.outlying

    @property
    def converged(self) -> bool:
        """Whether the optimiser converged."""
        return self._fit.report.converged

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

    @property
    def null_share(self) -> float:
        """The prior chance of an exact null, averaged over the units; NaN without ``null=``."""
        return float(self._fit.report.null_share)

    def summary(self, alpha: float = 0.05, *, reference: float | None = None) -> Summary:
        """The fit in tables: the prior, the gain from shrinking, the terms and the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals of the coefficients and the standard deviations hold 1 - `alpha`.
        reference : float, optional
            The summary counts the units that are surely above this value, and below it. The
            default is the fit's `null`, or 0 for effects that lie around 0, or else the average.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.

        Examples
        --------
        >>> "Between-unit sd" in results.summary().as_text()
        True
        """
        from cfmodel._report.markup import CfSummary

        return CfSummary(*self._summary_parts(number("alpha", alpha, 0, 1), reference))

    def _summary_parts(
        self, alpha: float, reference: float | None
    ) -> tuple[list[Section], list[str]]:
        tally = self._summary_tally if reference is None else self._tallied(reference)
        return summarise(self._fit, self._model._table.design, tally, alpha, reference)

    # The units

    @property
    def fittedvalues(self) -> pd.Series:
        """The shrunken estimates."""
        return self._posterior.predicted_mean

    @property
    def resid(self) -> pd.Series:
        """The raw estimates less the shrunken ones; for counts, on the scale of the rate."""
        fit, rows = self._fit, self._rows(None)
        if not rows.lazy:  # the shrunken ones may be known already
            raw = rows.collect(in_chunks(lambda u: fit.family.estimate(u)[None]), ["resid"])
            return raw["resid"] - self.fittedvalues.to_numpy()
        column = in_chunks(lambda u: (fit.family.estimate(u) - fit.distribution(u).mean)[None])
        return rows.collect(column, ["resid"])["resid"]

    def raw_estimates(self) -> pd.DataFrame:
        """The estimates before shrinkage, for tools that want those and for later fits.

        Returns
        -------
        DataFrame
            With `estimate` and `se`, on the scale of the results. A count of zero has an `se` of
            zero. A fit from read counts has DESeq2's `baseMean`, `log2FoldChange` and `lfcSE`.

        Examples
        --------
        >>> list(results.raw_estimates())
        ['estimate', 'se']
        """
        family, rows = self._fit.family, self._rows(None)

        def raw(units: Units) -> Array:
            estimate = family.estimate(units)
            return np.array([estimate, np.sqrt(family.sampling_variance(estimate, units.noise))])

        if not self._is_from_counts:
            return rows.collect(in_chunks(raw), ["estimate", "se"])
        found = rows.collect(in_chunks(raw), ["log2FoldChange", "lfcSE"])
        found.insert(0, "baseMean", np.nan_to_num(np.exp(rows.frame["expr"].to_numpy())))
        return found

    def get_prediction(self, new: Any = None, **statsmodels: Any) -> Posterior:
        """The posterior of the fitted units, or of new ones.

        Parameters
        ----------
        new : table, optional
            Units with the formula's columns. An unsampled unit gets its prior: give only the
            covariates, or a missing response beside an infinite variance, or an exposure or trials
            of 0. Any other incomplete row gives NaN, with a warning if `get_prior` could serve it.
            A fit from read counts takes a table of its own genes, named in the index or a column.
        **statsmodels
            ``exog`` is another name for `new`.

        Examples
        --------
        >>> doubled = results.get_prediction().prob(lower=1)
        """
        return self._prediction(habits.new_table("get_prediction", new, statsmodels))

    def predict(self, new: Any = None, **statsmodels: Any) -> pd.Series:
        """The shrunken estimates of the fitted units, or of new ones.

        Parameters
        ----------
        new : table, optional
            As in :meth:`get_prediction`. An unsampled unit gets its prior's mean.
        **statsmodels
            ``exog`` is another name for `new`.

        Examples
        --------
        >>> measured = results.predict({"y": [2.0], "sigma2": [0.5], "expr": [6.0]})
        >>> unsampled = results.predict({"expr": [6.0]})
        """
        return self._prediction(habits.new_table("predict", new, statsmodels)).predicted_mean

    def get_prior(self, new: Any = None) -> Posterior:
        """The fitted prior at each unit's covariates: what is known of it without its response.

        Parameters
        ----------
        new : table, optional
            Only its covariates are read. The default is the data of the fit, with the rows whose
            response or noise is missing.

        Returns
        -------
        Posterior
            With the prior's means, quantiles, CDF and draws.

        Examples
        --------
        >>> results.get_prior({"expr": [3.0, 8.0]}).quantile([0.05, 0.95]).shape
        (2, 2)
        """
        fit, model = self._fit, self._model
        if not self._has_prior:
            raise no_prior(fit)
        data = self._rows(None).frame if new is None else new
        design = model._table.design
        table = open_covariates(
            data, design, fit.family, missing=model._missing, lenient=new is None
        )
        if new is None:
            return Posterior(rows_of(fit, table, NamedColumns(data, model._table.source)))
        return Posterior(rows_of(fit, table, NamedColumns(formula_columns(table), new)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each unit's shrunken estimate, with its standard deviation and interval.

        Parameters
        ----------
        alpha : float
            As in :meth:`Posterior.summary_frame`, which also lists the columns.

        Examples
        --------
        >>> list(results.summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'lfsr', 'svalue']
        """
        if self._model._table.lazy:
            return self._posterior.summary_frame(alpha)
        return self._frame_with_summary(alpha)

    def augment(self, data: Any, alpha: float = 0.05, *, prefix: str = "") -> Any:
        """A copy of a table, with the columns of `summary_frame` added.

        The results come from the table's own columns, so its rows may be in any order. ``svalue``
        and ``qvalue`` describe lists drawn from this table. A fit from read counts instead finds
        the table's genes by name, and gives each its row of `summary_frame`.

        Parameters
        ----------
        data : table
            The fitted units or new ones, as in :meth:`get_prediction`.
        alpha : float
            The intervals hold 1 - `alpha`.
        prefix : str
            Starts the name of each new column.

        Returns
        -------
        table
            Of the same kind as `data`: pandas, polars, Dask, Arrow or a dict.

        Examples
        --------
        >>> best = results.augment(genes).nlargest(3, "mean")[["symbol", "y", "mean"]]
        """
        if data is None:
            raise OptionError("augment needs the table to add the results to.")

        def summarise(rows: Any) -> Any:
            if self._is_from_counts:
                # The table may well hold another tool's estimates, under the same names.
                fitted = self._rows(None)
                covariates = [name for name in fitted.design.columns if name not in ESTIMATED]
                places = gene_places(fitted.frame[covariates], rows)
                return rows_at(places, self.summary_frame(alpha))
            return Posterior(rows_of(self._fit, self._rows(rows))).summary_frame(alpha)

        return augmented(data, summarise, prefix)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns it used, to a file that :func:`cfmodel.load` opens.

        The rows of a Dask table stay where they are: pass them to `get_prediction` after loading.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists.

        Examples
        --------
        >>> results.save("airway.cfmodel")
        >>> cf.load("airway.cfmodel").nobs
        1000
        """
        table = self._model._table
        # Functions, modules and other objects are passed to `load` again.
        constants = {
            key: value for key, value in table.design.context.items() if is_storable(value)
        }
        content = {
            "design": replace(table.design, context=constants),
            "frame": table.frame._meta if table.lazy else table.frame,
            "missing": self._model._missing,
            "fit": self._fit,
            "tally": self._tally,
        }
        write_archive(path, content)

    def _prediction(self, new: Any) -> Posterior:
        if new is None:
            return self._posterior
        table = self._rows(new)
        if self._has_prior and not self._is_from_counts:
            rows = table.dropped_with_covariates()
            if len(rows):
                warn(
                    "incomplete_rows",
                    f"The response or its noise is missing in {describe_rows(table.index, rows)} "
                    "of the new data, so the result is missing too. For an estimate from the "
                    "covariates alone, use get_prior.",
                )
        return Posterior(rows_of(self._fit, table))

    @property
    def _has_prior(self) -> bool:
        return self.method not in ("paper", "mle")

    @property
    def _is_from_counts(self) -> bool:
        return isinstance(self._fit.variant, FromCounts)

    def _rows(self, new: Any) -> Table:
        table = self._model._table
        if new is not None:
            # Rows that have the fitted table's likelihoods need no matching.
            if self._is_from_counts and not set(table.frame) <= set(column_names(new)):
                new = genes_to_predict(table, new)
            family, missing = self._fit.family, self._model._missing
            rows = open_new(new, table.design, family, missing=missing, censored=table.censored)
            return with_coincidences_marked(rows, table) if self._fit.rule.level_error else rows
        if self._saved_tally and table.n_rows == 0:
            raise DataError(
                "This fit was saved from a Dask table, whose rows are not in the file. Pass the "
                "table as new data, as in get_prediction(table)."
            )
        return table

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(rows_of(self._fit, self._rows(None)))

    @cached_property
    def _tally(self) -> Tally:
        """What a saved fit holds. A Dask table's rows are not saved, to be counted later."""
        if self._saved_tally:
            return self._saved_tally
        table = self._model._table
        if table.lazy:
            return self._summary_tally
        if "_summary_tally" in vars(self):
            return replace(self._summary_tally, confident=())
        sums = self._frame_sums or tally_sums(self._posterior._targets, None)
        return tally_of(self._fit, table, sums, None)

    @cached_property
    def _summary_tally(self) -> Tally:
        if self._saved_tally and self._model._table.n_rows == 0:
            return self._saved_tally
        return self._tallied(None, self._frame_sums)

    def _tallied(self, given: float | None, sums: dict[str, float] | None = None) -> Tally:
        """`sums` are any that are known for the `reference_value`."""
        table, rows = self._rows(None), self._posterior._targets
        reference = reference_value(self._fit, table, given)
        sums = sums or tally_sums(rows, reference)
        if reference is None:  # the average, which only the first pass can give
            reference = float(sums["estimate"] / sums["informative"])
            sums = tally_sums(rows, reference)
        found = tally_of(self._fit, table, sums, reference)
        return replace(self._saved_tally or found, confident=found.confident)

    def _frame_with_summary(self, alpha: float) -> pd.DataFrame:
        """`summary_frame` of a table in memory, from a pass that serves `summary` and `save` too.

        Its tails serve, since a default `reference_value` is where signs are measured from.
        """
        parts = []

        def add_up(posterior: Distribution, block: Any, tails: Any) -> None:
            columns = tally_columns(self._fit, posterior, block.prepared, tails)
            parts.append([np.nansum(column) for column in columns])

        frame = self._posterior._summary_frame(alpha, add_up)
        sums = np.sort(parts, axis=0).sum(axis=0)  # whichever thread finished first
        self._frame_sums = dict(zip(COLUMNS, sums, strict=True))
        return frame
