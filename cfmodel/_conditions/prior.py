"""The fitted prior, and the posteriors under it.

    y | θ ~ N(θ, S C S),    θ | x ~ centre(x) + Σₖ wₖ(x) N(0, sₖ Uₖ)

S holds a unit's standard errors and C is the noise's correlation. With a null, the centre is that
value, component 0 is a point mass, and each pattern U may be exactly zero in some conditions.
Without one, the centre is a regression for each condition, and all the components share one U.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions import scattered_sums
from cfmodel._conditions.algebra import squared
from cfmodel._conditions.evidence import Estimates, Evidence
from cfmodel._conditions.patterns import (
    Pattern,
    Patterns,
    Piece,
    inverse,
    kinds_of,
    log_likelihoods,
    places,
)
from cfmodel._conditions.scatter import Given, Scatter
from cfmodel._conditions.weights import WeightModel
from cfmodel._distributions.mixture import NormalMixture
from cfmodel._numerics.special import normalise

_NEGLIGIBLE = 1e-9  # a component with less of a unit's posterior is left out
_SLIGHT = 1e-5  # the same, for means over many units


@dataclass(frozen=True)
class Centres:
    coefficients: Array  # (conditions, features)
    cov: Array  # of them, flattened

    def error(self, features: Array) -> Array:
        """The covariance of each unit's centres; shape (conditions, conditions, n)."""
        size, width = self.coefficients.shape
        cov = self.cov.reshape(size, width, size, width).transpose(0, 2, 1, 3)
        products = (features[:, None] * features).reshape(width**2, -1)
        return (cov.reshape(size**2, -1) @ products).reshape(size, size, -1)

    @property
    def root(self) -> Array:
        """Of `cov`; shape (conditions, features, factors)."""
        sd = np.sqrt(self.cov.diagonal())
        root = sd[:, None] * np.linalg.cholesky(self.cov / np.outer(sd, sd))
        return root.reshape(*self.coefficients.shape, -1)

    def mean_error(self, features: Array) -> Array:
        cov = self.cov.reshape(*self.coefficients.shape * 2)
        return np.einsum("rasb,ab->rs", cov, features @ features.T) / features.shape[1]


@dataclass(frozen=True)
class JointPrior:
    patterns: Patterns
    weights: WeightModel
    leaves: Array  # (components,), each one's leaf of the weight model
    offsets: Array  # (components,), the log of each one's share of its leaf
    correlation: Array
    typical: Array  # each condition's standard error
    origin: float = 0.0  # the null, or a fixed centre
    centres: Centres | None = None

    @property
    def has_null(self) -> bool:
        return bool(self.weights.kinds[0] < 0)

    @property
    def only_pattern(self) -> Pattern:
        """Of a prior without a null."""
        (pattern,) = self.patterns
        assert isinstance(pattern, Pattern)
        return pattern

    def log_weights(self, features: Array) -> Array:
        return self.weights.at(features[1:]).log[self.leaves] + self.offsets[:, None]

    def centre(self, features: Array) -> Array:
        if self.centres is None:
            return np.full((len(self.typical), features.shape[1]), self.origin)
        return self.centres.coefficients @ features


def rows_of(units: Array, chosen: Array) -> Iterator[tuple[Array, Array]]:
    """The first row of each chosen unit, then the second, and so on, with the units' places.

    `units` is each row's, in increasing order.
    """
    first, last = np.searchsorted(units, [chosen, chosen + 1])
    for number in range((last - first).max()):
        own = np.flatnonzero(first + number < last)
        yield first[own] + number, own


class JointPosterior:
    """Of some units, whose features have shape (features, n)."""

    def __init__(self, prior: JointPrior, estimates: Estimates, features: Array) -> None:
        self.prior, self.features, self.centre = prior, features, prior.centre(features)
        self.residuals = estimates.less(self.centre)
        self.evidence = Evidence.of(self.residuals, prior.correlation)
        logs = log_likelihoods(prior.patterns, self.evidence) + prior.log_weights(features)
        self.members, self.log_ratio = normalise(logs)

    def _pieces(self, wanted: Array | None = None) -> Iterator[tuple[Pattern, Array, Piece]]:
        """Each with its pairs' components."""
        wanted = self.members > _NEGLIGIBLE if wanted is None else wanted
        for pattern, own in zip(self.prior.patterns, places(self.prior.patterns), strict=True):
            if isinstance(pattern, Pattern):
                for piece in pattern.posteriors(self.evidence, wanted[own]):
                    yield pattern, own.start + piece.scales, piece

    def scattered(self, least: float = _NEGLIGIBLE) -> Iterator[tuple[slice, Given]]:
        """What `_pieces` leaves out, each with its pattern's components."""
        for pattern, own in zip(self.prior.patterns, places(self.prior.patterns), strict=True):
            if isinstance(pattern, Scatter):
                members = self.members[own] * (self.members[own].sum(axis=0) > least)
                for given in pattern.posteriors(self.evidence, members):
                    yield own, given

    def marginals(self, conditions: Array, units: Array) -> NormalMixture:
        """The posterior of each of these effects."""
        prior, (size, count) = self.prior, self.centre.shape
        # Single conditions share their leaves, and a scattered scale has a normal for each sign.
        widths = np.ones(len(prior.weights.kinds), dtype=int)
        zero = np.ones((size, len(self.members)))
        for pattern, own in zip(prior.patterns, places(prior.patterns), strict=True):
            zero[pattern.support, own] = 0
            widths[prior.leaves[own]] += isinstance(pattern, Scatter) and pattern.alike
        slots, zero = (widths.cumsum() - widths)[prior.leaves], zero @ self.members
        weights, means, variances = normals = np.zeros((3, widths.sum(), size, count))
        for pattern, components, piece in self._pieces():
            at = slots[components], pattern.support[:, None], piece.units
            weights[at], means[at] = self.members[components, piece.units], piece.mean
            variances[at] = np.einsum("ijn,ijn->in", piece.root, piece.root)
        for own, given in self.scattered():
            cases, first = scattered_sums.each_effect(given), slots[own.start]
            zero[:, given.units] += cases.zero
            found = scattered_sums.normals(cases.sums)
            normals[:, first : first + found.shape[1], :, given.units] = found
        error = (
            np.einsum("rrn->rn", self._centre_error) if prior.centres else np.zeros((size, count))
        )
        chosen = normals.reshape(3, widths.sum(), -1).take(conditions * count + units, axis=2)
        beside = (each[conditions, units] for each in (zero, self.centre, error))
        return self._mixture(*chosen, *beside, prior.typical[conditions] ** 2)

    def by_row(self, units: Array) -> Iterator[tuple[Pattern, int, Array, Array, Array]]:
        """Each component with the rows that it may hold, and their units' means and roots.

        `units` is each row's, in increasing order.
        """
        counts = np.bincount(units, minlength=self.members.shape[1])
        ends = np.cumsum(counts)
        for pattern, components, piece in self._pieces():
            for run in piece.runs():
                own = piece.units[run]
                pairs = np.arange(run.start, run.stop).repeat(counts[own])
                rows = np.arange(len(pairs)) + (ends[own] - counts[own].cumsum()).repeat(
                    counts[own]
                )
                mean, root = piece.mean[:, pairs], piece.root[:, :, pairs]
                yield pattern, components[run.start], rows, mean, root

    def combined(self, factors: Array, units: Array, null: float | None) -> NormalMixture:
        """The posterior of each row's sum of effects. `factors` has shape (conditions, rows).

        With a `null`, the effects are measured from the prior's, and their sum from this one.
        """
        prior, members = self.prior, self.members[:, units]
        moves = np.zeros(members.shape, dtype=bool)
        for pattern, own in zip(prior.patterns, places(prior.patterns), strict=True):
            moves[own] = factors[pattern.support].any(axis=0)
            if pattern.kind == "equal":
                moves[own] = np.abs(factors.sum(axis=0)) > 1e-12 * np.abs(factors).sum(axis=0)
        means, variances = np.zeros((2, *members.shape))
        for pattern, component, rows, mean, root in self.by_row(units):
            signs = factors[np.ix_(pattern.support, rows)]
            means[component, rows] = np.einsum("rn,rn->n", signs, mean)
            variances[component, rows] = np.square(np.einsum("rn,rkn->kn", signs, root)).sum(axis=0)
        centre, error = np.full(len(units), null or 0.0), np.zeros(len(units))
        if null is None:
            centre = np.einsum("rn,rn->n", factors, self.centre[:, units])
        if prior.centres:
            error = np.einsum("rn,rsn,sn->n", factors, self._centre_error[:, :, units], factors)
        weights, zero = members * (moves & (variances > 0)), (members * ~moves).sum(axis=0)
        cases: dict[int, Array] = {}
        for own, given in self.scattered():
            for rows, places_ in rows_of(units, given.units):
                found = scattered_sums.combined(given.take(places_), factors[:, rows])
                zero[rows] += found.zero * factors[:, rows].any(axis=0)
                if own.start not in cases:
                    cases[own.start] = np.zeros((*found.sums.shape[:2], len(units)))
                cases[own.start][:, :, rows] = scattered_sums.normals(found.sums)
        weights, means, variances = np.hstack([[weights, means, variances], *cases.values()])
        usual = prior.typical**2 @ factors**2
        return self._mixture(weights, means, variances, zero, centre, error, usual)

    def _mixture(self, *parts: Array) -> NormalMixture:
        weights, means, variances, zero, centre, error, usual = parts
        used = weights.max(axis=1) > 0
        used[-1] |= not used.any()
        weights, means = weights[used], means[used] + centre
        variances = np.where(weights > 0, variances[used] + error, usual)
        if self.prior.has_null:
            weights, means = np.vstack([zero, weights]), np.vstack([centre, means])
            variances = np.vstack([np.zeros(len(zero)), variances])
        return NormalMixture(weights / weights.sum(axis=0), means, variances)

    def moments(self) -> tuple[Array, Array]:
        """Each unit's mean and covariance, given the centre."""
        size, count = self.centre.shape
        mean, found = np.zeros((size, count)), []
        cov = np.zeros((size, size, count))
        for pattern, components, piece in self._pieces():
            share, support = self.members[components, piece.units], pattern.support
            squares = squared(piece.root) * share
            for run in piece.runs():
                mean[np.ix_(support, piece.units[run])] += piece.mean[:, run] * share[run]
                cov[np.ix_(support, support, piece.units[run])] += squares[:, :, run]
                found.append((support, piece.units[run], piece.mean[:, run], share[run]))
        for _, given in self.scattered():
            mean[:, given.units] += scattered_sums.scale_means(given).sum(axis=1)
        for _, given in self.scattered():
            cov[:, :, given.units] += scattered_sums.spread_about(given, mean[:, given.units])
        cov += self.members[0] * mean[:, None] * mean
        for support, units, own, share in found:
            gap = -mean[:, units]
            gap[support] += own
            cov[:, :, units] += share * gap[:, None] * gap
        return self.centre + mean, cov

    def variances(self) -> tuple[Array, Array]:
        """As `moments`, with only the covariance's diagonal. It is quick, and good to 3 digits."""
        wanted, (mean, squares) = self.members > _SLIGHT, np.zeros((2, *self.centre.shape))
        for pattern, components, piece in self._pieces(wanted):
            share = self.members[components, piece.units]
            second = piece.mean**2 + np.einsum("ijn,ijn->in", piece.root, piece.root)
            for r, own, square in zip(pattern.support, piece.mean, second, strict=True):
                mean[r] += np.bincount(piece.units, share * own, len(self.log_ratio))
                squares[r] += np.bincount(piece.units, share * square, len(self.log_ratio))
        total = (self.members * wanted)[kinds_of(self.prior.patterns) != "scattered"].sum(axis=0)
        for _, given in self.scattered(_SLIGHT):
            sums = scattered_sums.each_effect(given).sums.sum(axis=1)
            mean[:, given.units] += sums[1]
            squares[:, given.units] += sums[2]
            total[given.units] += given.weights.sum(axis=(0, 1, 2))
        mean, squares = mean / total, squares / total
        return self.centre + mean, np.maximum(squares - mean**2, 0)

    def score(self) -> Array:
        """∇ log m(y) by Tweedie's formula, and the diagonal of its derivative, stacked."""
        precision, (mean, cov) = self.evidence.precision, self.moments()
        score = np.einsum("rsn,sn->rn", precision, mean - self.centre) - self.evidence.pull
        spread = precision.transpose(2, 0, 1) @ cov.transpose(2, 0, 1)
        slope = np.einsum("nrs,srn->rn", spread, precision) - np.einsum("rrn->rn", precision)
        return np.array([score, slope])

    def draws(self, count: int, rng: np.random.Generator, shared: np.random.Generator) -> Array:
        """Shape (conditions, n, count). Every unit's `shared` must give the same numbers."""
        levels = rng.uniform(size=(self.members.shape[1], count))
        chosen = np.zeros(levels.shape, dtype=np.intp)
        for below in np.cumsum(self.members, axis=0)[:-1]:
            chosen += levels > below[:, None]
        wanted = np.zeros(self.members.shape, dtype=bool)
        wanted[chosen, np.arange(len(chosen))[:, None]] = True
        out = self.centre[:, :, None].repeat(count, axis=2)
        for pattern, components, piece in self._pieces(wanted):
            pairs, columns = np.nonzero(chosen[piece.units] == components[:, None])
            values = piece.mean[:, pairs]
            for root in piece.root.transpose(1, 0, 2):
                values += root[:, pairs] * rng.normal(size=len(pairs))
            out[pattern.support[:, None], piece.units[pairs], columns] += values
        for own, given in self.scattered():
            picked = chosen[given.units]
            at, columns = np.nonzero((own.start <= picked) & (picked < own.stop))
            out[:, given.units[at], columns] += scattered_sums.draws(given, at, rng)
        if centres := self.prior.centres:
            errors = centres.root @ shared.normal(size=(len(centres.cov), count))
            out += np.einsum("rsn,snk->rnk", self.reliance, self.features.T @ errors)
        return out

    @cached_property
    def reliance(self) -> Array:
        """How each unit's mean moves with its centres, at fixed memberships, under one pattern."""
        pattern = self.prior.only_pattern
        total = np.zeros(self.evidence.precision.shape)
        for _, components, piece in self._pieces():
            share = self.members[components, piece.units] / pattern.scales[piece.scales]
            squares = squared(piece.root) * share
            for run in piece.runs():
                total[:, :, piece.units[run]] += squares[:, :, run]
        return inverse(pattern.covariance) @ total

    @cached_property
    def _centre_error(self) -> Array:
        """What the error in the centres adds to each unit's covariance."""
        assert self.prior.centres
        reliance = self.reliance.transpose(2, 0, 1)
        error = self.prior.centres.error(self.features).transpose(2, 0, 1)
        return (reliance @ error @ reliance.transpose(0, 2, 1)).transpose(1, 2, 0)
