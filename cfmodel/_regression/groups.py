"""Grouping terms: an effect for each level, in a sparse design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._regression.series import Series


@dataclass(frozen=True)
class GroupBlock:
    term: int
    labels: tuple[str, ...]
    columns: Array  # one of codes, or else an indicator for each level
    coding: str = "codes"  # or "indicators", or "contrasts" if the first level has no column
    slope: int | None = None  # the column that multiplies the effects
    slope_scale: float = 1.0
    edges: Array | None = None  # a map's pairs of neighbours
    series: Series | None = None
    widths: Array | None = None  # each level's sd over the term's, if some lie far out

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_plain(self) -> bool:
        """Whether the effects are independent."""
        return self.series is None and len(self.penalties) == 1

    def with_rate(self, rate: float) -> GroupBlock:
        assert self.series is not None
        return replace(self, series=replace(self.series, rate=rate))

    def codes(self, x: Array) -> Array:
        """A fitted level's number, or a negative key for one that was not seen."""
        if self.coding == "codes":
            return x[:, self.columns[0]].astype(np.int64)
        numbers = (x[:, self.columns] @ np.arange(1, len(self.columns) + 1)).astype(np.int64)
        return numbers - (self.coding == "indicators")

    def multipliers(self, x: Array) -> Array:
        return np.ones(len(x)) if self.slope is None else x[:, self.slope] / self.slope_scale

    def slots(self, x: Array) -> tuple[Array, Array]:
        """The places and multipliers of `Levels`. Only a series' new times need several."""
        codes, multipliers = self.codes(x), self.multipliers(x)
        if self.series is None or not (new := codes < 0).any():
            return codes[None], multipliers[None]
        own_places, own_weights = self.series.at_new_times(x[new], codes[new])
        places = np.full((len(own_places), len(x)), -1)
        weights = np.zeros((len(own_places), len(x)))
        places[0], weights[0] = codes, 1
        places[:, new], weights[:, new] = own_places, own_weights
        return places, weights * multipliers

    @cached_property
    def penalties(self) -> list[Any]:
        """The effects' prior precision is a sum of these, each over a variance of its own.

        A map has Leroux's: one for the effects' size, and one for their differences between
        neighbours. It is proper, so islands and separate components need no constraint.
        """
        if self.series:
            return [self.series.precision()]
        widths = np.ones(len(self)) if self.widths is None else self.widths
        size = sparse.csr_array(sparse.diags(widths**-2))
        if self.edges is None or len(self.edges) == 0:
            return [size]
        pairs = np.arange(len(self.edges)).repeat(2)
        signs = np.tile([1.0, -1.0], len(self.edges))
        steps = sparse.csr_array((signs, (pairs, self.edges.ravel())), (len(self.edges), len(self)))
        return [size, sparse.csr_array(steps.T @ steps)]


class Levels(NamedTuple):
    """Where some units lie among the levels of all the terms. A term has one slot or more."""

    places: Array  # (slots, n); negative for an effect that the fit has not seen
    multipliers: Array  # (slots, n)
    terms: Array  # each slot's place among the grouping terms

    def matrix(self, size: int) -> Any:
        seen = self.places.T >= 0
        starts = np.r_[0, np.cumsum(seen.sum(axis=1))]
        entries = self.multipliers.T[seen], self.places.T[seen], starts
        return sparse.csr_array(entries, (len(seen), size))

    def unseen(self, variances: Array) -> Array:
        """What new levels add to each row, from a variance for each term in the last axis."""
        return variances[..., self.terms] @ np.where(self.places < 0, self.multipliers**2, 0)
