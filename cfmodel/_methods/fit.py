"""The steps of every fit, and the finished `Fit`, which sends each row to the rule or around it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfmodel._base.findings import Finding, Findings
from cfmodel._base.options import choice
from cfmodel._base.report import Report
from cfmodel._base.units import Array, Censoring, Sums, Term, Units
from cfmodel._distributions.base import Distribution, Patchwork, Point, Unknown
from cfmodel._families import Variant, censored_range, in_force
from cfmodel._families.base import Family
from cfmodel._formula import Design
from cfmodel._methods import Estimator, checks, get_estimator, require_options
from cfmodel._methods.checks import formula
from cfmodel._methods.conditions import fit as across_conditions
from cfmodel._methods.conditions import training as unit_training
from cfmodel._methods.conditions.noise import one_condition
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._methods.mle import RawRule
from cfmodel._methods.moderation import ModerationStep, moderate
from cfmodel._methods.rule import Rule
from cfmodel._score.tweedie import tweedie
from cfmodel._tables import Table
from cfmodel._tables.screen import Screen
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order, one_blas_thread
from cfmodel._tables.training import Census, MappedSource, Training, prepare_training
from cfmodel.errors import FormulaError, OptionError

_ABOUT_THE_DATA = ("moderated", "censored", "fractional")  # options that every method must honour


@dataclass(frozen=True)
class Fit:
    family_name: str
    method: str
    seed: int
    screen: Screen
    census: Census
    rule: Rule
    report: Report
    notes: tuple[Finding, ...]  # warnings
    advice: tuple[str, ...] = ()  # for the summary alone
    censoring: Censoring | None = None
    has_df: bool = False
    moderation: Callable[[Units], Units] | None = None
    variant: Variant | None = None
    verdict: str = ""  # of the check on the formula, for the summary

    @property
    def family(self) -> Family:
        """The family in force, which may be a variant of the named one."""
        return in_force(self.family_name, self.censoring, self.has_df, self.variant)

    def prepared(self, units: Units) -> Units:
        """A table's rows as the screen, the rule and the family take them."""
        return self.moderation(units) if self.moderation else units

    def check(self, design: Design, units: Units, *, thorough: bool) -> list[formula.Check]:
        """Of the formula, on some ordinary rows."""
        codes = {note.code for note in self.notes}
        model = formula.FittedModel(self.family, self.method, self.rule, self.report.labels, codes)
        return formula.check_formula(model, design, units, thorough=thorough)

    def require_score(self) -> None:
        if not self.family.has_score:
            raise OptionError(
                f"Tweedie's formula does not hold with {self.family.variant}, so this fit has no "
                "score function, design matrices or MGF. Use the posterior's quantile(), prob() "
                "or sample()."
            )

    def distribution(self, units: Units, *, prepared: bool = False) -> Distribution:
        family, screen = self.family, self.screen
        units = units if prepared else self.prepared(units)
        ordinary, exact, vague, outlying = screen.routes(family, units)
        if isinstance(self.rule, RawRule):
            ordinary, outlying = np.zeros_like(outlying), ordinary | outlying
        if ordinary.all():
            return self.rule.estimate(family, screen.regularised(family, units)).distribution
        parts: list[tuple[Array, Distribution]] = [(exact, Point(units.y[exact]))]
        for rows, rule in ((ordinary, self.rule), (vague, self.rule.for_vague)):
            if rows.any() and rule:
                regular = screen.regularised(family, units.take(rows))
                parts.append((rows, rule.estimate(family, regular).distribution))
            elif rows.any():
                estimate = family.estimate(units.take(rows))
                parts.append((rows, Unknown(estimate, family.link.lowest, family.link.highest)))
        if outlying.any():
            parts.append((outlying, family.unshrunk(units.take(outlying))))
        return Patchwork(parts)

    def by_rule(self, units: Units, fn: Callable[[Rule, Units], Array], out: Array) -> Array:
        """Fill `out`, of shape (columns, n), wherever a rule applies."""
        family = self.family
        ordinary, _, vague, outlying = self.screen.routes(family, units)
        for rows, rule in (
            (ordinary, self.rule),
            (vague, self.rule.for_vague),
            (outlying, RawRule()),
        ):
            if rows.any() and rule:
                out[:, rows] = fn(rule, self.screen.regularised(family, units.take(rows)))
        return out

    def mgfs(self, units: Units, points: Array) -> Array:
        self.require_score()
        family = self.family
        out = np.full((len(points), len(units)), np.nan, dtype=points.dtype)
        exact = family.checks.is_exact(units)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            out[:, exact] = points[:, None] * tweedie(family).canonical(units.y[exact])
            return np.exp(self.by_rule(units, lambda r, u: r.log_mgfs(family, u, points), out))

    def scores(self, units: Units) -> Array:
        """The score and its slope. An exact unit's density has neither."""
        self.require_score()
        family, out = self.family, np.full((2, len(units)), np.nan)
        return self.by_rule(units, lambda rule, part: np.array(rule.score(family, part)), out)

    def design(self, units: Units, side: int) -> Array:
        """Z for side 0 and W for side 1, with NaN for rows that the rule does not serve."""
        self.require_score()
        family = self.family
        out = np.full((len(self.rule.design_labels), len(units)), np.nan)
        rows = self.screen.routes(family, units).ordinary
        out[:, rows] = self.rule.design(family, self.screen.ordinary(family, units))[side]
        return out


@one_blas_thread()
def run_fit(
    table: Table,
    family: Family,
    terms: tuple[Term, ...],
    method: str,
    seed: int,
    options: dict[str, Any],
    variant: Variant | None = None,
    *,
    evenly: bool = False,
) -> Fit:
    """Moderate the variances, screen the rows, learn the rule and check it.

    `evenly` samples a long table's units without favouring the strong ones.
    """
    design, warn, moderated = table.design, Findings(), _read_moderated(family, table, options)
    name, censoring, has_df = family.name, censored_range(options), design.df is not None
    family = in_force(name, censoring, has_df, variant)
    options = {key: options[key] for key in options if key not in _ABOUT_THE_DATA}
    estimator = estimator_for(family, method, options, across=bool(design.across))

    training: Any  # of the kind that the estimator takes
    if design.across:
        step, training = unit_training.prepare(
            table, family, seed, options, warn, moderated=moderated, evenly=evenly
        )
    else:
        step = ModerationStep()
        if has_df:
            step = moderate(table, terms, seed, warn, fit=not moderated and method != "mle")
        if has_df and not table.total(_count_finite_df)[0]:
            # Every variance is known, though a new row's may not be.
            family = in_force(name, censoring, False, variant)
        source = MappedSource(table, step.moderation) if step.moderation else table
        fixed_centre = any(options.get(option) is not None for option in ("null", "center"))
        far_groups = method == "anchored" and not fixed_centre
        training = prepare_training(source, family, terms, seed, warn, far_groups=far_groups)
        if method != "anchored" or len(training.pilot) == 0:
            training.require_noisy_rows()

    rule, report = estimator(training, **options)
    report = replace(report, converged=report.converged and step.converged)
    parts = name, method, seed, training.screen, training.census, rule, report, tuple(warn)
    fit = Fit(*parts, step.advice, censoring, has_df, step.moderation, variant)
    if isinstance(rule, ConditionsRule):
        return replace(fit, advice=(*fit.advice, *across_conditions.advice(rule, options)))
    return _checked(fit, table, training)


def estimator_for(
    family: Family, method: str, options: dict[str, Any], *, across: bool = False
) -> Estimator:
    if across and method != "anchored":
        raise OptionError(f"across= needs the default method, not {method!r}. Leave method= out.")
    if across:
        require_options(across_conditions.fit, options, "A fit with across=")
        return across_conditions.fit
    estimator = get_estimator(method, options)
    if method not in family.methods:
        raise OptionError(
            f"method={method!r} does not suit family {family.description}. Choose one of "
            f"{', '.join(family.methods)}."
        )
    return estimator


def _checked(fit: Fit, table: Table, training: Training) -> Fit:
    """With the checks of its rows and of its formula. Raw estimates need no warning."""
    if isinstance(fit.rule, RawRule):
        return replace(fit, notes=())
    notes = [*fit.notes, *checks.on_fit(table, training, fit.rule, fit.report)]
    if any(note.code == "selected" for note in notes):  # its advice would make matters worse
        notes = [note for note in notes if note.code != "shared_bias"]
    fit = replace(fit, notes=tuple(notes))
    if fit.method not in formula.METHODS:
        return fit
    size = np.clip(fit.census.ordinary // 10, *formula.FIT_SAMPLE)
    found = fit.check(table.design, training.thinned(size), thorough=False)
    verdict, warning = formula.verdict(found, fit.family)
    return replace(fit, verdict=verdict, notes=(*fit.notes, warning) if warning else fit.notes)


def fit_each_alone(
    units: Units, terms: tuple[Term, ...], method: str, seed: int, options: dict[str, Any]
) -> Report:
    """Fit each condition by itself. The losses are each unit's, and NaN if one is set aside."""
    family = in_force("gaussian", None, "dfs" in units.extra, None)
    estimator = estimator_for(family, method, options)
    losses, reports = np.zeros((2, len(units))), []
    for place in range(units.extra["ys"].shape[1]):
        own = one_condition(units, place)
        training = prepare_training(unit_training.InMemory(own), family, terms, seed)
        report, routes = estimator(training, **options)[1], training.screen.routes(family, own)
        losses[:, routes.ordinary] += np.asarray(report.loss), np.asarray(report.raw_loss)
        losses[:, routes.outlying] = np.nan
        reports.append(report)
    effects = tuple(effect for report in reports for effect in report.effects)
    converged = all(report.converged for report in reports)
    return Report(losses[0], losses[1], effects=effects, converged=converged)


def _count_finite_df(units: Units) -> Sums:
    return (np.count_nonzero(units.df != np.inf),)


def _read_moderated(family: Family, table: Table, options: dict[str, Any]) -> bool:
    """The option, once it and the formula's df part are known to suit the family."""
    moderated = choice("moderated", options.get("moderated", False), (True, False))
    if table.design.df is None:
        if moderated:
            raise OptionError(
                "moderated=True needs the variances' total degrees of freedom, as in "
                "y ~ x | se**2 | df_total."
            )
    elif not family.is_gaussian:
        raise FormulaError(
            f"A part after a second | gives the degrees of freedom of a variance, which "
            f"family={family.name!r} does not have. Leave out | {table.design.df}."
        )
    return moderated


def in_chunks(fn: Callable[[Units], Array]) -> Callable[[Units], Array]:
    """From a function with values of shape (columns, n) to one that a table can collect."""
    return lambda units: np.hstack([*map_in_order(fn, units.blocks(CHUNK_ROWS))]).T


def cannot_answer(fit: Fit, question: str) -> OptionError:
    """The refusal of a question that needs the error in the prior."""
    if isinstance(fit.rule, ConditionsRule):
        return OptionError(
            f"A fit with across= cannot give {question}. See its patterns, or fit one condition "
            "alone."
        )
    if fit.method in ("anchored", "linear"):
        return OptionError(
            f"This fit was saved by an earlier release, which did not keep what is needed for "
            f"{question}. Fit the model again."
        )
    lack = "has no prior" if fit.method in ("paper", "mle") else "keeps no error for its prior"
    return OptionError(
        f"method={fit.method!r} {lack}, so it cannot give {question}. Fit the default method, or "
        "method='linear'."
    )
