"""Blank counts that are too low for their exposure to have been suppressed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.censored import Censored
from cfmodel._formula.columns import describe_rows
from cfmodel._methods.rule import Rule
from cfmodel._tables.base import Table
from cfmodel._tables.training import Training

_CHECKED_ROWS = 4096
_LEAST_SHOWN = 10
_LOW_SDS = 4.0
_LEAST_CHANCE = 1e-3


@dataclass(frozen=True)
class _Unlikely:
    """Marks the blanks that would be unlikely even at a rate far below the prior's centre."""

    family: Censored
    rule: Rule
    drop: float  # how far below, on the link scale

    def __call__(self, units: Units) -> Array:
        found = (
            np.isnan(units.y) & ~self.family.checks.is_vague(units) & ~np.isnan(units.x).any(axis=1)
        )
        if found.any():
            blanks = units.take(found)
            low = _centre(self.family, self.rule, blanks)[None] - self.drop
            greatest = self.family.ends(blanks)[1]
            tails = self.family.plain.log_tails(greatest, low, np.full(low.shape, 1e-6))
            found[found] = tails[0][0] < np.log(_LEAST_CHANCE)
        return found


def unlikely_blanks(table: Table, training: Training, rule: Rule) -> str | None:
    """The shown counts say how low a rate can be, as the prior's tail bends to fit the blanks."""
    family, units = training.family, training.thinned(_CHECKED_ROWS)
    shown = units.take(~np.isnan(units.y))
    if not isinstance(family, Censored) or len(shown) < _LEAST_SHOWN:
        return None
    link, variance = family.plain.working(shown)
    residual = link - _centre(family, rule, shown)
    # Suppression hides the low rates of small units, so the larger half give the spread.
    larger = shown.noise >= np.median(shown.noise)
    middle = np.median(residual[larger])
    scatter = (1.4826 * np.median(np.abs(residual[larger] - middle))) ** 2
    spread = np.sqrt(max(scatter - np.median(variance[larger]), scatter / 4))
    lowest = np.min(residual + 2 * np.sqrt(variance))
    unlikely = _Unlikely(family, rule, -min(middle - _LOW_SDS * spread, lowest - np.log(2)))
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
