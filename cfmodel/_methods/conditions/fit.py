"""Fit a long table: draw units, moderate their variances, learn the prior, and describe it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cfmodel._base.across import Across
from cfmodel._base.findings import Finding, Findings
from cfmodel._base.options import choice, number
from cfmodel._base.progress import progress
from cfmodel._base.report import Report
from cfmodel._base.units import Array, Term, Units
from cfmodel._conditions.fitting.fit import LearntPrior, fit_with_null, fit_without_null
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.loadings import JointPriorError
from cfmodel._families import in_force
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._methods import get_estimator
from cfmodel._methods.conditions import checks, noise
from cfmodel._methods.conditions.report import describe
from cfmodel._methods.conditions.rule import ConditionsRule, covariates_of
from cfmodel._methods.conditions.sampling import Held, draw
from cfmodel._methods.fit import Fit
from cfmodel._methods.moderation import WithSingles, fit_moderation, survey_singles
from cfmodel._regression.build import build_features
from cfmodel._regression.features import Features
from cfmodel._tables.base import Table
from cfmodel._tables.screen import Screen
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import LEAST_ROWS, Training, prepare_training
from cfmodel._tuning import conditions as tuning
from cfmodel.errors import DataError, FormulaError, OptionError

_OPTIONS = ("null", "center", "correlation", "moderated")
_MOST_FEATURES = 150
_FEW_NULLS = 0.2


@one_blas_thread()
def fit_conditions(table: Table, method: str, seed: int, options: dict[str, Any]) -> Fit:
    return fit_sample(table, method, seed, options, evenly=False)[0]


def fit_sample(
    table: Table, method: str, seed: int, options: dict[str, Any], *, evenly: bool
) -> tuple[Fit, Units]:
    """Also the units that it was learnt from. Unless `evenly`, they favour the strong ones."""
    design, across, warn = table.design, table.design.across, Findings()
    assert across
    null, centre, correlation, moderated = _settings(table, across, method, options)
    # A unit that stood for many would overstate what is known of its group.
    evenly = evenly or any(term.kind == "groups" for term in design.terms)
    drawn = draw(table, None if evenly else null, seed)
    if drawn.count < LEAST_ROWS:
        raise DataError(
            f"Shrinkage needs at least {LEAST_ROWS} units with data, and {across.unit} has "
            f"{drawn.count}. Check unit=, and for missing values."
        )
    training = prepare_training(Held(_blank(drawn.uniform)), GAUSSIAN, design.terms, seed, warn)
    usual = training.screen.routes(GAUSSIAN, _blank(drawn.units)).ordinary
    drawn = replace(drawn, units=drawn.units.take(usual), weights=drawn.weights[usual])
    moderation = None
    if design.df is not None and not moderated:
        moderation = _moderations(drawn.uniform, across, design.terms, seed, warn)
    units = moderation(drawn.units) if moderation else drawn.units
    features = _features(training)
    sample = _sample(units, drawn.weights, features, noise.typical_errors(units, across), null)
    learnt = _learn(sample, null, centre, correlation)

    shares = np.exp(learnt.prior.log_weights(sample.covariates)) @ sample.weights
    shares /= shares.sum()
    error = JointPriorError(learnt.weights.cov, shares * sample.estimates.seen.mean(axis=0).sum())
    # The penalty has learnt the rates of any series.
    features = replace(
        features, groups=(learnt.centres or learnt.weights.regression).penalty.groups
    )
    rule = ConditionsRule(across, features, learnt.prior, shares, None, error, tuning.T_MATCHING)
    source = "given" if correlation is not None else "none" if null is None else "estimated"
    _warn_of_noise(sample, learnt, across, source, warn)
    report = describe(rule, learnt, sample, design.terms, drawn.count, source, units)
    advice = []
    if source == "estimated" and rule.shares[0] < _FEW_NULLS and across.labels[1:]:
        advice.append(
            "Few units look null, so the data can hardly tell correlated noise from small shared "
            "effects. Give correlation= if the design says what it is: 0 for separate samples."
        )
    # Heavy tails look after the estimates that lie far out, so none is set aside.
    width = design.width
    screen = Screen(0.0, 0.0, 1.0, np.inf, np.zeros(width), np.full(width, np.inf))
    parts = screen, drawn.census, rule, report, tuple(warn), tuple(advice)
    fit = Fit("gaussian", method, seed, *parts, has_df=design.df is not None, moderation=moderation)
    return fit, units


def _settings(
    table: Table, across: Across, method: str, options: dict[str, Any]
) -> tuple[float | None, float | None, Array | None, bool]:
    if method != "anchored":
        raise OptionError(f"across= needs the default method, not {method!r}. Leave method= out.")
    listed = ", ".join([*_OPTIONS, "seed"])
    for name in (name for name in options if name not in _OPTIONS):
        raise OptionError(f"A fit with across= has no option {name!r}. Its options are {listed}.")
    if "offset" in table.design.row_values:
        raise FormulaError(
            "A fit with across= cannot take offset(). Subtract it from the response."
        )
    null, centre = (
        None if options.get(name) is None else number(name, options[name])
        for name in ("null", "center")
    )
    if null is not None and centre is not None:
        raise OptionError("null= fixes the prior's centre already. Leave center= out.")
    moderated = choice("moderated", options.get("moderated", False), (True, False))
    if moderated and table.design.df is None:
        raise OptionError(
            "moderated=True needs degrees of freedom, as in y ~ x | se**2 | df_total."
        )
    given = options.get("correlation")
    return (
        null,
        centre,
        None if given is None else noise.given_correlation(given, across),
        moderated,
    )


def _blank(units: Units) -> Units:
    """Only the covariates, from which the features are shaped."""
    return Units(np.zeros(len(units)), np.ones(len(units)), units.x)


def _moderations(
    units: Units, across: Across, terms: tuple[Term, ...], seed: int, warn: Findings
) -> noise.Moderations:
    each = []
    found: dict[Finding, list[str]] = {}
    for place, label in enumerate(across.labels):
        own = noise.one_condition(units, place)
        source = Held(own.take(own.noise < np.inf))
        findings = Findings()
        moderation, _ = fit_moderation(source, terms, seed, findings)
        each.append(WithSingles(moderation, survey_singles(source)[1]) if moderation else None)
        for finding in findings:
            found.setdefault(finding, []).append(repr(label))
    for finding, labels in found.items():
        warn(finding.code, f"In {across.condition} {', '.join(labels)}: {finding.text}")
    return noise.Moderations(tuple(each))


def _features(training: Training) -> Features:
    features = build_features(training)
    if len(features) > _MOST_FEATURES:
        raise FormulaError(
            f"The formula makes {len(features)} columns, and with across= the limit is "
            f"{_MOST_FEATURES}. Use fewer terms or levels, or a smaller k in s()."
        )
    return features


def _sample(
    units: Units, weights: Array, features: Features, typical: Array, null: float | None
) -> UnitSample:
    estimates = noise.estimates_of(units, typical, null, tuning.T_MATCHING)
    return UnitSample(estimates, covariates_of(features, units), weights, features, typical)


def _learn(
    sample: UnitSample, null: float | None, centre: float | None, correlation: Array | None
) -> LearntPrior:
    rounds = tuning.MOST_CENTRE_ROUNDS if null is None else tuning.MOST_ROUNDS
    with progress(rounds, "Learning patterns") as advance:
        if null is not None:
            return fit_with_null(sample, null, correlation, advance)
        known = np.eye(len(sample.typical)) if correlation is None else correlation
        return fit_without_null(sample, centre, known, advance)


def fit_alone(
    units: Units, terms: tuple[Term, ...], method: str, seed: int, options: dict[str, Any]
) -> Report:
    """Fit each condition by itself. The losses are each unit's, and NaN if one is set aside."""
    family = in_force("gaussian", None, "dfs" in units.extra, None)
    if method not in family.methods:
        raise OptionError(f"method={method!r} does not suit family {family.description}.")
    estimator, losses, reports = get_estimator(method, options), np.zeros((2, len(units))), []
    for place in range(units.extra["ys"].shape[1]):
        own = noise.one_condition(units, place)
        training = prepare_training(Held(own), family, terms, seed, Findings())
        report, routes = estimator(training, **options)[1], training.screen.routes(family, own)
        losses[:, routes.ordinary] += np.asarray(report.loss), np.asarray(report.raw_loss)
        losses[:, routes.outlying] = np.nan
        reports.append(report)
    effects = tuple(effect for report in reports for effect in report.effects)
    converged = all(report.converged for report in reports)
    return Report(losses[0], losses[1], effects=effects, converged=converged)


def _warn_of_noise(
    sample: UnitSample, learnt: LearntPrior, across: Across, source: str, warn: Findings
) -> None:
    residuals = sample.estimates.less(learnt.prior.centre(sample.covariates))
    fitted = (
        learnt.centres.penalty.edf(learnt.centres.error) / len(across.labels)
        if learnt.centres
        else 0
    )
    if places := np.flatnonzero(checks.overstated(residuals, fitted)).tolist():
        labels = ", ".join(repr(across.labels[place]) for place in places)
        warn(
            "overstated_noise",
            f"The estimates in {across.condition} {labels} vary less than their stated noise alone "
            "would make them, so they are shrunk too far. Check that the noise part is a variance.",
        )
    if places := checks.dependent(sample.estimates, sample.typical).tolist():
        labels = ", ".join(repr(across.labels[place]) for place in places)
        warn(
            "dependent_conditions",
            f"Of {across.condition} {labels}, one is a sum or a difference of the others, so the "
            "fit counts the same noise twice and is too sure. Remove it: contrast() gives "
            "differences.",
        )
    elif source == "none" and (pair := checks.correlated_pair(residuals, fitted)):
        first, second = (across.labels[place] for place in pair)
        warn(
            "correlated_noise",
            f"The estimates in {across.condition} {first!r} and {second!r} agree more closely than "
            "independent noise allows, so their noise is correlated, and the fit takes that for a "
            "shared effect. Give correlation=, as measured in A/A tests or from the raw data.",
        )
