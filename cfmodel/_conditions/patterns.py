"""A pattern: effects that are jointly normal in some conditions, and exactly zero in the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import solve, tiles
from cfmodel._conditions.evidence import Evidence
from cfmodel._conditions.scatter import Scatter


class Piece(NamedTuple):
    """The normal posteriors of some units' effects under some of a pattern's scales."""

    scales: Array  # (pairs,), numbers of scales, in increasing order
    units: Array  # (pairs,)
    mean: Array  # (support, pairs)
    root: Array  # (support, rank, pairs), a square root of the covariance

    def runs(self) -> list[slice]:
        """The pairs of each scale. No unit repeats within one."""
        ends = [0, *(np.flatnonzero(np.diff(self.scales)) + 1).tolist(), len(self.scales)]
        return [slice(first, last) for first, last in pairwise(ends)]


@dataclass(frozen=True)
class Pattern:
    """θ[support] ~ N(0, scale * covariance), for one of `scales`."""

    kind: str  # "learnt", "independent", "single", or "equal", whose covariance is 1 by 1
    support: Array
    covariance: Array
    scales: Array

    def matrix(self, size: int) -> Array:
        """The covariance of all the conditions, at a scale of 1."""
        out = np.zeros((size, size))
        out[np.ix_(self.support, self.support)] = self.covariance
        return out

    def size(self, typical: Array) -> float:
        """Its largest variance at a scale of 1, in squared typical errors."""
        return float((self.covariance.diagonal() / typical[self.support] ** 2).max())

    def log_likelihoods(self, evidence: Evidence) -> Array:
        """Over that of no effect; shape (scales, n)."""
        precision, pull = self._own(evidence)
        rank, count = len(pull), len(self.scales)
        if rank == 1:  # most patterns are, and a sweep's fixed cost would be most of theirs
            variances = self.covariance * self.scales[:, None]
            growth = 1 + variances * precision[0]
            return 0.5 * (variances * pull**2 / growth - np.log(growth))
        prior, out = self._precisions[:, :, :, None], np.empty((count, len(evidence)))
        for tile in tiles(len(evidence), rank, 240_000 // count):
            solved = solve(prior, precision[:, :, None, tile], pull[:, None, tile], invert=False)
            out[:, tile] = solved.log_density.reshape(count, -1)
        log_det = np.linalg.slogdet(self.covariance)[1] + rank * np.log(self.scales)
        return out - 0.5 * log_det[:, None]

    def posteriors(self, evidence: Evidence, wanted: Array) -> Iterator[Piece]:
        """For the pairs of a scale and a unit that `wanted` marks."""
        precision, pull = self._own(evidence)
        prior, (scales, units) = self._precisions, np.nonzero(wanted)
        if len(units) == 0:
            return
        if len(pull) == 1:
            variance = 1 / (prior[0, 0, scales] + precision[0, 0, units])
            mean, root = variance * pull[:, units], np.sqrt(variance)[None, None]
            count = len(self.support)
            yield Piece(scales, units, mean.repeat(count, axis=0), root.repeat(count, axis=0))
            return
        for tile in tiles(len(units), len(pull)):
            own, rows = scales[tile], units[tile]
            parts = prior.take(own, axis=2), precision.take(rows, axis=2), pull.take(rows, axis=1)
            solved = solve(*parts, invert=True)
            yield Piece(own, rows, solved.mean, solved.root)

    @cached_property
    def _precisions(self) -> Array:
        return inverse(self.covariance)[:, :, None] / self.scales

    def _own(self, evidence: Evidence) -> tuple[Array, Array]:
        precision, pull = evidence.precision, evidence.pull
        if len(self.support) < len(pull):
            precision, pull = precision[self.support[:, None], self.support], pull[self.support]
        if self.kind == "equal":
            return precision.sum(axis=(0, 1), keepdims=True), pull.sum(axis=0, keepdims=True)
        return precision, pull


Patterns = tuple[Pattern | Scatter, ...]


def inverse(covariance: Array) -> Array:
    """Of one covariance or a stack of them, whose conditions may be in very different units."""
    sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    outer = sd[..., None] * sd[..., None, :]
    out = np.linalg.inv(covariance / outer) / outer
    return (out + np.swapaxes(out, -1, -2)) / 2


def log_likelihoods(patterns: Patterns, evidence: Evidence) -> Array:
    """Of every component: first no effect, and then each pattern's scales."""
    parts = [pattern.log_likelihoods(evidence) for pattern in patterns]
    return np.vstack([np.zeros(len(evidence)), *parts])


def kinds_of(patterns: Patterns) -> Array:
    """Each component's."""
    counts = [1, *(len(pattern.scales) for pattern in patterns)]
    return np.repeat(["null", *(pattern.kind for pattern in patterns)], counts)


def places(patterns: Patterns) -> list[slice]:
    """Where each pattern's scales lie among the components."""
    ends = np.cumsum([1, *(len(pattern.scales) for pattern in patterns)]).tolist()
    return [slice(ends[i], ends[i + 1]) for i in range(len(patterns))]
