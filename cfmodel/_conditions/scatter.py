"""Scattered effects: each unit acts in its own mix of conditions, which no few patterns can hold.

Given a *node*, which is a scale and a sign, and given the factors of the noise, a unit's conditions
are independent. So a sum over the nodes and the factors stands for a sum over every mix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import UnitLikelihood
from cfmodel._conditions.noise_factors import FactorPosterior

_TILE_NUMBERS, _LEAST_TILE = 180_000, 48
_DRAWN_NUMBERS = 60_000  # a tile takes its draws together, so this is part of what a seed gives


@dataclass(frozen=True)
class Scatter:
    """θᵣ is 0, or with its chance N(± loading √scale, spread² scale). A unit has one sign."""

    kind: ClassVar[str] = "scattered"

    chances: Array
    loadings: Array  # all 0 if a unit's effects are independent
    spreads: Array
    usual: Array  # the proportions that the conditions' sizes keep, until the data say otherwise
    scales: Array
    tie_odds: float = 0.0  # that two effects of a unit are exactly equal, if both are on

    @property
    def support(self) -> Array:
        return np.arange(len(self.chances))

    @property
    def alike(self) -> bool:
        return bool(self.loadings.any())

    @cached_property
    def nodes(self) -> Array:
        """±√scale, with the two signs of a scale side by side; shape (nodes, 1)."""
        return np.outer(np.sqrt(self.scales), [1, -1][: 1 + self.alike]).reshape(-1, 1)

    def matrix(self, size: int) -> Array:
        """The covariance of all the conditions, at a scale of 1."""
        mean = self.chances * self.loadings
        return np.outer(mean, mean) + np.diag(self.chances * self._squares - mean**2)

    def size(self, typical: Array) -> float:
        return float((self._squares / typical**2).max())

    @property
    def _squares(self) -> Array:
        return self.loadings**2 + self.spreads**2

    def log_likelihoods(self, likelihood: UnitLikelihood) -> Array:
        """Over that of no effect; shape (scales, n)."""
        assert likelihood.factors
        out = np.empty((len(self.nodes), len(likelihood)))
        for units in self._tiles(likelihood, np.arange(len(likelihood)), _TILE_NUMBERS):
            on, off, _ = self.densities(likelihood, units)
            on += off
            out[:, units] = FactorPosterior(likelihood.factors, on).log_likelihoods
        out = np.logaddexp(out[::2], out[1::2]) - np.log(2) if self.alike else out
        log_sds = np.log(likelihood.factors.residual_sds) @ likelihood.estimates.seen
        return out - log_sds - likelihood.at_zero

    def posteriors(
        self, likelihood: UnitLikelihood, weights: Array, drawn: bool = False
    ) -> Iterator[ScatterPosterior]:
        """`weights` holds each unit's chance of each scale. Units with none are left out."""
        most = _DRAWN_NUMBERS if drawn else _TILE_NUMBERS
        for units in self._tiles(likelihood, np.flatnonzero(weights.any(axis=0)), most):
            yield ScatterPosterior(self, likelihood, units, weights[:, units])

    def _tiles(self, likelihood: UnitLikelihood, units: Array, most: int) -> Iterator[Array]:
        assert likelihood.factors
        numbers = len(self.chances) * len(self.nodes) * len(likelihood.factors.values)
        step = max(most // numbers, _LEAST_TILE)
        return (units[first : first + step] for first in range(0, len(units), step))

    def densities(
        self, likelihood: UnitLikelihood, units: Array
    ) -> tuple[Array, Array, tuple[Array, ...]]:
        """Of each estimate with an effect and with none, each times its chance.

        They have shape (conditions, values, nodes or 1, n). Then come the terms that they share
        with the posterior. In units of its residual sd, an estimate is
        z = θ inverse_se + loading v + N(0, 1), where v is its factor's value.
        """
        factors, estimates = likelihood.factors, likelihood.estimates.take(units)
        assert factors
        parts = estimates.z, estimates.inverse_se, factors.loadings[:, None] * estimates.seen
        z, inverse_se, loading = ((part / factors.residual_sds[:, None])[:, None] for part in parts)
        chances, signs = self.chances[:, None, None], 1 + self.alike
        # Its variance is the same for both signs.
        precision = 1 / (
            1 + np.square(self.spreads[:, None, None] * inverse_se) * self.scales[:, None]
        )
        height = (0.5 * np.log(chances**2 * precision)).repeat(signs, axis=1)
        precision = precision.repeat(signs, axis=1)
        residual = z - (self.loadings[:, None, None] * inverse_se) * self.nodes
        # The log density is a quadratic in v, so one matrix product gives it at every value.
        terms = np.empty((len(z), 3, *precision.shape[1:]))
        score = np.multiply(precision, residual, out=terms[:, 1])
        np.subtract(height, 0.5 * score * residual, out=terms[:, 0])
        on = terms[:, :1]
        if len(factors.values) > 1:
            score *= loading
            np.multiply(precision, -0.5 * loading**2, out=terms[:, 2])
            on = factors.powers @ terms.reshape(len(z), 3, -1)
        on = np.exp(on, out=on).reshape(len(z), -1, *precision.shape[1:])
        off = (1 - chances) * np.exp(-0.5 * (z - loading * factors.values[:, None]) ** 2)
        return on, off[:, :, None], (precision, residual, inverse_se, loading)


class ScatterPosterior:
    """Of some units. An effect that is on is normal, with a mean that is linear in its factor.

    Its *moments* are a chance and the parts of E[θ] and of E[θ²] that go with it, stacked.
    """

    def __init__(
        self, scatter: Scatter, likelihood: UnitLikelihood, units: Array, scale_weights: Array
    ) -> None:
        assert likelihood.factors
        self.units, self._scatter, self._factors = units, scatter, likelihood.factors
        on, off, terms = scatter.densities(likelihood, units)
        self._tree = FactorPosterior(self._factors, total := on + off)
        self._on = np.divide(on, np.maximum(total, 1e-300, out=total), out=on)
        self._scales, signs = len(scale_weights), 1 + scatter.alike
        logs = self._tree.log_likelihoods.reshape(self._scales, signs, -1)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances *= (scale_weights / chances.sum(axis=1))[:, None]
        self.weights = chances.reshape(-1, len(units))  # of the nodes
        self._marginals = self._tree.marginals(self.weights)
        precision, residual, inverse_se, loading = terms
        centre = scatter.loadings[:, None, None] * scatter.nodes
        self._variance = np.square(scatter.spreads[:, None, None] * scatter.nodes) * precision
        gain = self._variance * inverse_se
        self._intercept, self._slope = centre + gain * residual, -gain * loading

    @cached_property
    def moments(self) -> Array:
        """Of each effect being on; shape (3, conditions, nodes, n)."""
        size, values, *rest = self._on.shape
        joint = np.empty(self._on.shape)
        for r, k in enumerate(self._factors.factor_of):
            np.multiply(self._on[r], self._marginals[k], out=joint[r])
        sums = self._factors.powers.T @ joint.reshape(size, values, -1)
        chance, by_v, by_square = sums.reshape(size, 3, *rest).swapaxes(0, 1)
        a, b = self._intercept, self._slope
        first = a * chance + b * by_v
        second = a * first + b * (a * by_v + b * by_square) + self._variance * chance
        return np.array([chance, first, second])

    @property
    def zero(self) -> Array:
        """Each effect's chance of being off; shape (conditions, n)."""
        pairs = zip(self._on, self._factors.factor_of, strict=True)
        return np.array([np.einsum("vkn,vkn->n", 1 - on, self._marginals[k]) for on, k in pairs])

    @property
    def scale_means(self) -> Array:
        """Each scale's part of E[θ]; shape (conditions, scales, n)."""
        return self.moments[1].reshape(len(self._on), self._scales, -1, len(self.units)).sum(axis=2)

    @cached_property
    def _mean(self) -> Array:
        return self._intercept[:, None] + self._slope[:, None] * self._factors.values[:, None, None]

    def combined(self, factors: Array) -> tuple[Array, Array]:
        """For a sum of each unit's effects, its chance of being zero and its other cases' moments.

        A case is a node, and which of the sum's two largest terms are on.
        """
        used = np.flatnonzero(factors.any(axis=1))
        order = np.argsort(-np.abs(factors[used]), axis=0, kind="stable")
        rank, factor = np.argsort(order, axis=0)[:, None, None], factors[used, None, None]
        on, mean = self._on[used] * (factor != 0), self._mean[used] * factor
        first = on * mean
        second = first * mean + on * self._variance[used, None] * factor**2
        # For each factor: moments of independent terms, and chances that they are all off.
        terms: list[list[Array]] = [[] for _ in self._marginals]
        offs: list[list[Array]] = [[] for _ in self._marginals]
        for k in np.unique(factor_of := self._factors.factor_of[used]):
            own = factor_of == k
            parts = on[own], first[own], second[own]
            for place, cases in enumerate([(2, 1), (1, 2)]):
                is_main = rank[own] == place
                term = np.zeros((3, 2, *on.shape[1:]))
                term[:, 0] = [(part * is_main).sum(axis=0) for part in parts]
                term[0, 1] = 1 - term[0, 0]
                term[0, 0] += ~is_main.any(axis=0) & (len(used) > place)  # it lies elsewhere
                terms[k].append(term.reshape(3, *cases, *on.shape[1:]))
            total = (rest := parts[1] * (rank[own] > 1)).sum(axis=0)
            square = total**2 + (parts[2] * (rank[own] > 1) - rest**2).sum(axis=0)
            terms[k].append(np.array([np.ones(total.shape), total, square])[:, None, None])
            offs[k].append((1 - parts[0]).prod(axis=0))
        for k, parent in enumerate(self._factors.parents):
            if terms[k]:
                terms[parent].append(self._tree.given_parent(k, reduce(_of_sum, terms[k])))
                offs[parent].append(self._tree.given_parent(k, reduce(np.multiply, offs[k])))
        moments, zero = terms[-1][0] * self.weights, offs[-1][0][0] * self.weights
        moments[0, 1, 1] -= zero
        if self._scatter.tie_odds:
            zero += self._take_ties(moments[:, 0, 0, 0], factors)
        return zero.sum(axis=0), moments.reshape(3, -1, len(self.units))

    def _take_ties(self, both_on: Array, factors: Array) -> Array:
        """The chance that a difference of two effects is exactly 0. It leaves their moments.

        The nodes need some spread to fill the gaps between scales, so they cannot show a tie. Its
        Bayes factor is the posterior density at 0 over the prior's (Savage and Dickey). The rest of
        the case keeps the mean, so that a contrast's is still the difference of the two means.
        """
        weights, mean, variance = as_normals(both_on)
        variance = np.maximum(variance, 1e-300)
        prior = self._scatter.nodes**2 * (self._scatter.spreads**2 @ factors**2)
        odds = self._scatter.tie_odds * np.sqrt(prior) / np.sqrt(variance)
        odds *= np.exp(-0.5 * mean**2 / variance) * (weights > 0)
        odds *= (np.count_nonzero(factors, axis=0) == 2) & (factors.sum(axis=0) == 0)
        both_on[0] /= 1 + odds
        both_on[2] = np.maximum(both_on[2], both_on[0] * (variance + (mean * (1 + odds)) ** 2))
        return both_on[0] * odds

    def spread_about(self, centre: Array) -> Array:
        """The nodes' part of E[(θ - centre)(θ - centre)']; shape (conditions, conditions, n)."""
        size, count = centre.shape
        means, factor_of = self._on * self._mean, self._factors.factor_of.copy()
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
        return effects * (rng.uniform(size=effects.shape) < self._on[at])


def _of_sum(a: Array, b: Array) -> Array:
    """The moments of the sum of two independent terms."""
    second = a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]
    return np.array([a[0] * b[0], a[0] * b[1] + a[1] * b[0], second])


def as_normals(moments: Array) -> Array:
    """For each case, the weight, mean and variance of a normal with its moments."""
    weights = moments[0] * (moments[0] > 1e-12)
    mean, square = moments[1:] / np.where(weights > 0, weights, np.inf)
    return np.array([weights, mean, np.maximum(square - mean**2, 1e-14 * square)])
