"""Draws of the targets' scores, from the copula that `_distributions/copula.py` states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from cfmodel._base.shared import LevelError
from cfmodel._base.units import Array
from cfmodel._distributions import copula
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import Family
from cfmodel._targets.shared_error import UNSEEN, SharedError

_DRAWN_NUMBERS, _KEPT_NUMBERS = 2**22, 2**26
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
