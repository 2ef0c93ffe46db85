"""Whether the formula is too simple.

If the model holds, a unit's scores for its prior's centre and spread have mean zero whatever its
noise and its covariates. A score test looks for a trend in them, under held-out priors. Where it
finds one a richer prior is fitted, which says how often the plain intervals cover in their worst
fifth of the units. The test tells what is real, and the coverage tells what matters.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.findings import Finding
from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._formula import Design
from cfmodel._methods.checks.richer import RicherPrior, Score
from cfmodel._methods.rule import Rule
from cfmodel._prior.null import null_posterior

METHODS = ("anchored", "linear")
FIT_SAMPLE = 2048, 8192  # rows; between these a fit checks a tenth of its table
THOROUGH_SAMPLE = 20_000
_LEAST_ROWS, _FEW_ROWS = 10, 250
_LIMITS = np.array([0.025, 0.975])
_CLEAR = 0.002  # the p-value under which a richer prior is fitted
_FALSE_ALARM = 0.004  # shared among a fit's own tests of the covariates, however many
_NOTABLE, _HARMFUL = 0.93, 0.85  # coverages that the summary mentions, and that draw a warning
_MOST_PAIRED, _MOST_LEVELS = 8, 8
_LEAST_FOR_CURVE = 5  # distinct values
_MOSTLY = 0.5  # of the variance of the noise's ranks
_SMALL_DF = 30
# The codes of warnings under which the stated noise is no fit covariate.
_DOUBTFUL_NOISE = {
    "wrong_scale",
    "false_zeros",
    "selected",
    "missing_code",
    "negative_risk",
    "suppressed_counts",
}


class FittedModel(NamedTuple):
    family: Family
    method: str
    rule: Rule
    coefficients: tuple[str, ...]  # their names
    codes: set[str]  # of the fit's warnings


class Check(NamedTuple):
    against: str
    part: str  # "centre" or "spread"
    pvalue: float
    coverage: float  # NaN unless a richer prior was fitted
    term: str
    obstacle: str  # why the term should not be added, if it should not
    rising: bool | None  # whether the part rises with the noise; None against anything else

    @property
    def advice(self) -> str:
        return f"none, as {self.obstacle}" if self.obstacle else self.term


class _LackingTerm(NamedTuple):
    against: str
    term: str
    basis: Array  # (functions, n): uncorrelated, each with mean 0 and variance 1
    order: Array | None  # along which to take fifths; a pair has none of its own
    is_noise: bool = False


class _Regressor(NamedTuple):
    name: str
    variable: str  # its expression
    kind: str  # "numeric", "smooth" or "factor"
    functions: Array  # a factor's indicators, or the powers of the ranks


def check_formula(fit: FittedModel, design: Design, units: Units, *, thorough: bool) -> list[Check]:
    """The checks on some of the fit's ordinary rows, worst first.

    Unless `thorough`, a richer prior is fitted only where it could lead to a warning.
    """
    family = fit.family
    if len(units) < _LEAST_ROWS or family.informative_rows(units) < _LEAST_ROWS:
        return []  # with hardly any cases, the scores only trace the exposures
    # The fits of saved formats 1 and 2 have no held-out priors.
    prior = fit.rule.held_out_prior(family, units) or fit.rule.prior(family, units)
    assert prior is not None
    # A part is tested only if a term could move it.
    free_centre, sided = (name in fit.coefficients for name in ("Intercept", "side:Intercept"))
    moves = {"centre": free_centre or sided, "spread": fit.method == "anchored"}
    richer = RicherPrior(family, units, prior, free_centre)
    standard = {part: score for part, score in richer.standard_scores().items() if moves[part]}
    scores = {part: score.values - score.values.mean() for part, score in standard.items()}
    covariates = _covariates(design, units)
    candidates = list(_candidates(design, units, covariates))
    shared_level = min(_CLEAR, _FALSE_ALARM / (len(candidates) * len(scores) or 1))

    found = []
    for against, term, basis, order, is_noise in candidates:
        pvalues = {part: _score_test(score, basis) for part, score in scores.items()}
        level = _CLEAR if thorough or is_noise else shared_level
        rising = {}
        if is_noise:  # a steady trend is the likeliest, so it gets half of the level
            for part, score in standard.items():
                of_trend, rising[part] = _trend_test(score, basis[0])
                pvalues[part] = min(2 * pvalues[part], 2 * of_trend, 1)
        clearest, obstacle, coverage = min(pvalues, key=pvalues.__getitem__), "", np.nan
        if is_noise and pvalues[clearest] < level:
            obstacle = _obstacle(fit, design, units, covariates, basis[0])
        if pvalues[clearest] < level and (thorough or not obstacle):
            if order is None:
                order = basis @ scores[clearest] @ basis
            else:  # a gentle curve is likelier than a sharp one, as in any smooth
                basis = basis / np.arange(1, 1 + len(basis))[:, None] ** 2
            coverage = _worst_coverage(fit, units, richer.fit(basis, moves), order, thorough)
        for part, pvalue in pvalues.items():
            own = coverage if pvalue < level else np.nan
            found.append(Check(against, part, float(pvalue), own, term, obstacle, rising.get(part)))
    return sorted(found, key=_severity)


def _severity(check: Check) -> tuple[float, bool, float]:
    """A covariate that determines the noise ties with it, and goes first."""
    if np.isnan(check.coverage):
        return np.inf, False, check.pvalue
    return round(check.coverage, 6), bool(check.obstacle), check.pvalue


def verdict(checks: list[Check], family: Family) -> tuple[str, Finding | None]:
    """A line for the summary, and a warning if the evidence is clear and the harm is large."""
    faults = [each for each in checks if each.coverage < _NOTABLE and not each.obstacle]
    if not faults:
        return "nothing to add", None
    # One fault can show against several related covariates. The clearest is its likely source.
    fault = min(faults, key=lambda each: (each.coverage >= _HARMFUL, each.pvalue))
    harm = f"95% intervals cover about {fault.coverage:.0%} in the worst fifth of the units"
    line = f"Add {fault.term}, as {harm}"
    if fault.rising is not None:
        line += f", unless {fault.against} depends on the response"
    if fault.coverage >= _HARMFUL:
        return line, None
    subject = family.parameter if fault.part == "centre" else f"spread of the {family.parameter}"
    if fault.rising is None:
        text = (
            f"The {subject} depends on {fault.against} in a way that the formula lacks, so {harm}. "
            f"Add {fault.term} to the formula."
        )
    else:  # the same table can come from true values that follow the noise, or from early stopping
        trend = "rises" if fault.rising else "falls"
        how = "early results cut it short" if family.discrete else "one is made from the other"
        text = (
            f"The {subject} apparently {trend} with {fault.against}. "
            f"If {fault.against} does not depend on the response, {harm}. Add {fault.term} to the "
            f"formula in that case only. If it does, as when {how}, that term takes luck for "
            f"signal: add only what predicts {fault.against} in advance."
        )
    return line, Finding("lack_of_fit", text)


def _score_test(score: Array, basis: Array) -> float:
    """The larger of the p-values with one variance for all scores, and with each its own square.

    The first is misled by a few large scores, and the second by a run of small ones.
    """
    total, terms = basis @ score, basis * score
    pooled = total @ total / (score @ score or 1)
    sandwich = total @ np.linalg.lstsq(terms @ terms.T, total, rcond=None)[0]
    return float(special.chdtrc(len(basis), max(min(pooled, sandwich), 0)))


def _trend_test(score: Score, line: Array) -> tuple[float, bool]:
    """The p-value, and whether the scores rise.

    The line starts from the precise units, which set the intercept. The rest may all miss it alike.
    """
    line = line - np.average(line, weights=score.weights)
    line /= np.sqrt(np.mean(line * line))
    return _score_test(score.values, line[None]), bool(score.values @ line > 0)


def _powers(values: Array) -> Array:
    """A cubic in the ranks, or as much of one as the distinct values allow."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = ((2 * counts.cumsum() - counts) / len(values) - 1)[places]
    return np.array([ranks, ranks * ranks, ranks * ranks * ranks])[: len(counts) - 1]


def _orthonormal(functions: Array, beside: Array | None = None) -> Array:
    """What each function adds to the earlier ones, to a constant, and to those `beside`."""
    known, count = [] if beside is None else list(beside), functions.shape[1]
    basis, first = np.ones((1, count)), 1
    for number, function in enumerate([*known, *functions]):  # Gram and Schmidt's process
        rest = function - basis @ function @ basis / count
        if (sd := np.sqrt(rest @ rest / count)) > 1e-6:
            basis, first = np.vstack([basis, rest / sd]), first + (number < len(known))
    return basis[first:]


def _covariates(design: Design, units: Units) -> list[_Regressor]:
    """The terms of one variable."""
    found: dict[str, _Regressor] = {}
    for term in sorted(design.terms, key=lambda term: term.kind == "smooth"):
        variables, x = _variables_of(design, term.name), units.x[:, list(term.columns)].T
        if len(variables) != 1:
            continue
        (variable,) = variables
        if term.kind == "factor" and len(x) < _MOST_LEVELS:
            found[variable] = _Regressor(term.name, variable, "factor", x)
        elif term.kind in ("numeric", "smooth") and len(x) == 1:
            found[variable] = _Regressor(term.labels[0], variable, term.kind, _powers(x[0]))
    return list(found.values())


def _variables_of(design: Design, term: str) -> set[str]:
    return {variable.expression.text for variable in design.variables_of(term)}


def _candidates(
    design: Design, units: Units, covariates: list[_Regressor]
) -> Iterator[_LackingTerm]:
    def is_continuous(each: _Regressor) -> bool:
        return each.kind != "factor" and len(np.unique(each.functions[:1])) >= _LEAST_FOR_CURVE

    continuous = {each.name for each in covariates if is_continuous(each)}
    for name, _, kind, functions in covariates:
        if kind == "numeric" and len(functions) > 1:
            term = f"s({name})" if name in continuous else f"C({name})"
            yield _LackingTerm(name, term, _orthonormal(functions), functions[0])

    if np.ptp(np.log(units.noise)) > 1e-9:
        powers, noise = _powers(units.noise), design.noise
        yield _LackingTerm(noise, f"s(log({noise}))", _orthonormal(powers), powers[0], True)

    together = [_variables_of(design, term.name) for term in design.terms]
    for first, second in combinations(covariates[:_MOST_PAIRED], 2):
        if any({first.variable, second.variable} <= variables for variables in together):
            continue
        curved, pair = {first.name, second.name} <= continuous, f"{first.name}:{second.name}"
        a, b = (
            each.functions[: 1 + curved] if each.name in continuous else each.functions
            for each in (first, second)
        )
        products = (a[:, None] * b).reshape(-1, len(units))
        if len(basis := _orthonormal(products, np.vstack([first.functions, second.functions]))):
            term = f"s({first.name}, {second.name})" if curved else pair
            yield _LackingTerm(pair, term, basis, None)


def _obstacle(
    fit: FittedModel, design: Design, units: Units, covariates: list[_Regressor], ranks: Array
) -> str:
    """Why the noise should not be a covariate, although the scores follow it."""
    noise = design.noise
    # Trials may be written as k + failures. DESeq2 computes its standard error from the estimate.
    computed = design.response_in_noise and not fit.family.discrete
    if computed or "lfcSE" in noise or _DOUBTFUL_NOISE & fit.codes:
        return f"{noise} follows the response, or is misstated"
    if units.df is not None and np.median(units.df) < _SMALL_DF:
        return f"{noise} is a rough estimate: add what predicts it, such as the sample size"
    if (share := _explained_share(ranks, design, units, covariates)) > _MOSTLY:
        return f"the covariates explain {share:.0%} of {noise}"
    return ""


def _explained_share(
    ranks: Array, design: Design, units: Units, covariates: list[_Regressor]
) -> float:
    """The adjusted R² of the noise's standardised ranks on the formula's columns and cubics."""
    count = len(units)
    columns = [column for term in design.terms if term.kind != "groups" for column in term.columns]
    x = np.vstack([units.x.T[columns[: count // 10]], *(each.functions for each in covariates)])
    x -= x.mean(axis=1, keepdims=True)
    x /= np.where((sd := x.std(axis=1, keepdims=True)) > 0, sd, 1)
    correlations = x @ ranks / count
    slopes, _, rank, _ = np.linalg.lstsq(x @ x.T / count, correlations, rcond=1e-12)
    return float(1 - (1 - slopes @ correlations) * count / max(count - rank, 1))


def _worst_coverage(
    fit: FittedModel, units: Units, richer: Prior, order: Array, thorough: bool
) -> float:
    """Of the fit's intervals under a richer prior, among fifths of the units in some order."""

    def fifths(rows: Array) -> list[Array]:
        prior = Prior(*(part[:, rows] for part in richer))
        return np.array_split(_coverages(fit, units.take(rows), prior), 5)

    rows = np.argsort(order)
    # Most faults do no harm, which a few of the units can show.
    if not thorough and (step := len(rows) // _FEW_ROWS) > 1:
        few = fifths(rows[::step])
        if all(each.mean() - 3 * each.std() / np.sqrt(len(each)) > _NOTABLE for each in few):
            return float(min(each.mean() for each in few))
    return float(min(each.mean() for each in fifths(rows)))


def _coverages(fit: FittedModel, units: Units, prior: Prior) -> Array:
    family = fit.family
    lower, upper = fit.rule.estimate(family, units).distribution.quantiles(_LIMITS)
    if fit.rule.null is None:
        posterior = family.report(family.posterior(units, prior))
    else:  # an interval often ends at the null, so its mass must lie exactly there
        null = fit.rule.nulls(units)
        with_null = null_posterior(family, units, prior, family.conjugate(null), None)
        posterior = family.report(with_null, null)
    return posterior.sf(lower) + posterior.cdf(upper) - 1


def check_table(checks: list[Check]) -> pd.DataFrame:
    names = ["against", "part", "pvalue", "coverage", "advice"]
    rows = [[getattr(each, name) for name in names] for each in checks]
    return pd.DataFrame(rows, columns=names).astype({"pvalue": float, "coverage": float})
