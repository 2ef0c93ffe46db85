"""Scattered effects: each unit acts in its own mix of conditions, which no few patterns can hold.

Each effect has a spike-and-slab prior. Given a *node*, which is a scale and a sign, and given the
factors of the noise, a unit's conditions are independent. So a sum over the nodes and the factors
stands for a sum over every mix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import ClassVar

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import UnitLikelihood
from cfmodel._conditions.noise_factors import FactorPosterior

_TILE_NUMBERS, _LEAST_TILE = 180_000, 48
_DRAWN_NUMBERS = 60_000  # a tile takes its draws together, so this is part of what a seed gives
_KEPT_NUMBERS = 1_500_000  # up to so many densities are kept from the likelihood for the posterior


@dataclass(frozen=True, eq=False)
class Scatter:
    """θᵣ is 0, or with its chance N(± mean √scale, sd² scale). A unit has one sign."""

    kind: ClassVar[str] = "scattered"

    chances: Array
    means: Array  # all 0 if a unit's effects are independent
    sds: Array
    base_sizes: Array  # the conditions' sizes keep these proportions, until the data say otherwise
    scales: Array
    tie_odds: float = 0.0  # that two effects of a unit are exactly equal, if both are in the slab

    @property
    def support(self) -> Array:
        return np.arange(len(self.chances))

    @property
    def signs(self) -> int:
        """The nodes of each scale: 2 if a unit's effects share a sign, and else 1."""
        return 2 if self.means.any() else 1

    @cached_property
    def nodes(self) -> Array:
        """±√scale, with the signs of a scale side by side; shape (nodes, 1)."""
        return np.outer(np.sqrt(self.scales), [1, -1][: self.signs]).reshape(-1, 1)

    def matrix(self, size: int) -> Array:
        """The covariance of all the conditions, at a scale of 1."""
        mean, squares = self.chances * self.means, self.chances * (self.means**2 + self.sds**2)
        return np.outer(mean, mean) + np.diag(squares - mean**2)

    def size(self, median_se: Array) -> float:
        return float(((self.means**2 + self.sds**2) / median_se**2).max())

    def log_likelihoods(self, likelihood: UnitLikelihood) -> Array:
        """Over that of no effect; shape (scales, n)."""
        out, kept = np.empty((len(self.nodes), len(likelihood))), []
        for units in self._tiles(likelihood, np.arange(len(likelihood)), _TILE_NUMBERS):
            densities = _Densities(self, likelihood, units)
            out[:, units] = densities.tree.log_likelihoods
            if densities.slab[..., 0].size * len(likelihood) <= _KEPT_NUMBERS:
                kept.append(densities)
        likelihood.cache[self] = kept
        out = np.logaddexp(out[::2], out[1::2]) - np.log(2) if self.signs == 2 else out
        log_sds = np.log(likelihood.factors.residual_sds) @ likelihood.estimates.observed
        return out - log_sds - likelihood.at_zero

    def posteriors(
        self, likelihood: UnitLikelihood, weights: Array, drawn: bool = False
    ) -> Iterator[ScatterPosterior]:
        """`weights` holds each unit's chance of each scale. Units with none may be left out."""
        wanted = np.flatnonzero(weights.any(axis=0))
        kept = likelihood.cache.get(self) if 3 * len(wanted) > len(likelihood) and not drawn else []
        tiles = self._tiles(likelihood, wanted, _DRAWN_NUMBERS if drawn else _TILE_NUMBERS)
        for densities in kept or (_Densities(self, likelihood, units) for units in tiles):
            yield ScatterPosterior(self, densities, weights[:, densities.units])

    def _tiles(self, likelihood: UnitLikelihood, units: Array, most: int) -> list[Array]:
        numbers = len(self.chances) * len(self.nodes) * len(likelihood.factors.values)
        step = max(most // numbers, _LEAST_TILE)
        return [units[first : first + step] for first in range(0, len(units), step)]


class _Densities:
    """Of some units' estimates, each times its prior chance; shape (conditions, values, nodes, n).

    In units of its residual sd, an estimate is z = θ inverse_se + loading v + N(0, 1), where v is
    its factor's value.
    """

    def __init__(self, scatter: Scatter, likelihood: UnitLikelihood, units: Array) -> None:
        factors, estimates = likelihood.factors, likelihood.estimates.take(units)
        parts = estimates.z, estimates.inverse_se, factors.loadings[:, None] * estimates.observed
        z, inverse_se, loading = ((part / factors.residual_sds[:, None])[:, None] for part in parts)
        chances, scales = scatter.chances[:, None, None], scatter.scales[:, None]
        self.units, self.inverse_se, self.loading = units, inverse_se, loading
        # The precision is the same for both signs.
        precision = 1 / (1 + np.square(scatter.sds[:, None, None] * inverse_se) * scales)
        self.precision = precision.repeat(scatter.signs, axis=1)
        self.residual = z - (scatter.means[:, None, None] * inverse_se) * scatter.nodes
        self.slab = _normal_densities(chances, precision, self.residual, loading, factors.values)
        self.spike = _normal_densities(1 - chances, np.ones(z.shape), z, loading, factors.values)
        self.tree = FactorPosterior(factors, self.slab + self.spike)


def _normal_densities(
    chance: Array, precision: Array, residual: Array, loading: Array, values: Array
) -> Array:
    """chance √precision exp(-precision (residual - loading v)² / 2), with v in a new second axis.

    A precision may serve several neighbouring residuals. The values are evenly spaced about 0, so
    the ratios of successive densities are a geometric series, and three exponentials serve all.
    """
    for_each = partial(np.repeat, repeats=residual.shape[1] // precision.shape[1], axis=1)
    out, middle = np.empty((len(values), *residual.shape)), len(values) // 2
    score = for_each(precision) * residual
    out[middle] = for_each(chance * np.sqrt(precision)) * np.exp(-0.5 * score * residual)
    if middle:
        step = loading * values[middle + 1]
        decay = for_each(np.exp(precision * (-0.5 * step**2)))
        growth = np.exp(np.clip(score * step, -200, 200))  # any further out, the densities are 0
        common_ratio = decay * decay
        for side, ratio in ((out[middle:], decay * growth), (out[middle::-1], decay / growth)):
            for last, density in pairwise(side):
                np.multiply(last, ratio, out=density)
                ratio *= common_ratio
    return out.swapaxes(0, 1)


class ScatterPosterior:
    """Of some units. An effect in the slab is normal, with a mean that is linear in its factor.

    Its *moments* are a chance and the parts of E[θ] and of E[θ²] that go with it, stacked.
    """

    def __init__(self, scatter: Scatter, densities: _Densities, scale_weights: Array) -> None:
        self.units, self._scatter = densities.units, scatter
        self._tree, self._factors = densities.tree, densities.tree.factors
        total = densities.slab + np.maximum(densities.spike, 1e-300)
        self._slab = np.divide(densities.slab, total, out=total)  # the chance of being in it
        logs = self._tree.log_likelihoods.reshape(len(scale_weights), scatter.signs, -1)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances *= (scale_weights / chances.sum(axis=1))[:, None]
        self.weights = chances.reshape(-1, len(self.units))  # of the nodes
        self._marginals = self._tree.marginals(self.weights)
        self._variance = np.square(scatter.sds[:, None, None] * scatter.nodes) * densities.precision
        gain = self._variance * densities.inverse_se
        self._intercept = scatter.means[:, None, None] * scatter.nodes + gain * densities.residual
        self._slope = -gain * densities.loading

    @cached_property
    def moments(self) -> Array:
        """Of each effect being in the slab; shape (3, conditions, nodes, n)."""
        size, values, *rest = self._slab.shape
        joint = np.empty(self._slab.shape)
        for r, k in enumerate(self._factors.factor_of):
            np.multiply(self._slab[r], self._marginals[k], out=joint[r])
        sums = self._factors.powers.T @ joint.reshape(size, values, -1)
        chance, by_v, by_square = sums.reshape(size, 3, *rest).swapaxes(0, 1)
        a, b = self._intercept, self._slope
        first = a * chance + b * by_v
        second = a * first + b * (a * by_v + b * by_square) + self._variance * chance
        return np.array([chance, first, second])

    @property
    def zero(self) -> Array:
        """Each effect's chance of being zero; shape (conditions, n)."""
        pairs = zip(self._slab, self._factors.factor_of, strict=True)
        return np.array([np.einsum("vkn,vkn->n", 1 - p, self._marginals[k]) for p, k in pairs])

    @property
    def scale_means(self) -> Array:
        """Each scale's part of E[θ]; shape (conditions, scales, n)."""
        shape = len(self._slab), -1, self._scatter.signs, len(self.units)
        return self.moments[1].reshape(shape).sum(axis=2)

    @cached_property
    def _mean(self) -> Array:
        return self._intercept[:, None] + self._slope[:, None] * self._factors.values[:, None, None]

    def combined(self, multipliers: Array) -> tuple[Array, Array]:
        """For a sum of each unit's effects, its chance of being zero and its other cases' moments.

        A case is a node, and which of the sum's two largest terms are in the slab.
        """
        used = np.flatnonzero(multipliers.any(axis=1))
        order = np.argsort(-np.abs(multipliers[used]), axis=0, kind="stable")
        rank, by = np.argsort(order, axis=0)[:, None, None], multipliers[used, None, None]
        slab, mean = self._slab[used] * (by != 0), self._mean[used] * by
        first = slab * mean
        second = first * mean + slab * self._variance[used, None] * by**2
        # For each factor: moments of independent terms, and chances that they are all zero.
        terms: list[list[Array]] = [[] for _ in self._marginals]
        zeros: list[list[Array]] = [[] for _ in self._marginals]
        for k in np.unique(factor_of := self._factors.factor_of[used]):
            own = factor_of == k
            parts = slab[own], first[own], second[own]
            for place, cases in enumerate([(2, 1), (1, 2)]):
                is_main = rank[own] == place
                term = np.zeros((3, 2, *slab.shape[1:]))
                term[:, 0] = [(part * is_main).sum(axis=0) for part in parts]
                term[0, 1] = 1 - term[0, 0]
                term[0, 0] += ~is_main.any(axis=0) & (len(used) > place)  # it lies elsewhere
                terms[k].append(term.reshape(3, *cases, *slab.shape[1:]))
            total = (rest := parts[1] * (rank[own] > 1)).sum(axis=0)
            square = total**2 + (parts[2] * (rank[own] > 1) - rest**2).sum(axis=0)
            terms[k].append(np.array([np.ones(total.shape), total, square])[:, None, None])
            zeros[k].append((1 - parts[0]).prod(axis=0))
        for k, parent in enumerate(self._factors.parents):
            if terms[k]:
                terms[parent].append(self._tree.given_parent(k, reduce(_moments_of_sum, terms[k])))
                zeros[parent].append(self._tree.given_parent(k, reduce(np.multiply, zeros[k])))
        moments, zero = terms[-1][0] * self.weights, zeros[-1][0][0] * self.weights
        moments[0, 1, 1] -= zero
        if self._scatter.tie_odds:
            zero += self._take_ties(moments[:, 0, 0, 0], multipliers)
        return zero.sum(axis=0), moments.reshape(3, -1, len(self.units))

    def _take_ties(self, both: Array, multipliers: Array) -> Array:
        """The chance that a difference of two effects is exactly 0. It leaves their moments.

        The nodes need some spread to fill the gaps between scales, so they cannot show a tie. Its
        Bayes factor is the posterior density at 0 over the prior's (Savage and Dickey). The rest of
        the case keeps the mean, so that a contrast's is still the difference of the two means.
        """
        weights, mean, variance = as_normals(both)
        variance = np.maximum(variance, 1e-300)
        prior = self._scatter.nodes**2 * (self._scatter.sds**2 @ multipliers**2)
        odds = self._scatter.tie_odds * np.sqrt(prior) / np.sqrt(variance)
        odds *= np.exp(-0.5 * mean**2 / variance) * (weights > 0)
        odds *= (np.count_nonzero(multipliers, axis=0) == 2) & (multipliers.sum(axis=0) == 0)
        both[0] /= 1 + odds
        both[2] = np.maximum(both[2], both[0] * (variance + (mean * (1 + odds)) ** 2))
        return both[0] * odds

    def second_moments(self, centre: Array) -> Array:
        """The nodes' part of E[(θ - centre)(θ - centre)']; shape (conditions, conditions, n)."""
        size, count = centre.shape
        means, factor_of = self._slab * self._mean, self._factors.factor_of.copy()
        gaps, out = means - centre[:, None, None], np.zeros((size, size, count))

        def products(values: Array, k: int) -> Array:
            flat = (values * np.sqrt(self._marginals[k])).reshape(len(values), -1, count)
            flat = np.ascontiguousarray(flat.transpose(2, 0, 1))
            return (flat @ flat.transpose(0, 2, 1)).transpose(1, 2, 0)

        # The law of total covariance, from the leaves to the root.
        for k, parent in enumerate(self._factors.parents):
            own = np.flatnonzero(factor_of == k)
            out[np.ix_(own, own)] += products(gaps[own], k)
            if parent < len(self._factors.parents):
                gaps[own], factor_of[own] = self._tree.given_parent(k, gaps[own]), parent
                out[np.ix_(own, own)] -= products(gaps[own], parent)
        first, second = self.moments[1:].sum(axis=2)
        squares = second - 2 * centre * first + centre**2 * self.weights.sum(axis=0)
        out[np.diag_indices(size)] = np.maximum(squares, 0)
        return out

    def draws(self, units: Array, rng: np.random.Generator) -> Array:
        """One for each of these places among the units; shape (conditions, places)."""
        nodes, values = self._tree.draw(self._marginals[-2], units, rng)
        values = values[self._factors.factor_of]
        at = np.arange(len(values))[:, None], values, nodes, units
        effects = rng.normal(self._mean[at], np.sqrt(self._variance[:, nodes, units]))
        return effects * (rng.uniform(size=effects.shape) < self._slab[at])


def _moments_of_sum(a: Array, b: Array) -> Array:
    """The moments of the sum of two independent terms."""
    second = a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]
    return np.array([a[0] * b[0], a[0] * b[1] + a[1] * b[0], second])


def as_normals(moments: Array) -> Array:
    """For each case, the weight, mean and variance of a normal with its moments."""
    weights = moments[0] * (moments[0] > 1e-12)
    mean, square = moments[1:] / np.where(weights > 0, weights, np.inf)
    return np.array([weights, mean, np.maximum(square - mean**2, 1e-14 * square)])
