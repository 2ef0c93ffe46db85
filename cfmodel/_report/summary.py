"""What the summary of a fit says: a tally of what it did to its rows, and tables of plain text."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.report import Report, Tally, risk_ratio
from cfmodel._base.units import Array, Sums, Units
from cfmodel._distributions.base import Distribution
from cfmodel._formula import Design
from cfmodel._methods.fit import Fit
from cfmodel._methods.mle import RawRule
from cfmodel._report.groups import UNIT, correlations, standard_deviations
from cfmodel._report.reference import reference_name, references
from cfmodel._tables import Table
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._targets.base import Targets

COLUMNS = ["move", "sd", "informative", "estimate", "above", "below"]  # of `tally_columns`
CONFIDENCE = 0.95
_VALUE_WIDTH = 50
_PARTS = {
    "location": "location is its centre{scale}",
    "spread": "spread (log_tau2) is its log variance",
    "null": "{null}",
    "side": "side is the log odds that a real effect lies above the null",
    "shape": "the correction bends its shape, by score matching",
}


class Section(NamedTuple):
    title: str
    rows: list[list[str]]
    header: list[str] | None = None


def tally_columns(
    fit: Fit, posterior: Distribution, units: Units, tails: tuple[Array, Array] | None
) -> list[Array]:
    """Each prepared row's part of the sums. Without `tails`, no row is above or below."""
    family = fit.family
    routes, (move, sd, *sure) = fit.screen.routes(family, units), np.zeros((4, len(units)))
    if isinstance(fit.rule, RawRule):
        sd[routes.ordinary] = 1
    else:
        rows = slice(None) if routes.ordinary.all() else routes.ordinary  # a slice copies nothing
        own, mean = fit.screen.regularised(family, units.take(rows)), posterior.mean[rows]
        error = np.sqrt(family.sampling_variance(mean, own.noise))
        move[rows] = np.abs(mean - family.estimate(own)) / error  # NaN, and not summed, if censored
        sd[rows] = np.sqrt(posterior.variance[rows]) / error
    if tails:
        sure = list(np.array(tails) <= 1 - CONFIDENCE)
    informative = routes.ordinary | routes.exact
    return [move, sd, informative, np.where(informative, posterior.mean, 0), *sure]


def tally_sums(rows: Targets, reference: float | None) -> dict[str, float]:
    """Of those columns, with the tails at `reference`, from a pass of their own."""
    fit = rows.fit  # a Dask task must not hold the table

    def columns(posterior: Distribution, block: Any) -> list[Array]:
        tails = None if reference is None else posterior.tails(references(block.units, reference))
        return tally_columns(fit, posterior, block.prepared, tails)

    sums = rows.collect(COLUMNS, columns).sum()
    return dict(sums.compute() if rows.lazy else sums)


def tally_of(fit: Fit, table: Table, sums: dict[str, float], reference: float | None) -> Tally:
    floored = guarded = 0
    if fit.method == "paper":  # no other method mends its estimates
        floored, guarded = table.total(partial(_count_mended, fit), label="Summarising")
    move, sd = (float(sums[name] / fit.census.ordinary) for name in ("move", "sd"))
    sure = () if reference is None else (reference, float(sums["above"]), float(sums["below"]))
    return Tally(table.n_rows, int(floored), int(guarded), move, sd, sure)


def _count_mended(fit: Fit, units: Units) -> Sums:
    chunks = fit.screen.ordinary(fit.family, fit.prepared(units)).blocks(CHUNK_ROWS)
    counts = [np.sum(fit.rule.estimate(fit.family, chunk)[1:], axis=1) for chunk in chunks]
    return tuple(np.sum(counts, axis=0))


def summarise(
    fit: Fit, design: Design, tally: Tally, alpha: float, reference: float | None
) -> tuple[list[Section], list[str]]:
    """The tables, and the notes under them."""
    sections = [
        _overview(fit, design.formula, tally),
        _prior(fit, design, alpha),
        _shrinkage(fit, tally),
        _terms(fit),
        _coefficients(fit, alpha),
    ]
    return [section for section in sections if section.rows], _notes(fit, tally, reference)


def _facts(title: str, facts: dict[str, str]) -> Section:
    rows = []
    wrapper = textwrap.TextWrapper(_VALUE_WIDTH, break_long_words=False, break_on_hyphens=False)
    for name, value in facts.items():
        lines = [value] if name == "Formula" else wrapper.wrap(value)
        rows += [["" if number else f"{name}:", line] for number, line in enumerate(lines)]
    return Section(title, rows)


def _counts(counts: dict[str, int]) -> dict[str, str]:
    return {name: f"{count:,}" for name, count in counts.items() if count}


def _overview(fit: Fit, formula: str, tally: Tally) -> Section:
    census, family = fit.census, fit.family
    complete = census.ordinary + census.exact + census.vague + census.outlying
    aside = {
        "Exact, kept as they are": census.exact,
        "With no information": census.vague,
        "Far out, not shrunk": census.outlying,
    }
    normalisation = getattr(fit.variant, "normalisation", "")
    facts = {
        "Formula": formula,
        "Family": family.description,
        **({"Censored range": "{} to {}".format(*family.censoring)} if family.censoring else {}),
        **({"Normalisation": normalisation} if normalisation else {}),
        "Method": fit.method + (" (the default)" if fit.method == "anchored" else ""),
        "No. observations": f"{complete:,}",
        "Dropped (missing)": f"{tally.rows - complete:,}",
        **_counts(aside),
        "Df model": f"{sum(effect.edf for effect in fit.report.effects):.1f}",
        "Converged": "yes" if fit.report.converged else "NO",
        **({"Formula check": fit.verdict} if fit.verdict else {}),
    }
    return _facts("Empirical Bayes shrinkage", facts)


def _prior(fit: Fit, design: Design, alpha: float) -> Section:
    report, facts = fit.report, {}
    if np.isfinite(sd := report.prior_sd):
        facts["Between-unit sd"] = f"{sd:.3g}{_scale(fit)}, given the covariates"
    for name, (sd, lower, upper) in standard_deviations(fit, design.terms, alpha).items():
        interval = f"{sd:.3g} ({100 * (1 - alpha):g}% interval {lower:.3g} to {upper:.3g})"
        if name == UNIT:
            facts["Between-unit sd"] = f"{interval}{_scale(fit)}, given the covariates"
        else:
            facts[f"Sd of {name}"] = interval + _scale(fit)
    for name, (correlation, step) in correlations(fit, design.terms).items():
        facts[f"Correlation in {name}"] = f"{correlation:.3g} between times {step:g} apart"
    if np.isfinite(share := report.null_share):
        facts["Share of nulls"] = f"{share:.1%} are exactly {reference_name(fit, owner='their')}"
    return _facts("The prior" if facts else "The fit", facts | report.details)


def _scale(fit: Fit) -> str:
    link = fit.family.link
    return "" if link.signed else f" on the {link.name} scale"


def _shrinkage(fit: Fit, tally: Tally) -> Section:
    risk, error = risk_ratio(fit.report.loss, fit.report.raw_loss)
    verdict = f"saves {1 - risk:.0%} of the error" if risk < 1 else "saves nothing"
    if risk < 0:
        verdict = "no error is left to measure"
    estimate = f"{risk:.3f} (se {error:.3f}): {verdict}"
    facts = {
        "Risk / raw risk": estimate if np.isfinite(risk) else "unknown for these data",
        "Mean shift from raw": f"{tally.move:.2f} raw standard errors",
        "Mean posterior sd": f"{tally.sd:.2f} raw standard errors",
    }
    if tally.confident:
        value, above, below = tally.confident
        sides = f"{above:,.0f} above {reference_name(fit, value, 'their')} and {below:,.0f} below"
        facts["Confident units"] = f"{above + below:,.0f} ({sides})"
    if fit.family.censoring:
        del facts["Mean shift from raw"]  # a censored row has no raw estimate
    mended = {"Variances raised to a minimum": tally.floored, "Shifts cut back": tally.guarded}
    return _facts("Shrinkage", facts | _counts(mended))


def _terms(fit: Fit) -> Section:
    names = {"null": "spike"} if fit.rule.null is None else {}
    rows = [
        [each.term, names.get(each.part, each.part), f"{each.edf:.2f}", _p_value(each.p_value)]
        for each in fit.report.effects
    ]
    return Section("Terms", rows, ["term", "acts on", "edf", "p-value"])


def coefficient_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The coefficients, with their Wald tests and intervals."""
    report = fit.report
    coef, se = report.params, np.sqrt(np.diag(report.cov))
    z, margin = coef / np.where(se > 0, se, np.nan), -special.ndtri(alpha / 2) * se
    # That a log variance is zero is no hypothesis of interest, and the paper has no tests.
    tested = [name != "log_tau2:Intercept" and fit.method != "paper" for name in report.labels]
    p = np.where(tested, 2 * special.ndtr(-np.abs(z)), np.nan)
    names = ["coef", "se", "z", "p", "lower", "upper"]
    values = np.c_[coef, se, z, p, coef - margin, coef + margin]
    return pd.DataFrame(values, list(report.labels), names, dtype=float)


def _coefficients(fit: Fit, alpha: float) -> Section:
    table = coefficient_table(fit, alpha)
    rows = [
        [name, f"{coef:.4g}", f"{se:.4g}", _p_value(p), f"{lower:.4g}", f"{upper:.4g}"]
        for name, coef, se, _, p, lower, upper in table.itertuples()
        if name in fit.report.headline
    ]
    header = ["", "coef", "std err", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Section("Coefficients of the prior", rows, header)


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.2g}"


def _hides_a_slope(report: Report) -> bool:
    smooths = tuple(f"{each.term}:" for each in report.effects if each.term.startswith("s("))
    return any(name.startswith(smooths) and name not in report.headline for name in report.labels)


def _notes(fit: Fit, tally: Tally, reference: float | None) -> list[str]:
    family, report = fit.family, fit.report
    notes = [f"Risk is {family.loss_name}, {family.risk_note}."]
    if tally.confident:
        value = tally.confident[0]
        name = reference_name(fit, value)
        if not (np.isnan(value) or value in (reference, fit.rule.null, 0)):
            name += ", the average shrunken estimate"
        notes.append(
            f"A confident unit has at least a {CONFIDENCE:.0%} posterior chance of lying on its "
            f"side of {name}."
        )
    present = {effect.part for effect in report.effects}
    null = "spike (null) is the log odds that a unit lies in a narrow spike at the centre"
    if fit.rule.null is not None:
        null = f"null is the log odds that a unit is exactly {reference_name(fit)}"
    if parts := "; ".join(text for part, text in _PARTS.items() if part in present):
        words = parts.format(scale=_scale(fit), null=null)
        notes.append(f"The prior is the distribution of the true values: {words}.")
    if "Intercept" in report.headline and _hides_a_slope(report):
        notes.append(
            "The Intercept is not a typical value: it extends each smooth's slope, which is not "
            "shown, to where its covariate is 0. For the centre at given covariates, use get_prior."
        )
    if any(np.isfinite(effect.p_value) for effect in report.effects):
        notes.append("P-values are approximate, and take the units to be independent.")
    if any(label.startswith("mode2:") for label in report.labels):  # saved format 1
        notes.append(
            "The prior has two modes. Plain coefficients are shifts within a mode, and "
            "mode2:log_odds ones move units from the first mode to the second."
        )
    notes += fit.advice
    if not report.converged:
        notes.append("Warning: the fit did not converge.")
    return notes + [f"Warning: {note}" for note in fit.notes]
