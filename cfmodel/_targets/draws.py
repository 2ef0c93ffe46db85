"""Joint draws in which each target keeps its own posterior exactly.

They come from the copula that `_distributions/copula.py` states, which carries the error in each
posterior's mean and variance. `choose_by_score` carries that in the chance of a null too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from cfmodel._base.shared import LevelError, RealEffect
from cfmodel._base.units import Array
from cfmodel._distributions import copula
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import Family
from cfmodel._targets.shared_error import UNSEEN, SharedError

_DRAWN_NUMBERS, _KEPT_NUMBERS = 2**22, 2**26
_FEW_DRAWS, _LEAST_POOL, _AMPLE_POOL = 16, 256, 1000
_MOST_WIDENING = 0.7  # |λ|; a first-order slope says little beyond a doubling of the sd
_MOST_OVERLAP = 0.95  # the quadrature in `widened_cdf` needs some of Z to be free of λ · z


class Copula(NamedTuple):
    error: SharedError  # S, before it is standardised
    correlations: Array  # ρ
    widening: Array | None = None  # λ, on the last of the common factors; (n, factors)

    @classmethod
    def of(cls, error: SharedError, marginals: Distribution, values: Array | None = None) -> Copula:
        """`values` are the `node_quantiles`, if they are known already."""
        values = copula.node_quantiles(marginals) if values is None else values
        variance = marginals.variance
        share = np.divide(error.variance, variance, out=np.zeros(len(variance)), where=variance > 0)
        found = copula.correlations(copula.NODES, values, variance, np.minimum(share, 1))
        return cls(error, np.where(error.variance > 0, found, 0))

    @classmethod
    def with_widening(
        cls, error: SharedError, marginals: Distribution, of_log_variance: Array, family: Family
    ) -> Copula:
        """The slopes of the log variance, like the signs in `error`, are on the conjugate scale."""
        values, sd = copula.node_quantiles(marginals), np.sqrt(marginals.variance)[:, None]
        with np.errstate(divide="ignore", over="ignore"):
            conjugate = family.conjugate(copula.capped(values, marginals.variance))
        conjugate = np.nan_to_num(conjugate[:: family.order], posinf=0)
        of_mean = error.common[:, -of_log_variance.shape[1] :] / np.where(sd > 0, sd, np.inf)
        slopes, moves_mean = copula.widening(conjugate, of_mean, of_log_variance)
        # Widening a skewed posterior moves its mean too, and S must supply only the rest.
        error = error.less(np.nan_to_num(sd, posinf=0) * moves_mean)
        correlations = cls.of(error, marginals, values).correlations
        slopes *= family.order / np.maximum(1 - correlations**2, 1e-3)[:, None]  # only ε is widened
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True) / _MOST_WIDENING, 1)
        overlap = np.abs(cls(error, correlations, slopes)._overlap())
        return cls(error, correlations / np.maximum(overlap / _MOST_OVERLAP, 1), slopes)

    @property
    def weights(self) -> Array:
        """Of the shared error in Z."""
        sd = np.sqrt(self.error.variance)
        return self.correlations / np.where(sd > 0, sd, 1)

    def cdf(self, scores: Array) -> Array:
        """Of Z, for scores of shape (any, n)."""
        if self.widening is None:
            return special.ndtr(scores)
        size = np.linalg.norm(self.widening, axis=1)
        return copula.widened_cdf(scores, self.correlations, size, self._overlap())

    def _overlap(self) -> Array:
        """The covariance of ρS with the standard normal λ · z / |λ|."""
        assert self.widening is not None
        shared = self.error.common[:, -self.widening.shape[1] :]
        size = np.maximum(np.linalg.norm(self.widening, axis=1), 1e-150)
        return self.weights * np.einsum("nf,nf->n", shared, self.widening) / size


@dataclass(frozen=True)
class SharedDraws:
    """The same `count` draws of the shared errors for every block of rows that asks."""

    error: LevelError | None
    count: int
    seed: int
    stratified: bool = False

    @classmethod
    def for_sample(cls, error: LevelError | None, count: int, seed: int) -> SharedDraws:
        """With enough draws for the pool in `draws`."""
        return cls(error, count if count <= _FEW_DRAWS else max(count, _LEAST_POOL), seed, True)

    def draws(
        self,
        count: int,
        marginals: Distribution,
        dependence: Copula | None,
        rng: np.random.Generator,
    ) -> Array:
        """The targets' quantiles at their first `count` scores; shape (n, count).

        A quantile costs as much as dozens of draws, so a pool of draws is instead put in the order
        of the scores (Iman and Conover, 1982). That order is a uniform shuffle, which keeps them
        exact. It blurs about 3 / pool of the variance, which must be small beside a unit's own.
        """
        if dependence is None:
            return marginals.sample(count, rng)
        scores, size = self.scores(dependence, rng), self.count
        own = 1 - dependence.correlations.max() ** 2
        if size <= _FEW_DRAWS or (size < _AMPLE_POOL and 3 / size > 0.05 * own):
            levels = np.clip(dependence.cdf(scores.T[:count]), 1e-16, 1 - 2e-16)
            batches = np.split(levels, range(_FEW_DRAWS, count, _FEW_DRAWS))  # to bound the memory
            return np.vstack([*map(marginals.quantile, batches)]).T
        pool = np.sort(marginals.sample(size, rng), axis=1)
        np.put_along_axis(scores, np.argsort(scores, axis=1), pool, axis=1)
        return scores[:, :count]

    def choose_by_score(
        self, pair: Array, null: Array, real: RealEffect, family: Family, rng: np.random.Generator
    ) -> Array:
        """One of each two draws, which must not depend on the common factors z; (2, n, count).

        z multiplies a posterior's density by 1 + s(θ) · z, where s is the score. Keeping the first
        draw with chance ½ + ½ (s(θ₁) - s(θ₂)) · z does that, and as z is symmetric it leaves the
        margins exact. Up to a constant, s is zero at the null, and elsewhere that of a normal.
        """
        # Where both draws are null, which is most of a screen, there is nothing to choose.
        is_real, out = (pair != null[:, None]).reshape(2, -1), pair[0]
        places = np.flatnonzero(is_real[0] | is_real[1])
        rows, values = places // out.shape[1], pair.reshape(2, -1).take(places, axis=1)
        factors = self._factors(real.slopes.shape[1])[:, : out.shape[1]]
        odds, shift, widening = ((each.T @ factors).take(places) for each in real.slopes)
        with np.errstate(all="ignore"):  # a draw may lie at an end of the range
            x = (family.conjugate(values) - real.mean[rows]) / real.sd[rows]
            scores = (odds - widening + x * (shift + x * widening)) * is_real.take(places, axis=1)
            second = rng.uniform(-1, 1, len(places)) > scores[0] - scores[1]
        out.put(places, np.where(second, values[1], values[0]))
        return out

    def scores(self, dependence: Copula, rng: np.random.Generator) -> Array:
        """Each target's Z; shape (n, count)."""
        error, correlations, slopes = dependence
        factors = self._factors(error.common.shape[1])
        scores = rng.standard_normal((len(correlations), self.count))
        own = np.sqrt(1 - correlations**2)
        if slopes is not None:
            own *= np.exp(-np.square(slopes).sum(axis=1))
            scores *= np.exp(slopes @ factors[-slopes.shape[1] :])
        scores *= own[:, None]
        scores += self._errors(error, factors) * dependence.weights[:, None]
        return scores

    def _factors(self, size: int) -> Array:
        """A few factors decide any summary of many targets, so their chance gaps would show in it.

        A Latin hypercube leaves no gaps, and each of its columns is still standard normal.
        """
        rng, shape = self._stream(0), (size, self.count)
        if not self.stratified:
            return rng.standard_normal(shape)
        strata = rng.permuted(np.broadcast_to(np.arange(self.count), shape), axis=1)
        return special.ndtri(np.clip((strata + rng.random(shape)) / self.count, 1e-16, 1 - 2e-16))

    def _errors(self, shared: SharedError, factors: Array) -> Array:
        errors, levels = shared.common @ factors, shared.levels
        used, places = np.unique(levels.indices, return_inverse=True)
        if len(used):
            shape = levels.shape[0], len(used)
            narrow = sparse.csr_array((levels.data, places, levels.indptr), shape=shape)
            errors += narrow @ self._levels(used)
        return errors

    def _levels(self, columns: Array) -> Array:
        draws, fitted = np.empty((len(columns), self.count)), columns < UNSEEN
        if self.error is not None and fitted.any():
            batches = (
                self._kept if self.error.size * self.count <= _KEPT_NUMBERS else self._fitted()
            )
            draws[fitted] = np.hstack([batch[columns[fitted]] for batch in batches])
        for row in np.flatnonzero(~fitted):
            draws[row] = self._stream(int(columns[row])).standard_normal(self.count)
        return draws

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._fitted())

    def _fitted(self) -> Iterator[Array]:
        assert self.error is not None
        rng, step = self._stream(1), _DRAWN_NUMBERS // self.error.size + 1
        for first in range(0, self.count, step):
            yield self.error.draw(min(step, self.count - first), rng)

    def _stream(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, number, 1])
