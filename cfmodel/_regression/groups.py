"""Grouping terms: an effect for each level, in a sparse design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array, Units


@dataclass(frozen=True)
class GroupBlock:
    term: int
    labels: tuple[str, ...]
    columns: Array  # one of codes, or else an indicator for each level
    coding: str = "codes"  # or "indicators", or "contrasts" if the first level has no column
    slope: int | None = None  # the column that multiplies the effects
    slope_scale: float = 1.0
    edges: Array | None = None  # a map's pairs of neighbours

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, x: Array) -> Array:
        """A fitted level's number, or a negative key for one that was not seen."""
        if self.coding == "codes":
            return x[:, self.columns[0]].astype(np.int64)
        numbers = (x[:, self.columns] @ np.arange(1, len(self.columns) + 1)).astype(np.int64)
        return numbers - (self.coding == "indicators")

    def multipliers(self, x: Array) -> Array:
        return np.ones(len(x)) if self.slope is None else x[:, self.slope] / self.slope_scale

    def penalties(self) -> list[Any]:
        """The effects' prior precision is a sum of these, each over a variance of its own.

        A map has Leroux's: one for the effects' size, and one for their differences between
        neighbours. It is proper, so islands and separate components need no constraint.
        """
        size = sparse.identity(len(self), format="csr")
        if self.edges is None or len(self.edges) == 0:
            return [size]
        pairs = np.arange(len(self.edges)).repeat(2)
        signs = np.tile([1.0, -1.0], len(self.edges))
        steps = sparse.csr_array((signs, (pairs, self.edges.ravel())), (len(self.edges), len(self)))
        return [size, steps.T @ steps]


class Levels(NamedTuple):
    """Where some units lie among the levels of all the terms. Both have shape (terms, n)."""

    places: Array  # negative for a level that was not seen
    multipliers: Array

    def matrix(self, size: int) -> Any:
        seen = self.places.T >= 0
        starts = np.r_[0, np.cumsum(seen.sum(axis=1))]
        entries = self.multipliers.T[seen], self.places.T[seen], starts
        return sparse.csr_array(entries, (len(seen), size))

    def unseen(self, variances: Array) -> Array:
        """What new levels add to each row, from a variance for each term in the last axis."""
        return variances @ np.where(self.places < 0, np.square(self.multipliers), 0)


def fingerprints(units: Units, levels: Levels) -> Array:
    """A number for each row, by which a fitted one is known when it comes again."""
    rounded = np.array([np.nan_to_num(units.y, nan=-1) + 0.0, units.noise]).view(np.uint64)
    rounded = (rounded + np.uint64(1 << 23)) >> np.uint64(24)  # about eight digits are kept
    mixed = np.zeros(len(units), dtype=np.uint64)
    for part in (*rounded, *levels.places.astype(np.uint64)):
        mixed = (mixed + part) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed
