"""A pattern: effects that are jointly normal in some conditions, and exactly zero in the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import inverse, solve, tiles
from cfmodel._conditions.likelihood import UnitLikelihood
from cfmodel._conditions.scatter import Scatter


class NormalPosteriors(NamedTuple):
    """The normal posteriors of some units' effects under some of a pattern's scales."""

    scales: Array  # (pairs,), numbers of scales, in increasing order
    units: Array  # (pairs,)
    mean: Array  # (support, pairs)
    root: Array  # (support, rank, pairs), a square root of the covariance

    @property
    def variances(self) -> Array:
        return np.einsum("ijn,ijn->in", self.root, self.root)

    def pick(self, values: Array) -> Array:
        """The pairs' own, from values of shape (scales, n)."""
        return values.take(self.scales * values.shape[1] + self.units)

    def runs(self) -> list[slice]:
        """The pairs of each scale. No unit repeats within one."""
        ends = [0, *(np.flatnonzero(np.diff(self.scales)) + 1).tolist(), len(self.scales)]
        return [slice(first, last) for first, last in pairwise(ends)]


@dataclass(frozen=True, eq=False)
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

    def size(self, median_se: Array) -> float:
        """Its largest variance at a scale of 1, in squared typical errors."""
        return float((self.covariance.diagonal() / median_se[self.support] ** 2).max())

    def log_likelihoods(self, likelihood: UnitLikelihood) -> Array:
        """Over that of no effect; shape (scales, n)."""
        precision, score = self._own(likelihood)
        rank, count = len(score), len(self.scales)
        if rank == 1:  # most patterns are, and a sweep's fixed cost would be most of theirs
            variances = self.covariance * self.scales[:, None]
            growth = 1 + variances * precision[0]
            return 0.5 * (variances * score**2 / growth - np.log(growth))
        prior, out = self._precisions[:, :, :, None], np.empty((count, len(likelihood)))
        for tile in tiles(len(likelihood), rank, 720_000 // count):
            solved = solve(prior, precision[:, :, None, tile], score[:, None, tile], invert=False)
            out[:, tile] = solved.log_density.reshape(count, -1)
        log_det = np.linalg.slogdet(self.covariance)[1] + rank * np.log(self.scales)
        return out - 0.5 * log_det[:, None]

    def posteriors(self, likelihood: UnitLikelihood, wanted: Array) -> Iterator[NormalPosteriors]:
        """For the pairs of a scale and a unit that `wanted` marks."""
        precision, score = self._own(likelihood)
        prior, (scales, units) = self._precisions, np.nonzero(wanted)
        if len(units) == 0:
            return
        if len(score) == 1:
            variance = 1 / (prior[0, 0, scales] + precision[0, 0, units])
            variance = variance[None].repeat(len(self.support), axis=0)
            mean = variance * score[:, units]
            yield NormalPosteriors(scales, units, mean, np.sqrt(variance)[:, None])
            return
        for tile in tiles(len(units), len(score)):
            own, rows = scales[tile], units[tile]
            parts = prior.take(own, axis=2), precision.take(rows, axis=2), score.take(rows, axis=1)
            solved = solve(*parts, invert=True)
            yield NormalPosteriors(own, rows, solved.mean, solved.root)

    @cached_property
    def _precisions(self) -> Array:
        return inverse(self.covariance)[:, :, None] / self.scales

    def _own(self, likelihood: UnitLikelihood) -> tuple[Array, Array]:
        precision, score = likelihood.precision, likelihood.score
        if len(self.support) < len(score):
            precision, score = precision[self.support[:, None], self.support], score[self.support]
        if self.kind == "equal":
            return precision.sum(axis=(0, 1), keepdims=True), score.sum(axis=0, keepdims=True)
        return precision, score


Patterns = tuple[Pattern | Scatter, ...]


def log_likelihoods(patterns: Patterns, likelihood: UnitLikelihood) -> Array:
    """Of every component: first no effect, and then each pattern's scales."""
    parts = [pattern.log_likelihoods(likelihood) for pattern in patterns]
    return np.vstack([np.zeros(len(likelihood)), *parts])


def kinds_of(patterns: Patterns) -> Array:
    """Each component's."""
    counts = [1, *(len(pattern.scales) for pattern in patterns)]
    return np.repeat(["null", *(pattern.kind for pattern in patterns)], counts)


def components(patterns: Patterns) -> list[tuple[Pattern | Scatter, slice]]:
    """Each pattern, with the places of its scales among the components."""
    ends = np.cumsum([1, *(len(pattern.scales) for pattern in patterns)]).tolist()
    return [(pattern, slice(*ends[i : i + 2])) for i, pattern in enumerate(patterns)]
