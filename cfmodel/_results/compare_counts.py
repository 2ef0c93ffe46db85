"""Rank formulas for the prior of a fit from read counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._families.read_counts import FromCounts
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._numerics.special import normalise
from cfmodel._results.fold_changes import whole_formula
from cfmodel._results.model import open_model
from cfmodel._results.results import CfResults
from cfmodel._tables import Table
from cfmodel.errors import OptionError


def is_from_counts(results: Any) -> bool:
    return isinstance(results, CfResults) and isinstance(results._fit.variant, FromCounts)


def compare_covariates(
    formulas: list[Any],
    results: CfResults,
    methods: Any,
    groups: Any,
    seed: int,
    context: Mapping[str, Any] | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    if groups is not None:
        raise OptionError("A fit from counts is compared gene by gene. Leave groups out.")
    options, frame, fits = settings_like(results, methods, options), results._rows(None).frame, {}
    for formula in formulas:
        is_whole = isinstance(formula, str) and formula.startswith("log2FoldChange ~")
        whole = formula if is_whole else whole_formula(formula)
        model = open_model(whole, frame, "gaussian", "drop", context, options, results._fit.variant)
        fits[formula] = model._fit("anchored", seed, options, expected=("lack_of_fit",))
    return rank_by_likelihood(fits)


def settings_like(results: CfResults, methods: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the fit's own null unless they choose another centre."""
    if methods is not None and np.ravel(methods).tolist() != ["anchored"]:
        raise OptionError("Only the default method learns a prior from counts. Leave methods out.")
    if "center" in options or "null" in options:
        return options
    return {"null": results._fit.rule.null, "sides": results._fit.rule.sides, **options}


def rank_by_likelihood(fits: Mapping[str, CfResults]) -> pd.DataFrame:
    """Fits of the same genes, the likeliest first.

    Their own risks cannot rank them, since a prior that is too narrow expects a small error.
    """
    values = np.array([_log_likelihoods(each._fit, each._rows(None)) for each in fits.values()])
    values = values[:, ~np.isnan(values).any(axis=0)]
    scores = values.sum(axis=1) - [each.df_model for each in fits.values()]
    errors = np.std(values - values[scores.argmax()], axis=1) * np.sqrt(values.shape[1])
    rows = [
        (each.risk, each.risk_se, gap, error, each.df_model, each.converged)
        for each, gap, error in zip(fits.values(), scores.max() - scores, errors, strict=True)
    ]
    index = pd.MultiIndex.from_product([list(fits), ["anchored"]], names=["formula", "method"])
    columns = ["risk", "risk_se", "gap", "gap_se", "df_model", "converged"]
    return pd.DataFrame(rows, index, columns).sort_values("gap", kind="stable")


def _log_likelihoods(fit: Fit, table: Table) -> Array:
    def marginal(units: Units) -> Array:
        prior = fit.rule.prior(fit.family, units)
        assert prior is not None
        each = fit.family.slopes(units, prior.location, prior.spread).loglik
        return normalise(each + prior.log_weight)[1][None]

    return table.collect(in_chunks(marginal), ["loglik"])["loglik"].to_numpy()
