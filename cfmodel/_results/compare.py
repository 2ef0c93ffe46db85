"""Rank methods and formulas on a user's own data."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.across import without_columns
from cfmodel._base.findings import Findings, warn
from cfmodel._base.options import seed_value
from cfmodel._base.report import Report, risk_ratio
from cfmodel._base.units import Array
from cfmodel._families import get_family
from cfmodel._families.read_counts import FromCounts
from cfmodel._methods import get_estimator
from cfmodel._methods.conditions.training import draw
from cfmodel._methods.fit import fit_each_alone, run_fit
from cfmodel._results.fold_changes import whole_formula
from cfmodel._results.losses import (
    SharedPilot,
    assign_folds,
    complete_in_all,
    left_out_losses,
    log_likelihoods,
    read_groups,
    require_same_data,
    shared_pilots,
)
from cfmodel._results.model import CfModel, open_model
from cfmodel._results.results import CfResults
from cfmodel._tables.threads import one_blas_thread
from cfmodel.errors import DataError, OptionError

_ABOUT_THE_DATA = ("moderated", "censored", "fractional")  # every method must honour these
_EXPECTED = ("lack_of_fit",)  # a formula that is too simple is what a comparison is for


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
    if isinstance(data, CfResults) and isinstance(data._fit.variant, FromCounts):
        options = options_like(data, methods, options)
        by_formula = {each: _model_like(data, each, context, options) for each in formulas}
        if groups is not None:
            raise OptionError("A fit from counts is compared gene by gene. Leave groups out.")
        return compare_models(by_formula, methods, seed, options)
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
    if isinstance(next(iter(models.values()))._variant, FromCounts):
        return _ranked_by_likelihood(models, seed, options)
    given = [model._for_options(options) for model in models.values()]
    kept = _on_common_rows(given, options)
    models, tables = dict(zip(models, kept, strict=True)), [model._table for model in kept]
    pilots = shared_pilots(tables, seed_value(seed)) if tables[1:] else []
    if pilots:
        require_same_data(pilots)
    if tables[0].design.across:
        if groups is not None:
            raise OptionError("With across=, whole units are left out already. Leave groups out.")
        return _ranked_by_risk(_across_conditions(models, methods, seed_value(seed), options))
    folds = None
    if groups is not None:
        complete = complete_in_all([model._table for model in given]).to_numpy()
        folds = assign_folds(groups, complete, seed_value(seed))
        if kept is not given:
            groups, folds = groups[complete], folds[complete]
    return _ranked_by_risk(_row_by_row(models, pilots, methods, seed, options, folds), groups)


def options_like(results: CfResults, methods: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the fit's own null unless they choose another centre."""
    if methods is not None and np.ravel(methods).tolist() != ["anchored"]:
        raise OptionError("Only the default method learns a prior from counts. Leave methods out.")
    if "center" in options or "null" in options:
        return options
    return {"null": results._fit.rule.null, "sides": results._fit.rule.sides, **options}


def _model_like(
    results: CfResults, formula: Any, context: Mapping[str, Any] | None, options: dict[str, Any]
) -> CfModel:
    """Another formula for the genes of a fit from counts."""
    is_whole = isinstance(formula, str) and formula.startswith("log2FoldChange ~")
    whole, frame = formula if is_whole else whole_formula(formula), results._rows(None).frame
    return open_model(whole, frame, "gaussian", "drop", context, options, results._fit.variant)


# Fitting the candidates


class _Contender(NamedTuple):
    results: CfResults
    losses: Array  # (2, rows): the fit's held-out loss and the raw estimate's; NaN if not scored
    converged: bool


_Candidates = dict[tuple[str, str], _Contender]  # by formula and method


def _row_by_row(
    models: Mapping[str, CfModel],
    pilots: list[SharedPilot],
    methods: Any,
    seed: int,
    options: dict[str, Any],
    folds: Array | None,
) -> _Candidates:
    """Without `methods`, those that do not suit the data are passed over."""
    suited = get_family(next(iter(models.values())).family).methods
    settings = {method: _options_of(method, options) for method in _listed(methods, suited)}
    for name in options:
        if not any(name in own for own in settings.values()):
            raise OptionError(f"None of the methods {', '.join(settings)} has an option {name!r}.")
    found: _Candidates = {}
    for (label, model), pilot in zip_longest(models.items(), pilots):
        for method, own in settings.items():
            try:
                results = model._fit(method, seed, own, pilot, expected=_EXPECTED)
                fit = results._fit
                if folds is None:
                    scored = pilot.losses(fit) if pilot else _losses(fit.report), results.converged
                else:
                    scored = left_out_losses(model._table, fit, own, folds)
                found[label, method] = _Contender(results, *scored)
            except (DataError, OptionError) as error:
                if methods is not None or not found:
                    raise
                if isinstance(error, DataError):
                    warn("method_left_out", f"{method} is left out: {error}")
    return found


@one_blas_thread()
def _across_conditions(
    models: Mapping[str, CfModel], methods: Any, seed: int, options: dict[str, Any]
) -> _Candidates:
    """Only "anchored" shares across conditions. "separate" is that method on each one alone."""
    fits, losses = {}, {}
    listed = _listed(methods, ["anchored", "separate", "mle"])
    for label, model in models.items():
        table, design, family = model._table, model._table.design, get_family(model.family)
        own = without_columns(options, design.across)
        shared = run_fit(table, family, design.terms, "anchored", seed, own, evenly=True)
        units = shared.prepared(draw(table, None, seed, Findings())[0].units)  # the same ones
        for note in shared.notes:
            warn(note.code, note.text)
        for method in listed:
            report = shared.report
            if method != "anchored":
                plain = "anchored" if method == "separate" else method
                settings = _options_of(plain, own, about_the_data=())
                report = fit_each_alone(units, design.terms, plain, seed, settings)
            fits[label, method] = CfResults(model, replace(shared, report=report))
            losses[label, method] = pd.DataFrame(_losses(report).T, index=units.extra["key"])
    common = pd.concat(losses.values(), axis="columns", join="inner").to_numpy()
    pairs = zip(fits.items(), common.T.reshape(len(losses), 2, -1), strict=True)
    return {key: _Contender(results, pair, results.converged) for (key, results), pair in pairs}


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


def _listed(methods: Any, default: Sequence[str]) -> list[Any]:
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen = list(default if methods is None else methods if several else [methods])
    if not chosen:
        raise OptionError("methods is empty. Name at least one, or leave it out.")
    return chosen


def _options_of(
    method: str, options: dict[str, Any], about_the_data: Sequence[str] = _ABOUT_THE_DATA
) -> dict[str, Any]:
    known = [*about_the_data, *list(inspect.signature(get_estimator(method, {})).parameters)[1:]]
    return {name: value for name, value in options.items() if name in known}


def _losses(report: Report) -> Array:
    return np.array([np.asarray(report.loss), np.asarray(report.raw_loss)])


# Ranking them


def _ranked_by_risk(candidates: _Candidates, groups: Array | None = None) -> pd.DataFrame:
    """On the rows that every fit scored. With `groups`, the groups' sums are the sample."""
    losses = np.array([each.losses for each in candidates.values()])
    scored = ~np.isnan(losses).any(axis=(0, 1))
    losses = losses[:, :, scored]
    if groups is not None:
        losses = np.array([[np.bincount(groups[scored], row) for row in pair] for pair in losses])
    risks = [risk_ratio(*pair) for pair in losses]
    first = np.argmin([risk for risk, _ in risks])
    (best, raw), (least, error), rows = losses[first], risks[first], {}
    for place, (key, (results, _, converged)) in enumerate(candidates.items()):
        (risk, risk_se), gap_se = risks[place], risk_ratio(losses[place, 0] - best, raw)[1]
        if place != first and not results._fit.family.has_score:
            # Expected losses pair so closely that they would hide the error of the priors' spreads.
            gap_se = float(np.hypot(risk_se, error))
        rows[key] = risk, risk_se, risk - least, gap_se, results.df_model, converged
    return _sorted_table(rows)


def _ranked_by_likelihood(
    models: Mapping[str, CfModel], seed: int, options: dict[str, Any]
) -> pd.DataFrame:
    """For counts. Their risks cannot rank them, as too narrow a prior expects a small error."""
    fits = [model._fit("anchored", seed, options, expected=_EXPECTED) for model in models.values()]
    values = np.array([log_likelihoods(each._fit, each._rows(None)) for each in fits])
    values = values[:, ~np.isnan(values).any(axis=0)]
    scores = values.sum(axis=1) - [each.df_model for each in fits]
    errors = np.std(values - values[scores.argmax()], axis=1) * np.sqrt(values.shape[1])
    rows = {
        (label, "anchored"): (each.risk, each.risk_se, gap, error, each.df_model, each.converged)
        for label, each, gap, error in zip(models, fits, scores.max() - scores, errors, strict=True)
    }
    return _sorted_table(rows)


def _sorted_table(rows: Mapping[tuple[str, str], tuple[Any, ...]]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=["formula", "method"])
    columns = ["risk", "risk_se", "gap", "gap_se", "df_model", "converged"]
    return pd.DataFrame(list(rows.values()), index, columns).sort_values("gap", kind="stable")
