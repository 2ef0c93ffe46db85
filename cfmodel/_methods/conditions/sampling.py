"""The units that the prior is learnt from, drawn in one pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from cfmodel._base.across import whole_units
from cfmodel._base.units import Array, Sums, Units, join_units
from cfmodel._tables.base import Table
from cfmodel._tables.training import Census
from cfmodel._tuning import conditions as tuning


@dataclass(frozen=True)
class _Stratum:
    """Its units of least key. Two add up to one, so a table can total them."""

    units: Units
    count: int
    size: int

    @classmethod
    def of(cls, units: Units, count: int, size: int) -> _Stratum:
        return cls(units.take(np.argsort(units.extra["key"], kind="stable")[:size]), count, size)

    def __add__(self, other: _Stratum) -> _Stratum:
        more, keys = other.units, self.units.extra["key"]
        if len(keys) == self.size:
            more = more.take(more.extra["key"] < keys[-1])
        return self.of(join_units([self.units, more]), self.count + other.count, self.size)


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


def draw(table: Table, null: float | None, seed: int) -> Drawn:
    assert table.design.across
    size = min(tuning.MOST_UNITS, tuning.MOST_ESTIMATES // len(table.design.across.labels))
    shift = np.random.default_rng(seed).random()
    strong, weak, routes = table.total(partial(_strata, null, size, shift), label="Sampling")
    ordinary, exact, vague = routes.tolist()
    whole, census = strong + weak, Census(ordinary, exact, vague, 0)
    if whole.count <= size or strong.count == 0:
        return Drawn(whole.units, whole.units, np.ones(len(whole.units)), whole.count, census)
    first = min(strong.count, max(int(tuning.STRONG_SHARE * size), size - weak.count))
    parts = [(strong, first), (weak, size - first)]
    units = join_units([stratum.units.take(slice(taken)) for stratum, taken in parts])
    weights = np.concatenate([np.full(taken, s.count / max(taken, 1)) for s, taken in parts])
    return Drawn(whole.units, units, weights / weights.min(), whole.count, census)


def _strata(null: float | None, size: int, shift: float, rows: Units) -> Sums:
    exact, vague = np.count_nonzero(rows.noise == 0), np.count_nonzero(rows.noise == np.inf)
    units = whole_units(rows)[0]
    units = units.take(units.extra["noises"].min(axis=1) < np.inf)
    # Each unit has a number of its own, whichever block it came from.
    keys = (units.extra["key"] + shift) % 1
    units, strong = units.with_extra(key=keys, unit=keys), np.zeros(len(units), dtype=bool)
    if null is not None:
        noises = units.extra["noises"]
        counts = (noises < np.inf).sum(axis=1)
        squares = np.square(units.extra["ys"] - null) / np.where(noises > 0, noises, np.inf)
        strong = special.chdtrc(counts, squares.sum(axis=1)) < tuning.STRONG_LEVEL
        strong |= counts * special.chdtrc(1, squares.max(axis=1)) < tuning.STRONG_LEVEL
    strata = (_Stratum.of(units.take(own), int(own.sum()), size) for own in (strong, ~strong))
    return *strata, np.array([len(rows) - exact - vague, exact, vague])
