"""The units that the prior is learnt from, drawn in one pass, and the gaps among their rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from cfmodel._base.across import whole_units
from cfmodel._base.findings import Findings
from cfmodel._base.units import Array, Sums, Units, join_units
from cfmodel._methods.conditions.noise import Gaps, too_few_rows
from cfmodel._tables import Table
from cfmodel._tables.training import LEAST_ROWS, Census
from cfmodel._tuning import conditions as tuning
from cfmodel.errors import DataError


@dataclass(frozen=True)
class _Stratum:
    """Its units of least key. Two add up to one, so a table can total them."""

    units: Units
    count: int
    size: int

    def __add__(self, other: _Stratum) -> _Stratum:
        more, keys = other.units, self.units.extra["key"]
        if len(keys) == self.size:
            more = more.take(more.extra["key"] < keys[-1])
        both = join_units([self.units, more])
        least = np.argsort(both.extra["key"], kind="stable")[: self.size]
        return _Stratum(both.take(least), self.count + other.count, self.size)


@dataclass(frozen=True)
class Drawn:
    uniform: Units
    units: Units  # with a null, a large table's strong units are all here if there is room
    weights: Array  # how many each stands for, relative to a strong one
    count: int  # of the table's units that have any data
    census: Census  # of its rows


@dataclass(frozen=True)
class Held:
    """Rows in a random order, as a source to train on."""

    units: Units

    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums:
        return fn(self.units)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        return self.units.take(np.flatnonzero(keep(self.units))[:size])


def draw(table: Table, null: float | None, seed: int, warn: Findings) -> tuple[Drawn, Gaps]:
    """As if the table's gaps had been written with infinite variances."""
    drawn, across = _as_written(table, null, seed), table.design.across
    assert across
    gaps = _learn_gaps(drawn.uniform, table.design.response, warn)
    uniform, units = gaps(drawn.uniform), gaps(drawn.units)
    if uniform is not drawn.uniform or units is not drawn.units:
        census = Census(*table.total(lambda rows: _count_routes(gaps(rows)))[0].tolist())
        first, second = (each.extra["noises"].min(axis=1) < np.inf for each in (uniform, units))
        count = round(drawn.count * first.mean())
        drawn = Drawn(uniform.take(first), units.take(second), drawn.weights[second], count, census)
    if drawn.count < LEAST_ROWS:
        raise DataError(
            f"Shrinkage needs at least {LEAST_ROWS} units with data, and {across.unit} has "
            f"{drawn.count}. Check unit=, and for missing values."
        )
    for label, noises in zip(across.labels, drawn.uniform.extra["noises"].T, strict=True):
        if (usable := int((noises < np.inf).sum())) < LEAST_ROWS:
            raise too_few_rows(across, label, usable)
    return drawn, gaps


def _learn_gaps(units: Units, response: str, warn: Findings) -> Gaps:
    """Warns of those that might be real: a huge error can mean nothing else."""
    ys, noises = units.extra["ys"].T, units.extra["noises"].T
    centres, typical = np.zeros(len(ys)), np.full(len(ys), np.inf)
    zero_limits, doubtful = typical.copy(), 0
    for r, (y, noise) in enumerate(zip(ys, noises, strict=True)):
        noisy = (noise > 0) & (noise < np.inf)
        real = noisy & (np.abs(y) * tuning.GAP_ERRORS > np.sqrt(noise))
        if real.sum() < 3:
            continue
        centres[r], typical[r] = np.median(y[real]), np.median(noise[real])
        zero_limits[r] = tuning.ZERO_GAP_ERRORS**2 * typical[r]
        # Rounding gives zeros too: at most its step, times the greatest density of the noise.
        usual, step = noisy & (noise <= zero_limits[r]), np.abs(y[noisy & (y != 0)]).min()
        rounded = np.minimum(step / np.sqrt(2 * np.pi * noise[usual]), 1).sum()
        if (zeros := int((y[usual] == 0).sum())) > 2 * rounded + tuning.EXCESS_ZEROS:
            zero_limits[r], doubtful = 0, doubtful + zeros
    exact = int(((ys == 0) & (noises == 0)).sum())
    exact *= exact >= tuning.LEAST_EXACT_ZEROS
    if exact or doubtful:
        warn(
            "zeros_as_gaps",
            f"{response} is exactly 0 in too many rows for chance, with "
            f"{'a variance of 0' if exact else 'an ordinary variance'}. They are taken as gaps, "
            "and predicted from their units' other rows. Write a gap as NaN, with an infinite "
            "variance if it is to be predicted, or add a tiny number to a zero that is real.",
        )
    vague_limits = tuning.GAP_ERRORS**2 * typical
    return Gaps(centres, vague_limits, 1 / tuning.GAP_ERRORS, zero_limits, exact > 0)


def _as_written(table: Table, null: float | None, seed: int) -> Drawn:
    """Both samples also hold some units of every condition, however rare it is."""
    assert table.design.across
    size = min(tuning.MOST_UNITS, tuning.MOST_ESTIMATES // len(table.design.across.labels))
    shift = np.random.default_rng(seed).random()
    routes, strong, weak, *each = table.total(partial(_strata, null, size, shift), label="Sampling")
    whole, census = strong + weak, Census(*routes.tolist())
    if whole.count <= size:
        return Drawn(whole.units, whole.units, np.ones(whole.count), whole.count, census)
    uniform = _with_rare(whole.units, np.ones(size), each)
    if strong.count == 0:
        return Drawn(uniform[0], *uniform, whole.count, census)
    first = min(strong.count, max(int(tuning.STRONG_SHARE * size), size - weak.count))
    parts = [(strong, first), (weak, size - first)]
    units = join_units([stratum.units.take(slice(taken)) for stratum, taken in parts])
    weights = np.concatenate([np.full(taken, s.count / max(taken, 1)) for s, taken in parts])
    units, weights = _with_rare(units, weights / weights.min(), each)
    return Drawn(uniform[0], units, weights, whole.count, census)


def _with_rare(units: Units, weights: Array, conditions: list[_Stratum]) -> tuple[Units, Array]:
    """A condition that has too few units here gets those of its own stratum, unweighted."""
    for place, stratum in enumerate(conditions):
        if _measured(units)[:, place].sum() < len(stratum.units):
            others = ~np.isin(units.extra["key"], stratum.units.extra["key"])
            units = join_units([units.take(others), stratum.units])
            weights = np.r_[weights[others], np.ones(len(stratum.units))]
    return units, weights


def _measured(units: Units) -> Array:
    """Gaps are not known yet, but most are written as 0."""
    return (units.extra["noises"] < np.inf) & (units.extra["ys"] != 0)


def _count_routes(rows: Units) -> Sums:
    """The fields of a `Census`."""
    exact, vague = np.count_nonzero(rows.noise == 0), np.count_nonzero(rows.noise == np.inf)
    return (np.array([len(rows) - exact - vague, exact, vague, 0]),)


def _strata(null: float | None, size: int, shift: float, rows: Units) -> Sums:
    """The rows' routes, the strong units, the weak ones, and those of each condition."""
    units = whole_units(rows)[0]
    # Each unit has a number of its own, whichever block it came from.
    keys, any_data = (units.extra["key"] + shift) % 1, units.extra["noises"].min(axis=1) < np.inf
    order = np.argsort(keys, kind="stable")
    units = units.with_extra(key=keys, unit=keys).take(order[any_data[order]])
    measured, strong = _measured(units), np.zeros(len(units), dtype=bool)
    if null is not None:
        noises, counts = units.extra["noises"], measured.sum(axis=1).clip(1)
        squares = np.square(units.extra["ys"] - null) / np.where(noises > 0, noises, np.inf)
        strong = special.chdtrc(counts, squares.sum(axis=1)) < tuning.STRONG_LEVEL
        strong |= counts * special.chdtrc(1, squares.max(axis=1)) < tuning.STRONG_LEVEL
    strata = (strong, size), (~strong, size), *((own, tuning.CONDITION_UNITS) for own in measured.T)
    return *_count_routes(rows), *(
        _Stratum(units.take(np.flatnonzero(own)[:most]), int(own.sum()), most)
        for own, most in strata
    )
