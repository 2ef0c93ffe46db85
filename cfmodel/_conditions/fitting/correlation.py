"""Estimate the noise's correlation, and find the tree of factors that is nearest to it."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import add_by_unit, summed_square
from cfmodel._conditions.likelihood import Estimates
from cfmodel._conditions.noise_factors import MOST_INFORMATION, NoiseFactors, factor_values
from cfmodel._tuning import conditions as tuning

_LEAST_EIGENVALUE = 1e-4  # so that duplicated conditions can be inverted


class NoiseMoments:
    """Gathers E[e e'] for the standardised noise e = z - θ / se."""

    def __init__(self, estimates: Estimates, weights: Array) -> None:
        self._z, self._inverse_se, self._weights = estimates.z, estimates.inverse_se.copy(), weights
        self._effects, self._squares = np.zeros(self._z.shape), np.zeros((len(self._z),) * 2)

    def add(self, support: Array, units: Array, weights: Array, mean: Array, root: Array) -> None:
        """`mean` and `root` come multiplied by the square root of `weights`."""
        inverse_se = self._inverse_se.take(support[:, None] * self._z.shape[1] + units)
        mean = mean * inverse_se
        add_by_unit(self._effects, support, units, mean * np.sqrt(weights))
        squares = mean @ mean.T + summed_square(root * inverse_se[:, None])
        self._squares[support[:, None], support] += squares

    def correlation(self, last: Array) -> Array:
        """The likeliest between the `last` one and the moments' own.

        The model holds the noise's variances at 1. If the moments' differ, a full step can lower
        the likelihood.
        """
        z, cross = self._z, self._z @ self._effects.T
        total = (z * self._weights) @ z.T - cross - cross.T + self._squares
        target, sds = _correlation_and_sds(total, self._inverse_se > 0, self._weights)
        trials = np.linspace(last, target, tuning.CORRELATION_TRIALS)
        traces = (np.linalg.inv(trials) * target * np.outer(sds, sds)).sum(axis=(1, 2))
        return trials[np.argmin(np.linalg.slogdet(trials)[1] + traces)]


def _correlation_and_sds(total: Array, observed: Array, weights: Array) -> tuple[Array, Array]:
    """From sums of products, each over the units that have both conditions."""
    counts = (observed * weights) @ observed.T
    sd = np.sqrt((total.diagonal() + 1e-9) / (counts.diagonal() + 1e-9))
    products, size = total / np.outer(sd, sd), len(total)
    raw = products / np.maximum(counts, 1e-9)
    # Correlations that differ by no more than chance makes them are shrunk toward their mean.
    pairs = ~np.eye(size, dtype=bool) & (counts > 0)
    units = np.maximum((observed * np.minimum(weights, 1)) @ observed.T, 1)
    variance, out = np.square(1 - np.minimum(raw**2, 1)) / units, np.eye(size)
    if pairs.any():
        mean = np.average(raw[pairs], weights=units[pairs])
        between = np.mean(((raw - mean) ** 2 - variance)[pairs])
        between = max(between, tuning.LEAST_CORRELATION_SPREAD / size)
        out = np.where(out > 0, 1, mean + pairs * (raw - mean) * between / (between + variance))
    values, vectors = np.linalg.eigh(out)
    # Pairs that rest on different units can disagree, and by as much an eigenvalue is in doubt.
    if values[0] < _LEAST_EIGENVALUE:
        out = (vectors * np.maximum(values, max(_LEAST_EIGENVALUE, -values[0]))) @ vectors.T
        out /= np.sqrt(np.outer(out.diagonal(), out.diagonal()))
    return (out + out.T) / 2, sd


def null_correlation(estimates: Estimates, weights: Array) -> Array:
    """From the units that look null: those within its own 95% ellipsoid."""
    z, observed = estimates.z, estimates.observed
    counts, null_like = observed.sum(axis=0), np.abs(z).max(axis=0) < 3.5
    limit, correlation = special.chdtri(np.maximum(counts, 1), 0.05), np.eye(len(z))
    for _ in range(2):
        own, own_weights = z[:, null_like], weights[null_like]
        correlation, _ = _correlation_and_sds(
            (own * own_weights) @ own.T, observed[:, null_like], own_weights
        )
        null_like &= (z * np.linalg.solve(correlation, z)).sum(axis=0) < limit
    return correlation


def noise_factors(correlation: Array) -> NoiseFactors:
    """One factor, unless a tree is clearly nearer to the correlation."""

    def divergence(factors: NoiseFactors) -> float:
        ratio = np.linalg.solve(implied_covariances(factors)[0], correlation)
        return float(np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2

    single = NoiseFactors.single(correlation)
    needed = divergence(single) - tuning.TREE_GAIN * len(correlation)
    return tree if needed > 0 and divergence(tree := _tree(correlation)) < needed else single


def implied_covariances(factors: NoiseFactors) -> tuple[Array, Array]:
    """The conditions' correlation, and their covariance with the factors."""
    count = len(factors.parents)
    paths = np.eye(count + 1) * np.sqrt(1 - np.r_[factors.links, 1] ** 2)
    for k in reversed(range(count)):
        paths[k] += factors.links[k] * paths[factors.parents[k]]
    own = factors.loadings[:, None] * paths[factors.factor_of]
    return own @ own.T + np.diag(factors.residual_sds**2), own @ paths[:-1].T


def _tree(correlation: Array) -> NoiseFactors:
    """Join two variables at a time under a new factor, as in neighbour joining.

    Two that share a parent have proportional correlations with all the others.
    """
    size, most = len(correlation), tuning.LARGEST_LOADING
    pairs, active = correlation - np.eye(size), list(range(size))
    parents, links = np.full(2 * size - 1, 2 * size - 1), np.zeros(2 * size - 1)
    for new in range(size, 2 * size - 1):
        products = pairs @ pairs
        squares = (products.diagonal()[:, None] - pairs**2).clip(0)  # with all but each other
        least = (squares + squares.T) / 2 - np.hypot((squares - squares.T) / 2, products)
        misfit = (np.sqrt(least.clip(0)) + 0.02) / (np.abs(pairs) + 0.02)
        np.fill_diagonal(misfit, np.inf)
        i, j = np.unravel_index(misfit.argmin(), misfit.shape)
        i, j = (i, j) if squares[i, j] >= squares[j, i] else (j, i)
        rest = np.delete(np.arange(len(active)), [i, j])
        rows, ratio = pairs[np.ix_([i, j], rest)], (squares[i, j] + 0.01) / (squares[j, i] + 0.01)
        first = max(np.sqrt(abs(pairs[i, j]) * np.sqrt(ratio)), np.abs(rows[0]).max(initial=1e-6))
        first = min(first, most if active[i] < size else 1)
        own, joined = np.array([first, np.clip(pairs[i, j] / first, -most, most)]), [i, j]
        children = [active[k] for k in joined]
        parents[children], links[children] = new, own
        covariances = np.clip(own @ rows / (own @ own), -1, 1)
        pairs = np.block([[pairs[np.ix_(rest, rest)], covariances[:, None]], [covariances, 0]])
        active = [*(active[k] for k in rest), new]
    kept = size + np.flatnonzero(links[size:] < most)
    for k in np.setdiff1d(np.arange(size, len(links)), kept):
        parents[parents == k] = parents[k]
    numbers = np.searchsorted(kept, parents)
    tree = NoiseFactors(links[:size], numbers[:size], numbers[kept], links[kept], np.zeros(1))
    implied, covariances = implied_covariances(tree)
    information = 1 / (1 - (covariances * np.linalg.solve(implied, covariances)).sum(axis=0)) - 1
    odds = tree.loadings**2 / tree.residual_sds**2
    odds *= np.minimum(MOST_INFORMATION / np.maximum(information, 1), 1)[tree.factor_of]
    loadings = np.copysign(np.sqrt(odds / (1 + odds)), tree.loadings)
    values = factor_values(min(information.max(), MOST_INFORMATION))
    return NoiseFactors(loadings, tree.factor_of, tree.parents, tree.links, values)
