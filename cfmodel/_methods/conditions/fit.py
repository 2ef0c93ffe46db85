"""Fit a long table.

Each condition's rows take the first steps of a plain fit: their variances are moderated, and they
are screened and checked. One prior is then learnt from a sample of whole units.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cfmodel._base.across import Across
from cfmodel._base.findings import Findings
from cfmodel._base.options import number
from cfmodel._base.progress import progress
from cfmodel._base.report import Report
from cfmodel._base.units import Array, Term, Units
from cfmodel._conditions.fitting.fit import LearntPrior, fit_with_null, fit_without_null
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.loadings import JointPriorError
from cfmodel._families import in_force
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._methods import get_estimator
from cfmodel._methods.checks import on_rows
from cfmodel._methods.checks.values import rows_have
from cfmodel._methods.conditions import checks, noise
from cfmodel._methods.conditions.report import describe
from cfmodel._methods.conditions.rule import ConditionsRule, covariates_of
from cfmodel._methods.conditions.sampling import Drawn, Held, draw
from cfmodel._methods.fit import Fit, read_moderated
from cfmodel._methods.moderation import ModerationStep, moderate
from cfmodel._regression.build import build_features
from cfmodel._regression.features import Features
from cfmodel._tables import Table
from cfmodel._tables.screen import Screen
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tables.training import prepare_training
from cfmodel._tuning import conditions as tuning
from cfmodel.errors import FormulaError, OptionError

_OPTIONS = ("null", "center", "correlation", "moderated")
_MOST_FEATURES = 150
_FEW_NULLS = 0.2
_FAR_RESPONSE = (
    "a response far beyond all the others. It keeps its size, and it bears on its unit's other "
    "rows, so check it for errors."
)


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
    drawn, gaps = draw(table, None if evenly else null, seed, warn)
    checks.of_labels(table, across, drawn.uniform.extra["noises"] < np.inf, warn)
    steps, screens = _each_condition(table, drawn.uniform, null, moderated, seed, warn)
    prepare = noise.RowPreparation(tuple(step.moderation for step in steps))
    features, usual = _features(design.terms, drawn, screens, seed, warn)
    units = prepare(drawn.units.take(usual))
    typical = noise.typical_errors(units, across)
    estimates = noise.estimates_of(units, typical, null, tuning.T_MATCHING)
    covariates = covariates_of(features, units)
    sample = UnitSample(estimates, covariates, drawn.weights[usual], features, typical)

    learnt = _learn(sample, null, centre, correlation)
    rule = _rule(across, sample, learnt)
    source = "given" if correlation is not None else "none" if null is None else "estimated"
    checks.of_fit(sample, learnt, across, source == "none", warn)
    report = describe(rule, learnt, sample, design.terms, drawn.count, source, units)
    report = replace(report, converged=report.converged and all(s.converged for s in steps))
    advice = [f"In {across.named([r])}: {text}" for r, s in enumerate(steps) for text in s.advice]
    if source == "estimated" and rule.shares[0] < _FEW_NULLS and across.labels[1:]:
        advice.append(
            "Few units look null, so the data can hardly tell correlated noise from small shared "
            "effects. Give correlation= if the design says what it is: 0 for separate samples."
        )
    # A unit's rows are answered together, so none goes around the rule. The prior's widest scales
    # reach the estimates that lie far out.
    screen = Screen(0.0, 0.0, 1.0, np.inf, np.zeros(design.width), np.full(design.width, np.inf))
    parts = screen, drawn.census, rule, report, tuple(warn), tuple(advice)
    has_df, prepare = design.df is not None, replace(prepare, gaps=gaps)
    return Fit("gaussian", method, seed, *parts, has_df=has_df, moderation=prepare), units


def _settings(
    table: Table, across: Across, method: str, options: dict[str, Any]
) -> tuple[float | None, float | None, Array | None, bool]:
    if method != "anchored":
        raise OptionError(f"across= needs the default method, not {method!r}. Leave method= out.")
    listed = ", ".join([*_OPTIONS, "seed"])
    if options.get("sides", "equal") != "equal":
        raise OptionError("With across=, effects are as likely on each side. Leave sides= out.")
    for name in (name for name in options if name not in (*_OPTIONS, "sides")):
        raise OptionError(f"A fit with across= has no option {name!r}. Its options are {listed}.")
    if "offset" in table.design.row_values:
        raise FormulaError(
            "A fit with across= cannot take offset(). Subtract it from the response."
        )
    if isinstance(options.get("null"), str):
        raise OptionError(
            f"With across=, null= is one number. Subtract {options['null']} from the response, and "
            "give null=0."
        )
    null, centre = (
        None if options.get(name) is None else number(name, options[name])
        for name in ("null", "center")
    )
    if null is not None and centre is not None:
        raise OptionError("null= fixes the prior's centre already. Leave center= out.")
    given = options.get("correlation")
    correlation = None if given is None else noise.given_correlation(given, across)
    return null, centre, correlation, read_moderated(GAUSSIAN, table, options)


def _each_condition(
    table: Table, units: Units, null: float | None, moderated: bool, seed: int, warn: Findings
) -> tuple[list[ModerationStep], list[Screen]]:
    design, across, steps, screens = table.design, table.design.across, [], []
    assert across
    found: dict[str, list[tuple[int, str]]] = {}
    for place in range(len(across.labels)):
        rows, own = noise.one_condition(units, place), Findings()
        step = ModerationStep()
        if design.df is not None:
            step = moderate(Held(rows), design.terms, seed, own, fit=not moderated)
        source = Held(Units(rows.y, rows.noise, rows.x[:, :0]).take(rows.noise < np.inf))
        training = prepare_training(source, GAUSSIAN, (), seed)
        for finding in (*own, *on_rows(table, training, null)):
            text = finding.text
            if finding.code == "outlying_rows":
                text = f"{rows_have(training.census.outlying)} {_FAR_RESPONSE}"
            found.setdefault(finding.code, []).append((place, text))
        steps.append(step)
        screens.append(training.screen)
    for code, ((place, text), *others) in found.items():
        also = f" The like holds in {across.named(r for r, _ in others)}." if others else ""
        warn(code, f"In {across.named([place])}: {text}{also}")
    return steps, screens


def _features(
    terms: tuple[Term, ...], drawn: Drawn, screens: list[Screen], seed: int, warn: Findings
) -> tuple[Features, Array]:
    """Also which of the drawn units have usual covariates."""
    centres, scales = np.array([(screen.centre, screen.scale) for screen in screens]).T

    def most_precise_rows(units: Units) -> Units:
        noises = np.where(units.extra["noises"] > 0, units.extra["noises"] / scales**2, np.inf)
        at = np.arange(len(units)), noises.argmin(axis=1)
        return Units(((units.extra["ys"] - centres) / scales)[at], noises[at], units.x)

    training = prepare_training(Held(most_precise_rows(drawn.uniform)), GAUSSIAN, terms, seed, warn)
    screen = replace(training.screen, response_limit=np.inf)
    far = screen.routes(GAUSSIAN, most_precise_rows(drawn.units)).outlying
    if count := int(far.sum()):
        warn(
            "outlying_rows",
            f"{'1 unit has' if count == 1 else f'{count:,} units have'} a covariate far beyond all "
            "the others, and the prior is learnt from the rest. Check for errors, or take the log "
            "of a skewed covariate.",
        )
    if len(features := build_features(training)) > _MOST_FEATURES:
        raise FormulaError(
            f"The formula makes {len(features)} columns, and with across= the limit is "
            f"{_MOST_FEATURES}. Use fewer terms or levels, or a smaller k in s()."
        )
    return features, ~far


def _rule(across: Across, sample: UnitSample, learnt: LearntPrior) -> ConditionsRule:
    shares = np.exp(learnt.prior.log_weights(sample.covariates)) @ sample.weights
    shares /= shares.sum()
    error = JointPriorError(learnt.weights.cov, shares * sample.estimates.seen.mean(axis=0).sum())
    penalty = (learnt.centres or learnt.weights.regression).penalty
    features = replace(sample.features, groups=penalty.groups)  # with the rates of any series
    return ConditionsRule(across, features, learnt.prior, shares, None, error, tuning.T_MATCHING)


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
