"""The model, which holds a formula and its data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from cfmodel._base.options import choice, seed_value
from cfmodel._families import get_family
from cfmodel._methods.fit import run_fit
from cfmodel._results.results import CfResults
from cfmodel._tables import Table, open_table
from cfmodel.errors import CfModelWarning, ConvergenceWarning


class CfModel:
    """Noisy estimates whose true values have a prior that depends on covariates.

        y | θ ~ family(θ, noise),    θ | x ~ an unknown prior g(x)

    The model keeps its own copy of the columns that it needs. The parameters are those of
    :func:`cfmodel.fit`.
    """

    _table: Table

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        sampling = get_family(family)
        self._family, self._missing = family, choice("missing", missing, ("drop", "raise"))
        self._table = open_table(
            data,
            formula,
            noise_name=sampling.noise_name,
            noise_default=sampling.noise_default,
            check=sampling.problems,
            missing=missing,
            context=context,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> CfModel:
        """The constructor, under its statsmodels name."""
        return cls(formula, data, family=family, missing=missing, context=context)

    @classmethod
    def _from_table(cls, table: Table, family: str, missing: str) -> CfModel:
        model = cls.__new__(cls)
        model._table, model._family, model._missing = table, family, missing
        return model

    @property
    def formula(self) -> str:
        return self._table.design.formula

    @property
    def family(self) -> str:
        return self._family

    def __repr__(self) -> str:
        return f"<cfmodel.CfModel {self.formula!r}, family={self.family!r}>"

    def fit(self, method: str = "anchored", *, seed: int = 0, **options: Any) -> CfResults:
        """Estimate the score. See :func:`cfmodel.fit` for the methods and their options."""
        return self._fit(method, seed, options)

    def _fit(self, method: str, seed: int, options: dict[str, Any]) -> CfResults:
        family, terms = get_family(self._family), self._table.design.terms
        fit = run_fit(self._table, family, terms, method, seed_value(seed), options)
        for note in fit.notes:
            warnings.warn(note, CfModelWarning, stacklevel=3)
        if not fit.report.converged:
            message = f"The {method} fit did not converge. Try fewer terms, or a smaller k in s()."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return CfResults(self, fit)


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "anchored",
    missing: str = "drop",
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> CfResults:
    """Shrink noisy estimates toward what their covariates predict.

    Parameters
    ----------
    formula
        ``response ~ covariates | noise``, as in ``"y ~ s(expr) + gene_length | se**2"``.
    data
        A pandas, polars or Dask DataFrame, an Arrow table, or a mapping of columns.
    family
        ``"gaussian"``: estimates, whose noise is the sampling variance. ``"poisson"``: counts,
        whose noise is the exposure (1 if left out). ``"gamma"``: sample variances, whose noise is
        the degrees of freedom.
    method
        ``"anchored"``, ``"paper"``, ``"linear"``, ``"deconv"``, ``"ebcf"`` or ``"mle"``.
    missing
        ``"drop"`` leaves incomplete rows out, with NaN as their results. ``"raise"`` refuses them.
    seed
        Fixes the basis centres, the folds of ``"ebcf"``, and the tuning sample of a large table.
    context
        Further functions and constants that the formula may name.
    **options
        For ``"anchored"``: `center` (a fixed prior centre; 0 keeps every sign) and `correction`
        (False keeps the parametric anchor alone).

        For ``"paper"``: `J` (centres for each smooth, 15), `q` (degree in y, 2), `h` and `lam`
        (the grids of bandwidths and penalties), `a` (1 weights the loss by 1 / variance, 0 does
        not), `K` (variance terms, 2), `epsilon` (the floor on a posterior variance, as a share of
        the sampling variance, 0.25) and `intervals` (``"mgf"`` or ``"moments"``).

        For ``"deconv"``: `df` (of the spline, 5) and `c0` (the penalty, 1).

        For ``"ebcf"``: `folds` (5).

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway()
    >>> results = cf.fit("y ~ s(expr) + gene_length | sigma2", genes)
    >>> results.summary_frame().shape
    (22369, 6)
    """
    model = CfModel(formula, data, family=family, missing=missing, context=context)
    return model._fit(method, seed, options)
