"""Improve one pattern from the moments of its own units' posteriors.

The moments are read as if all the units of a scale had one precision. That stand-in for the
likelihood has the true gradient, and costs no pass over the units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.patterns import Pattern, inverse

_STEPS = 6  # of EM on the stand-in; with ten or more, unequal precisions could make it overshoot
_FALSE_SUPPORT = 1e-3  # the chance that a condition with no effects stays in a pattern
_MOST_TOGETHER = 4
_LEAST_OWN_VARIANCE = 1e-6  # as a share of a condition's, so that duplicates can be inverted


@dataclass(frozen=True)
class StandIn:
    scales: Array  # (scales,)
    counts: Array  # (scales,), of units
    precision: Array  # (scales, m, m)
    pulls: Array  # (scales, m, m), the mean of pull pull'

    @classmethod
    def of(cls, pattern: Pattern, counts: Array, means: Array, covariances: Array) -> StandIn:
        """From each scale's sums of mean mean' and of the covariance."""
        used = counts > 1e-6 * counts.sum()
        scales, counts = pattern.scales[used], counts[used]
        total = inverse(covariances[used] / counts[:, None, None])
        precision = total - inverse(pattern.covariance) / scales[:, None, None]
        return cls(scales, counts, precision, total @ (means[used] / counts[:, None, None]) @ total)

    def within(self, kept: Array) -> StandIn:
        precision, pulls = (each[:, kept[:, None], kept] for each in (self.precision, self.pulls))
        return replace(self, precision=precision, pulls=pulls)

    def _posterior(self, prior_precision: Array) -> Array:
        return inverse(prior_precision / self.scales[:, None, None] + self.precision)

    def improved(self, covariance: Array, spare: float = 0.0) -> Array:
        """EM under an inverse Wishart prior, worth one unit for each condition.

        The prior's scale is the diagonal that suits the pattern best, so it is free of units. It
        evens out the small eigenvalues, and keeps them off zero. `spare` units do so for all.
        """
        size, count = len(covariance), self.counts.sum()
        for _ in range(_STEPS):
            prior = inverse(covariance)
            posterior = self._posterior(prior)
            second = posterior + posterior @ self.pulls @ posterior
            total = np.einsum("k,krs->rs", self.counts / self.scales, second)
            total += np.diag(size / prior.diagonal())
            covariance = (total + total.T) / (2 * (max(count - spare, count / 2) + size))
        shortfall = _LEAST_OWN_VARIANCE * covariance.diagonal() - 1 / inverse(covariance).diagonal()
        return covariance + np.diag(np.maximum(shortfall, 0))

    def losses(self, covariance: Array) -> Array:
        """The log likelihood that is lost if each condition in turn is made exactly zero."""
        prior, size = inverse(covariance), len(covariance)
        others = np.array([np.delete(np.arange(size), r) for r in range(size)])
        rows, columns = others[:, :, None], others[:, None, :]
        smaller = inverse(covariance[rows, columns])
        without = self._value(
            smaller, self.precision[:, rows, columns], self.pulls[:, rows, columns]
        )
        return self._value(prior[None], self.precision[:, None], self.pulls[:, None]) - without

    def loss(self, covariance: Array, kept: Array) -> float:
        """The same, if all but these conditions are."""
        parts = (self, covariance), (self.within(kept), covariance[np.ix_(kept, kept)])
        whole, part = (
            own._value(inverse(matrix)[None], own.precision[:, None], own.pulls[:, None])[0]
            for own, matrix in parts
        )
        return float(whole - part)

    def _value(self, priors: Array, precision: Array, pulls: Array) -> Array:
        scaled = priors / self.scales[:, None, None, None]
        total = scaled + precision
        log_det = np.linalg.slogdet(total)[1] - np.linalg.slogdet(scaled)[1]
        return 0.5 * self.counts @ ((inverse(total) * pulls).sum(axis=(2, 3)) - log_det)

    def _kept(self, covariance: Array) -> Array:
        """For each scale, the share of an estimate that is kept along each of its axes."""
        root = np.linalg.cholesky(covariance)
        values = np.linalg.eigvalsh(root.T @ self.precision @ root).clip(0) * self.scales[:, None]
        return values / (1 + values)

    def rank(self, covariance: Array) -> float:
        """How many of the pattern's axes show in the data."""
        return float(self.counts @ self._kept(covariance).sum(axis=1) / self.counts.sum())

    def freedom(self, covariance: Array) -> float:
        """How many of the covariance's numbers the data decide, and not its prior."""
        kept = self._kept(covariance)
        information = (kept.T * self.counts) @ kept
        return float(np.triu(information / (information + len(covariance))).sum())


def pruned(
    pattern: Pattern, stand_in: StandIn, inflation: float, sharpness: Array
) -> tuple[Pattern, StandIn]:
    """Without the conditions whose effects a likelihood ratio test cannot tell from none.

    `inflation` is how far the units' weights overstate their number, and `sharpness` is one over
    each condition's usual error.
    """
    while (size := len(pattern.support)) > 1:
        # A condition has a loading on each axis and a variance, and its units were chosen to fit.
        freedom = min(size, 2 * (stand_in.rank(pattern.covariance) + 1))
        limit = inflation * special.chdtri(freedom, _FALSE_SUPPORT) / 2
        losses = stand_in.losses(pattern.covariance)
        weak = np.flatnonzero(losses < limit)
        if len(weak):
            kept = np.delete(np.arange(size), weak[np.argsort(losses[weak])[: 1 + len(weak) // 4]])
        else:
            # Conditions whose noise is nearly the same can only leave together.
            order = np.argsort(pattern.covariance.diagonal() * sharpness[pattern.support] ** 2)
            trials = (np.sort(order[count:]) for count in range(2, min(size, _MOST_TOGETHER + 1)))
            passed = [own for own in trials if stand_in.loss(pattern.covariance, own) < limit]
            if not passed:
                break
            kept = passed[-1]
        covariance, stand_in = pattern.covariance[np.ix_(kept, kept)], stand_in.within(kept)
        pattern = replace(pattern, support=pattern.support[kept], covariance=covariance)
    return pattern, stand_in
