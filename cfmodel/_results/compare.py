"""Rank methods and formulas on a user's own data."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.options import seed_value
from cfmodel._base.report import risk_ratio
from cfmodel._base.units import Array
from cfmodel._families import get_family
from cfmodel._methods import get_estimator
from cfmodel._methods.fit import Fit
from cfmodel._results.compare_conditions import fit_across
from cfmodel._results.compare_counts import compare_covariates, is_from_counts
from cfmodel._results.left_out import assign_folds, left_out_losses, read_groups
from cfmodel._results.model import CfModel, open_model
from cfmodel._results.paired import SharedPilot, complete_in_all, shared_pilots
from cfmodel._results.results import CfResults
from cfmodel.errors import DataError, OptionError

_ABOUT_THE_DATA = ("moderated", "censored", "fractional")  # every method must honour these


def compare(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: Any = "gaussian",
    methods: Sequence[str] | None = None,
    groups: Any = None,
    missing: str = "drop",
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit several methods or formulas, and tabulate their cross-validated risks, the best first.

    Parameters
    ----------
    formula : str or sequence of str
        Several formulas must have the same response and noise. All are fitted to the rows that
        are complete for every one of them.
    data, family, missing, seed, context
        As in :func:`fit`. `data` may also be a fit from :func:`fit_fold_changes`. The formulas then
        name covariates that it used, as in ``["~ 1", "~ s(expr)"]``, and ``gap`` is the shortfall
        in the log likelihood, after ``df_model`` is taken from each.
    methods : sequence of str, optional
        By default all that suit the data, or with a list of formulas the default method alone.
        With ``across=`` they are ``"anchored"``, which shares across the conditions, and
        ``"separate"`` and ``"mle"``, which take each condition alone, as any other does.
    groups : str or array_like, optional
        A column of `data`, or a label for each row. Whole groups are then left out, in up to 10
        folds, so the risk is that in new groups. The table must be in memory.
    **options
        As in :func:`fit`. Each goes to the methods that have it. A column of nulls serves the
        others as an offset.

    Returns
    -------
    DataFrame
        Indexed by method, or with a list of formulas by formula and method. ``risk`` is a share of
        the raw estimates' risk, with the standard error ``risk_se``. ``gap`` is the excess over the
        best fit, on the same rows; ``gap_se`` is its standard error, which is the one to judge a
        difference by, as the fits share their noise.

    Notes
    -----
    The risk takes the covariates to be free of the response's noise. A covariate that shares that
    noise, such as one computed from the same sample as the response, predicts the error and so
    wins falsely.

    Where units come in groups, a covariate that only tells the groups apart can win as units are
    left out one at a time, and be of no use in a new group. `groups` shows that. Each model is
    fitted again for each fold, and the standard errors treat the groups as the sample.

    With ``| df`` or ``censored=`` the risk is the loss that each fit itself expects. ``gap_se``
    then takes the two risks as independent, and is only a rough guide.

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway().head(1000)
    >>> cf.compare("y ~ s(expr) | sigma2", genes, methods=["mle", "linear"]).index.tolist()
    ['linear', 'mle']
    >>> ranking = cf.compare(["y ~ 1 | sigma2", "y ~ s(expr) | sigma2"], genes)
    """
    several = isinstance(formula, Iterable) and not isinstance(formula, str)
    formulas: list[Any] = list(formula) if several else [formula]
    if not formulas:
        raise OptionError("formula is an empty list. Give at least one.")
    if is_from_counts(data):
        return compare_covariates(formulas, data, methods, groups, seed, context, options)
    models = [open_model(each, data, family, missing, context, options) for each in formulas]
    chosen = ["anchored"] if several and methods is None else methods
    codes = None if groups is None else read_groups(groups, models[0]._table)
    table = compare_models(dict(zip(formulas, models, strict=True)), chosen, seed, options, codes)
    return table if several else table.droplevel("formula")


def compare_models(
    models: Mapping[str, CfModel],
    methods: Any,
    seed: int,
    options: dict[str, Any],
    groups: Array | None = None,
) -> pd.DataFrame:
    """The ranking, by label and method. The models' tables have the same rows in the same order.

    `groups` has the number of each row's group.
    """
    given = [model._for_options(options) for model in models.values()]
    kept = _on_common_rows(given, options)
    if kept[0]._table.design.across:
        if groups is not None:
            raise OptionError("With across=, whole units are left out already. Leave groups out.")
        return _ranking(*fit_across(dict(zip(models, kept, strict=True)), methods, seed, options))
    if groups is not None:
        complete = complete_in_all([model._table for model in given]).to_numpy()
        folds = assign_folds(groups, complete, seed_value(seed))
        if kept is not given:
            groups, folds = groups[complete], folds[complete]
    pilots = (
        shared_pilots([model._table for model in kept], seed_value(seed)) if kept[1:] else [None]
    )
    settings = _settings(kept[0], methods, options)
    fits: dict[tuple[str, str], CfResults] = {}
    losses, converged = [], []
    for label, model, pilot in zip(models, kept, pilots, strict=True):
        for method, own in settings.items():
            try:
                results = model._fit(method, seed, own, pilot, expected=("lack_of_fit",))
                found, whole = _own_losses(results._fit, pilot), results.converged
                if groups is not None:
                    found, whole = left_out_losses(model._table, results._fit, own, folds)
            except (DataError, OptionError) as error:
                if methods is not None or not fits:
                    raise
                if isinstance(error, DataError):
                    warn("method_left_out", f"{method} is left out: {error}")
                continue
            fits[label, method] = results
            losses.append(found)
            converged.append(whole)
    return _ranking(fits, _by_group(np.array(losses), groups), converged)


def _own_losses(fit: Fit, pilot: SharedPilot | None) -> Array:
    if pilot:
        return pilot.losses(fit)
    return np.array([np.asarray(fit.report.loss), np.asarray(fit.report.raw_loss)])


def _by_group(losses: Array, groups: Array | None) -> Array:
    """Summed over the rows that every fit scored. Without groups, each row is its own."""
    scored = ~np.isnan(losses).any(axis=(0, 1))
    if groups is None:
        return losses[:, :, scored]
    return np.array([[np.bincount(groups[scored], row[scored]) for row in pair] for pair in losses])


def _on_common_rows(models: list[CfModel], options: dict[str, Any]) -> list[CfModel]:
    if len(models) == 1:
        return models
    common = complete_in_all([model._table for model in models])
    count = int(common.sum().compute() if models[0]._table.lazy else common.sum())
    if lost := max(model._table.n_complete for model in models) - count:
        warn(
            "fewer_rows",
            f"The formulas are compared on the {count:,} rows that are complete for all of them. "
            f"One of them alone could use {lost:,} more.",
        )
        rows = common if models[0]._table.lazy else common.to_numpy()
        return [model._reopened(model._table.frame[rows], options) for model in models]
    return models


def _settings(model: CfModel, methods: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's share of the options."""
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    suited = list(get_family(model.family).methods)
    chosen: list[Any] = suited if methods is None else list(methods) if several else [methods]
    if not chosen:
        raise OptionError("methods is empty. Name at least one, or leave it out.")
    settings = {}
    for method in chosen:
        known = [
            *_ABOUT_THE_DATA,
            *list(inspect.signature(get_estimator(method, {})).parameters)[1:],
        ]
        settings[method] = {name: value for name, value in options.items() if name in known}
    for name in options:
        if not any(name in own for own in settings.values()):
            raise OptionError(f"None of the methods {', '.join(chosen)} has an option {name!r}.")
    return settings


def _ranking(
    fits: dict[tuple[str, str], CfResults], losses: Array, converged: list[bool]
) -> pd.DataFrame:
    risks = [risk_ratio(*pair) for pair in losses]
    first = np.argmin([risk for risk, _ in risks])
    (best, raw), (least, error), rows = losses[first], risks[first], []
    for place, results in enumerate(fits.values()):
        (risk, risk_se), gap_se = risks[place], risk_ratio(losses[place, 0] - best, raw)[1]
        if place != first and not results._fit.family.has_score:
            # Expected losses pair so closely that they would hide the error of the priors' spreads.
            gap_se = float(np.hypot(risk_se, error))
        rows.append((risk, risk_se, risk - least, gap_se, results.df_model, converged[place]))
    index = pd.MultiIndex.from_tuples(list(fits), names=["formula", "method"])
    columns = ["risk", "risk_se", "gap", "gap_se", "df_model", "converged"]
    return pd.DataFrame(rows, index, columns).sort_values("risk", kind="stable")
