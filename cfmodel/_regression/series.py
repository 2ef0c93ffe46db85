"""Autoregressive series: effects whose correlation is exp(-rate × distance in time).

That is AR(1) at even times, and its continuous form (Ornstein-Uhlenbeck) across gaps. An effect
depends on the others only through the one before it and the one after, so the precision is
tridiagonal, and an effect at a new time follows from its two neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array

_CLOSEST = 1e-6  # in steps; closer times would make the precision singular to rounding
_BISECTIONS = 8  # new times share their errors exactly within 2⁷ steps of the last fitted one


@dataclass(frozen=True)
class Series:
    """The levels of a grouping term as times in one or more series, each of unit variance."""

    column: int  # of `Units.x`, with the time; the next has the series' code
    codes: Array  # each level's series, in order
    times: Array  # and its time, in order within the series
    step: float  # the usual distance between times
    rate: float  # for each step

    @property
    def correlation(self) -> float:
        """Of effects that are one step apart."""
        return float(np.exp(-self.rate))

    def precision(self) -> Any:
        joined, distance = self._links
        between = np.exp(-distance) / -np.expm1(-2 * distance)  # ρ / (1 - ρ²)
        return self._tridiagonal(joined, 1.0, between * np.exp(-distance), -between)

    def precision_slope(self) -> Any:
        """The derivative of `precision` in the log of the rate."""
        joined, distance = self._links
        correlation = np.exp(-distance)
        common = distance * correlation / np.expm1(-2 * distance) ** 2
        return self._tridiagonal(
            joined, 0.0, -2 * correlation * common, (1 + correlation**2) * common
        )

    def at_new_times(self, x: Array, keys: Array) -> tuple[Array, Array]:
        """Each row's effect as a sum of two fitted ones and of independent standard normals.

        Gives their places and their weights, each of shape (slots, n). A normal's place is a
        negative key, and `keys` has one for each pair of a series and a time. Rows must agree on
        their shared normals without seeing each other, so each bisects the time line in the same
        way, drawing every midpoint given the nearest known effects (Lévy's construction).
        """
        time, code = x[:, self.column], x[:, self.column + 1].astype(np.int64)
        places = np.full((_BISECTIONS + 3, len(x)), -1)
        places[:2], places[-1] = self._neighbours(code, time), keys
        ends = np.where(places[:2] < 0, [[-np.inf], [np.inf]], self.times[places[:2]])
        known = np.zeros((2, *places.shape))  # the effects at those ends, in terms of the slots
        known[0, 0] = known[1, 1] = 1

        def effect(at: Array, slot: int) -> Array:
            distances = np.abs(at - ends) * (self.rate / self.step)
            free = -np.expm1(-2 * distances)  # 1 - ρ², toward each end
            both = np.maximum(-np.expm1(-2 * distances.sum(axis=0)), 1e-300)
            weights = (known * (np.exp(-distances) * free[::-1] / both)[:, None]).sum(axis=0)
            weights[slot] = np.sqrt(free.prod(axis=0) / both)
            return weights

        steps = np.zeros(len(x), dtype=np.int64)
        for depth in range(_BISECTIONS):
            middle = self.times.max() + steps * self.step
            inside = (ends[0] < middle) & (middle < ends[1])
            replaced = inside & np.array([middle <= time, middle > time])
            known = np.where(replaced[:, None], effect(middle, 2 + depth), known)
            ends = np.where(replaced, middle, ends)
            places[2 + depth] = -1 - (code * 2 ** (_BISECTIONS + 1) + steps) % (2**50 - 27)
            steps += np.sign(time - middle).astype(np.int64) * (2**_BISECTIONS >> depth + 2)
        weights = effect(time, -1)
        return np.where(weights == 0, -1, places), weights

    @cached_property
    def _links(self) -> tuple[Array, Array]:
        """The levels that the next one follows, and -log of their correlation with it."""
        joined = np.flatnonzero(np.diff(self.codes) == 0)
        return joined, self.rate * np.maximum(np.diff(self.times)[joined] / self.step, _CLOSEST)

    def _tridiagonal(self, joined: Array, diagonal: float, own: Array, between: Array) -> Any:
        """Each link adds `own` to the diagonal at both its ends."""
        every = np.arange(len(self.times))
        rows = np.r_[every, joined, joined + 1, joined, joined + 1]
        columns = np.r_[every, joined, joined + 1, joined + 1, joined]
        values = np.r_[np.full(len(every), diagonal), own, own, between, between]
        return sparse.csr_array((values, (rows, columns)), (len(every),) * 2)

    def _neighbours(self, code: Array, time: Array) -> Array:
        """The levels of the same series just before and just after each time, or -1."""
        distinct, ranks = np.unique(self.times, return_inverse=True)
        size = len(distinct) + 1
        sought = np.maximum(code, -1) * size + np.searchsorted(distinct, time)
        places = np.searchsorted(self.codes * size + ranks, sought) + np.array([[-1], [0]])
        inside = (places >= 0) & (places < len(self.codes))
        return np.where(inside & (self.codes.take(places, mode="clip") == code), places, -1)
