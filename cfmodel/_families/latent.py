"""Variants of a family in which something about each row is unknown, and is summed over.

Given that quantity the prior is conjugate, so the posterior is a longer mixture of the same kind.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution, Patchwork
from cfmodel._families.base import Derivatives, Family, Prior, Update
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._families.gaussian import Gaussian
from cfmodel._numerics.special import normalise

_BLOCK_NUMBERS = 60_000  # in one array of cases × components × rows, to stay in the cache


class Cases(NamedTuple):
    """What some rows may really have been. The last three broadcast to (cases, 1, rows)."""

    rows: Array  # their positions
    y: Array
    noise: Array
    log_weight: Array

    def take(self, part: slice) -> Cases:
        return Cases(*(values[..., part] for values in self))

    @property
    def units(self) -> Units:
        return Units(self.y, self.noise, np.empty((0, 0)))

    def summed(self, loglik: Array, *values: Array) -> tuple[Array, ...]:
        """The log likelihood with the case unknown, and the posterior mean of each of `values`."""
        if len(loglik) == 1:
            return (loglik + self.log_weight)[0], *(each[0] for each in values)
        shares, total = normalise(loglik + self.log_weight)
        return total, *(average(shares, each) for each in values)


class Latent(Family):
    """Goes before the plain family among a variant's bases."""

    has_score = False
    risk_note = "as the fitted model expects it; it is not an unbiased estimate"
    plain: Family

    @abstractmethod
    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        """Groups that partition the rows. With `moments`, enough cases for a posterior variance."""

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            each = self.plain.derivatives(cases.units, location, spread)
            shares, loglik = normalise(each.loglik + cases.log_weight)
            slope = average(shares, each.location)
            # Louis (1982): what a known case would tell, less what not knowing it loses.
            information = average(shares, each.information - np.square(each.location - slope))
            by_spread = average(shares, each.log_spread)
            prior_share = average(shares, each.prior_share)
            return loglik, slope, by_spread, np.maximum(information, 0), prior_share

        return Derivatives(*collapsed(self, units, location, spread, collapse, 5))

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            each = self.plain.update(cases.units, location, spread)
            shares, loglik = normalise(each.loglik + cases.log_weight)
            mean = average(shares, each.mean)
            variance = average(shares, each.variance + np.square(each.mean - mean))
            return loglik, mean, variance, average(shares, each.sensitivity)

        return Update(*collapsed(self, units, location, spread, collapse, 4, moments=True))

    def posterior(self, units: Units, prior: Prior, error: Array | None = None) -> Any:
        """A mixture for each group of rows. Only a family with a score must give one for all."""
        log_weight, location, spread = (_per_row(values, len(units)) for values in prior)
        parts: list[tuple[Array, Distribution]] = []
        for cases in self.cases(units, location, spread, True):
            rows, mask = cases.rows, np.zeros(len(units), dtype=bool)
            each = self.plain.update(cases.units, _at(location, rows), _at(spread, rows))
            each = self.with_location_error(each, None if error is None else error[rows])
            joint = each.loglik + cases.log_weight + _at(log_weight, rows)
            joint, means, variances = (
                values.reshape(-1, len(rows))
                for values in np.broadcast_arrays(joint, each.mean, each.variance)
            )
            mask[rows] = True
            parts.append((mask, self.mixture(normalise(joint)[0], means, variances)))
        return Patchwork(parts) if parts else self.plain.posterior(units, prior)


class NormalMixtureLikelihood(Latent, Gaussian):
    """Given its case, a response is normal."""

    methods = ("anchored", "mle")
    plain = GAUSSIAN

    def effective_noise(self, units: Units) -> Array:
        """The variance of a normal response that is about as informative."""
        return units.noise

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            # The plain family's sums, rearranged: a fit spends nearly all its time here.
            precision = np.reciprocal(spread + cases.noise)
            residual = cases.y - location
            slope = residual * precision
            terms = slope * (-0.5 * residual)
            terms += cases.log_weight
            top = terms.max(axis=0)
            terms -= top
            np.exp(np.maximum(terms, -300, out=terms), out=terms)
            terms *= np.sqrt(precision)
            total = terms.sum(axis=0)
            first = average(terms, slope) / total
            precision -= np.square(slope, out=slope)
            curvature = average(terms, precision) / total
            return top + np.log(total), first, -0.5 * spread[0] * curvature

        loglik, slope, by_spread = collapsed(self, units, location, spread, collapse, 3)
        information = np.broadcast_to(1 / (spread + self.effective_noise(units)), slope.shape)
        return Derivatives(loglik, slope, by_spread, information, spread * information)


def cases_of(
    family: Family, units: Units, location: Array, spread: Array, moments: bool
) -> Iterable[Cases]:
    """`Latent.cases`, for any family. In a plain one each row has one case."""
    if isinstance(family, Latent):
        return family.cases(units, location, spread, moments)
    return [Cases(np.arange(len(units)), units.y, units.noise, np.zeros((1, 1, len(units))))]


def collapsed(
    family: Family,
    units: Units,
    location: Array,
    spread: Array,
    collapse: Callable[[Cases, Array, Array], tuple[Array, ...]],
    outputs: int,
    moments: bool = False,
) -> Array:
    """`collapse` of every block of rows; shape (outputs, components, n)."""
    shape = np.broadcast_shapes(np.shape(location), np.shape(spread), (len(units),))
    location, spread = (_per_row(values, len(units)) for values in (location, spread))
    out = np.empty((outputs, max(len(location), len(spread)), len(units)))
    for group in cases_of(family, units, location, spread, moments):
        size = _BLOCK_NUMBERS // (len(group.log_weight) * out.shape[1]) + 1
        for start in range(0, len(group.rows), size):
            block = group.take(slice(start, start + size))
            values = collapse(block, _at(location, block.rows), _at(spread, block.rows))
            for target, value in zip(out, values, strict=True):
                target[:, block.rows] = value
    return out.reshape(outputs, *shape)


def average(shares: Array, values: Array) -> Array:
    return np.einsum("qkn,qkn->kn", shares, np.broadcast_to(values, shares.shape))


def _per_row(values: Array, count: int) -> Array:
    values = np.atleast_2d(values)
    return np.ascontiguousarray(np.broadcast_to(values, (len(values), count)))


def _at(values: Array, rows: Array) -> Array:
    """Shape (1, components, rows). Indexing would give column order, in which sums are slow."""
    return values.take(rows, axis=1)[None]
