"""Suppressed counts that were not declared, and declared ones that cannot be."""

from __future__ import annotations

from functools import partial

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import with_response
from cfmodel._families.censored import Censored
from cfmodel._families.fractional import FractionalBinomial
from cfmodel._formula.columns import describe_rows
from cfmodel._methods.checks.values import rows_have
from cfmodel._methods.rule import Rule
from cfmodel._tables import Table
from cfmodel._tables.training import Training

_CHECKED_ROWS, _LOWEST_ROWS = 4096, 2048
_MISSED_ROWS = 5.0  # when this many are expected, under 1% of tables have none
_LEAST_SHOWN = 10
_LOW_SDS = 4.0
_LEAST_CHANCE = 1e-3


def undeclared_range(table: Table, training: Training, rule: Rule) -> str | None:
    """Missing counts, beside a gap below the least positive one that the fit cannot account for."""
    family, pilot = training.family, training.pilot
    if not family.discrete or family.censoring or not table.n_missing_response:
        return None
    positive = pilot.y[pilot.y > 0]
    low, high = int(len(positive) < len(pilot)), int(positive.min()) - 1 if len(positive) else -1
    if high < low:
        return None
    units = pilot.take(np.lexsort((pilot.noise, pilot.y))[:_LOWEST_ROWS])
    # Each row's posterior serves as a prior for a second count, as every method has one.
    posterior = rule.estimate(family, units).distribution
    location = family.link.forward(posterior.mean)[None]
    spread = np.minimum(posterior.variance / family.link.slope(location) ** 2, 1)
    below, through = (
        np.exp(family.log_tails(with_response(units, 0 * units.y + end), location, spread)[0])
        for end in (low - 1, high)
    )
    if (through - below).sum() < _MISSED_ROWS:
        return None
    gap = f"from {low} to {high}" if high > low else f"of {low}"
    verb = "Pass"
    if isinstance(family, FractionalBinomial):
        verb = "Round the successes and the trials, leave out fractional=, and pass"
    return (
        f"{rows_have(table.n_missing_response)} no response, and no row has a count {gap}, so "
        "small counts seem to be suppressed. Leaving them out biases the other rows upward. "
        f"{verb} censored=({low}, {high}), or the range that the table's source gives."
    )


def _is_unlikely(family: Censored, rule: Rule, drop: float, units: Units) -> Array:
    """The blanks that would be unlikely even `drop` below the prior's centre, on the link scale."""
    found = np.isnan(units.y) & ~family.checks.is_vague(units) & ~np.isnan(units.x).any(axis=1)
    if found.any():
        blanks = units.take(found)
        low, greatest = _centre(family, rule, blanks)[None] - drop, family.ends(blanks)[1]
        tails = family.plain.log_tails(greatest, low, np.full(low.shape, 1e-6))
        found[found] = tails[0][0] < np.log(_LEAST_CHANCE)
    return found


def unlikely_blanks(table: Table, training: Training, rule: Rule) -> str | None:
    """The shown counts say how low a rate can be, as the prior's tail bends to fit the blanks."""
    if not isinstance(family := training.family, Censored):
        return None
    units = training.thinned(_CHECKED_ROWS)
    if len(shown := units.take(~np.isnan(units.y))) < _LEAST_SHOWN:
        return None
    link, variance = family.plain.working(shown)
    residual = link - _centre(family, rule, shown)
    # Suppression hides the low rates of small units, so the larger half give the spread.
    larger = shown.noise >= np.median(shown.noise)
    middle = np.median(residual[larger])
    scatter = (1.4826 * np.median(np.abs(residual[larger] - middle))) ** 2
    spread = np.sqrt(max(scatter - np.median(variance[larger]), scatter / 4))
    lowest = np.min(residual + 2 * np.sqrt(variance))
    unlikely = partial(
        _is_unlikely, family, rule, -min(middle - _LOW_SDS * spread, lowest - np.log(2))
    )
    if not (count := training.total(lambda units: (int(unlikely(units).sum()),))[0]):
        return None
    where = "1 row" if count == 1 else f"{count:,} rows"
    if not table.lazy:
        marks = table.collect(lambda units: unlikely(units)[:, None], ["unlikely"])["unlikely"]
        where = describe_rows(table.index, np.flatnonzero(marks == 1))
    return (
        f"{table.design.response} is blank in {where}, where {table.design.noise} is too large "
        "for a count in the censored range. Such blanks seem to be missing and not suppressed, but "
        "they were fitted as very low rates, and smaller ones may be too. Remove the missing rows, "
        "or give censored= the name of a column of upper ends that is empty for them."
    )


def _centre(family: Censored, rule: Rule, units: Units) -> Array:
    prior = rule.prior(family, units)
    assert prior is not None
    return family.link.forward(family.prior_distribution(prior).quantile(np.full(len(units), 0.5)))
