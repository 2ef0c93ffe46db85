"""EM's steps for one pattern: the sums of its units' posterior moments, and the update."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import inverse, summed_square
from cfmodel._conditions.fitting.correlation import NoiseMoments
from cfmodel._conditions.likelihood import UnitLikelihood
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.posterior import CentreSlopes
from cfmodel._conditions.scatter import Scatter
from cfmodel._numerics.special import invert_symmetric
from cfmodel._tuning import conditions as tuning

_LEAST_OWN_VARIANCE = 1e-6  # as a share of a condition's, so that duplicates can be inverted


@dataclass(frozen=True)
class Surrogate:
    """A pattern's likelihood, as if all the units of a scale had one precision.

    It has the true gradient, and costs no pass over the units.
    """

    scales: Array  # (scales,)
    counts: Array  # (scales,), of units
    precision: Array  # (scales, m, m)
    score_products: Array  # (scales, m, m), the mean of score score'

    @classmethod
    def of(cls, pattern: Pattern, counts: Array, means: Array, covariances: Array) -> Surrogate:
        """From each scale's sums of mean mean' and of the covariance."""
        used = counts > 1e-6 * counts.sum()
        scales, counts = pattern.scales[used], counts[used]
        total = inverse(covariances[used] / counts[:, None, None])
        precision = total - inverse(pattern.covariance) / scales[:, None, None]
        return cls(scales, counts, precision, total @ (means[used] / counts[:, None, None]) @ total)

    def within(self, kept: Array) -> Surrogate:
        own = np.s_[:, kept[:, None], kept]
        return replace(self, precision=self.precision[own], score_products=self.score_products[own])

    def updated(self, pattern: Pattern, spare: float = 0.0) -> Pattern:
        """EM under an inverse Wishart prior, worth one unit for each condition.

        The prior's scale is the diagonal that suits the pattern best, so it is free of units. It
        evens out the small eigenvalues, and keeps them off zero. `spare` units do so for all.
        """
        size, count = len(pattern.support), self.counts.sum()
        # In the pattern's own units, where a plain inverse is accurate.
        unit = np.outer(sds := np.sqrt(pattern.covariance.diagonal()), sds)
        own = pattern.covariance / unit
        precision, products = self.precision * unit, self.score_products * unit
        for _ in range(tuning.PATTERN_STEPS):
            prior = invert_symmetric(own)
            posterior = np.linalg.inv(prior / self.scales[:, None, None] + precision)
            second = posterior + posterior @ products @ posterior
            total = second.T @ (self.counts / self.scales) + np.diag(size / prior.diagonal())
            own = (total + total.T) / (2 * (max(count - spare, count / 2) + size))
        covariance = own * unit
        shortfall = _LEAST_OWN_VARIANCE * covariance.diagonal() - 1 / inverse(covariance).diagonal()
        return replace(pattern, covariance=covariance + np.diag(np.maximum(shortfall, 0)))

    def log_likelihoods(self, covariance: Array, supports: Array) -> Array:
        """With the pattern exactly zero outside each row of `supports`."""
        rows, columns = supports[:, :, None], supports[:, None, :]
        own = covariance[rows, columns]
        total = inverse(own) / self.scales[:, None, None, None] + self.precision[:, rows, columns]
        log_det = np.linalg.slogdet(total)[1] + np.linalg.slogdet(own)[1]
        log_det += supports.shape[1] * np.log(self.scales)[:, None]
        fit = (inverse(total) * self.score_products[:, rows, columns]).sum(axis=(2, 3))
        return 0.5 * self.counts @ (fit - log_det)

    def _shrinkage(self, covariance: Array) -> Array:
        """For each scale, the share of an estimate that is kept along each of its axes."""
        root = np.linalg.cholesky(covariance)
        values = np.linalg.eigvalsh(root.T @ self.precision @ root).clip(0) * self.scales[:, None]
        return values / (1 + values)

    def rank(self, covariance: Array) -> float:
        """How many of the pattern's axes show in the data."""
        return float(self.counts @ self._shrinkage(covariance).sum(axis=1) / self.counts.sum())

    def edf(self, covariance: Array) -> float:
        """How many of the covariance's numbers the data decide, and not its prior."""
        shrinkage = self._shrinkage(covariance)
        information = (shrinkage.T * self.counts) @ shrinkage
        return float(np.triu(information / (information + len(covariance))).sum())


def e_step(
    pattern: Pattern,
    likelihood: UnitLikelihood,
    weights: Array,
    noise: NoiseMoments | None = None,
    slopes: CentreSlopes | None = None,
) -> Surrogate | None:
    """`weights` holds each unit's in each scale. Only a learnt pattern has a surrogate.

    The posteriors are most of the cost, so any `noise` and `slopes` are gathered in the same pass.
    """
    learnt = pattern.kind == "learnt" and weights.any()
    if not learnt and noise is None:
        return None
    size = len(pattern.support)
    means, covariances = np.zeros((2, len(pattern.scales), size, size))
    for normals in pattern.posteriors(likelihood, slopes.wanted if slopes else weights > 0):
        own = normals.pick(weights)
        mean, root = normals.mean * np.sqrt(own), normals.root * np.sqrt(own)
        for run in normals.runs() if learnt else ():
            means[normals.scales[run.start]] += mean[:, run] @ mean[:, run].T
            covariances[normals.scales[run.start]] += summed_square(root[:, :, run])
        if noise:
            noise.add(pattern.support, normals.units, own, mean, root)
        if slopes:
            slopes.add(normals)
    return Surrogate.of(pattern, weights.sum(axis=1), means, covariances) if learnt else None


def m_step(
    pattern: Pattern | Scatter,
    likelihood: UnitLikelihood,
    weights: Array,
    noise: NoiseMoments | None = None,
) -> tuple[Pattern | Scatter, Surrogate | None]:
    """The pattern after one step of EM. Scattered effects do not inform the `noise`."""
    if isinstance(pattern, Scatter):
        return _updated_scatter(pattern, likelihood, weights), None
    if surrogate := e_step(pattern, likelihood, weights, noise):
        pattern = surrogate.updated(pattern)
    return pattern, surrogate


def pruned(
    pattern: Pattern, surrogate: Surrogate, inflation: float, inverse_se: Array, together: bool
) -> tuple[Pattern, Surrogate]:
    """Without the conditions whose effects a likelihood ratio test cannot tell from none.

    `inflation` is how far the units' weights overstate their number, and `inverse_se` is one over
    each condition's usual error. With `together`, several may leave at once.
    """
    while (size := len(pattern.support)) > 1:
        # A condition has a loading on each axis and a variance, and its units were chosen to fit.
        df = min(size, 2 * (surrogate.rank(pattern.covariance) + 1))
        limit = inflation * special.chdtri(df, tuning.FALSE_SUPPORT) / 2
        values, every = partial(surrogate.log_likelihoods, pattern.covariance), np.arange(size)
        least = values(every[None])[0] - limit
        without = values(every[:-1] + (every[:-1] >= every[:, None]))  # each condition in turn
        if count := np.count_nonzero(without > least):
            kept = np.sort(np.argsort(-without)[1 + count // 4 :])
        else:
            # Conditions whose noise is nearly the same can only leave together.
            order = np.argsort(pattern.covariance.diagonal() * inverse_se[pattern.support] ** 2)
            counts = range(min(size - 1, tuning.MOST_TOGETHER), 1, -1) if together else ()
            trials = (np.sort(order[count:]) for count in counts)
            kept = next((own for own in trials if values(own[None])[0] > least), every)
        if len(kept) == size:
            break
        covariance, surrogate = pattern.covariance[np.ix_(kept, kept)], surrogate.within(kept)
        pattern = replace(pattern, support=pattern.support[kept], covariance=covariance)
    return pattern, surrogate


def _updated_scatter(scatter: Scatter, likelihood: UnitLikelihood, weights: Array) -> Scatter:
    """Each condition's chance and size are shrunk toward the others'."""
    count, slab, first, second = sums = np.zeros((4, len(scatter.chances)))
    for part in scatter.posteriors(likelihood, weights):
        observed = likelihood.estimates.observed[:, part.units]
        count += observed @ part.weights.sum(axis=0)
        by_node = np.einsum("mrkn,rn->mrk", part.moments, observed * 1.0)
        sums[1:] += (by_node / scatter.nodes[:, 0] ** np.arange(3)[:, None, None]).sum(axis=2)
    prior = tuning.SCATTER_PRIOR_UNITS
    mean = (slab.mean() + prior / 2) / (count.mean() + prior)
    chances = _pooled((slab + mean) / (count + 1), mean * (1 - mean) / (count + 1), mean)
    if scatter.signs == 1:
        sds = np.sqrt((second + scatter.sds**2) / (slab + 1))
        return replace(scatter, chances=chances, sds=_pooled_sizes(sds, slab, scatter.base_sizes))
    means = _pooled_sizes((first + scatter.means) / (slab + 1), slab, scatter.base_sizes)
    residual_squares = (second - 2 * means * first + means**2 * slab) @ means**-2
    ratio = (residual_squares + prior * tuning.USUAL_SPREAD**2) / (slab.sum() + prior)
    ratio = max(ratio, least := tuning.LEAST_SPREAD**2)
    sds, ties = np.sqrt(ratio) * np.abs(means), float(tuning.TIE_ODDS * (least / ratio) ** 2)
    return replace(scatter, chances=chances, means=means, sds=sds, tie_odds=ties)


def _pooled(values: Array, variances: Array, centre: float) -> Array:
    """Shrunk toward `centre`, wholly so if they differ by no more than their errors."""
    between = max(np.mean(np.square(values - centre) - variances), 0)
    return centre + (values - centre) * between / (between + variances)


def _pooled_sizes(sizes: Array, counts: Array, base: Array) -> Array:
    """Pooled as multiples of the `base` ones. A sign is kept."""
    logs = np.log(np.abs(sizes) / base + 1e-12)
    logs = _pooled(logs, 0.5 / (counts + 1), float(np.average(logs, weights=counts + 1)))
    return np.copysign(base * np.exp(logs), sizes)
