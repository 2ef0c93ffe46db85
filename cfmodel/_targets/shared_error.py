"""The error that targets share, in a form that can be summed and drawn.

`_base/shared.py` states the model: common factors, and the errors in the levels of groups.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.shared import LevelError, Loadings
from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import correlations_for_share

_UNSEEN = 2**40  # an unseen level j < 0 has the column _UNSEEN - j; a fitted one has its number
_COLUMNS = 2**62
_DRAWN_NUMBERS, _KEPT_NUMBERS = 2**22, 2**26
_MOST_COMPACTED = 2000


class SharedError(NamedTuple):
    """Target i's is commonᵢ · z + levelsᵢ · u."""

    common: Array  # (n, factors); rows that no rule serves may come with no factors
    levels: Any  # a sparse `level_matrix`
    variance: Array

    @classmethod
    def of(cls, count: int, parts: list[tuple[Array, Loadings]]) -> SharedError:
        """From the loadings of the rows in some masks. The other rows share nothing."""
        common, levels, variance = np.zeros((count, 0)), level_matrix(count), np.zeros(count)
        for mask, loadings in parts:
            if mask.all():
                common = loadings.common.T
            else:
                common = _widened(common, len(loadings.common))
                common[mask] = loadings.common.T
            ids, rows = loadings.levels.astype(np.int64), np.flatnonzero(mask)
            columns = np.where(ids < 0, _UNSEEN - ids, ids).ravel()
            weights = loadings.weights.ravel()
            levels += level_matrix(count, np.tile(rows, len(ids)), columns, weights)
            variance[mask] = loadings.variance
        return cls(common, levels, variance)

    @classmethod
    def with_variance(cls, common: Array, levels: Any, error: LevelError | None) -> SharedError:
        entries = levels.tocoo()
        unseen, variance = entries.col >= _UNSEEN, np.zeros(levels.shape[0])
        np.add.at(variance, entries.row[unseen], entries.data[unseen] ** 2)
        if error is not None and len(rows := np.unique(entries.row[~unseen])):
            variance[rows] += error.variances(levels[rows][:, : error.size])
        return cls(common, levels, np.einsum("nf,nf->n", common, common) + variance)

    @classmethod
    def joined(cls, parts: Sequence[SharedError]) -> SharedError:
        width = max(part.common.shape[1] for part in parts)
        return cls(
            np.vstack([_widened(part.common, width) for part in parts]),
            sparse.csr_array(sparse.vstack([part.levels for part in parts], format="csr")),
            np.concatenate([part.variance for part in parts]),
        )

    def take(self, rows: Array | slice) -> SharedError:
        return SharedError(self.common[rows], self.levels[rows], self.variance[rows])

    def scaled(self, factors: Array) -> SharedError:
        levels = self.levels.copy()
        levels.data *= np.repeat(factors, np.diff(levels.indptr))
        return SharedError(self.common * factors[:, None], levels, self.variance * factors**2)

    def compacted(self, error: LevelError | None) -> SharedError:
        """With a factor for each target in place of many unseen levels, which is quicker to draw.

        It serves the few totals of a long table, in which each unit is such a level.
        """
        entries, count = self.levels.tocoo(), len(self.variance)
        unseen = entries.col >= _UNSEEN
        used, places = np.unique(entries.col[unseen], return_inverse=True)
        if count > min(len(used), _MOST_COMPACTED) or (error and len(used) <= _MOST_COMPACTED):
            return self
        narrow = sparse.csr_array(
            (entries.data[unseen], (entries.row[unseen], places)), (count, len(used))
        )
        cov = (narrow @ narrow.T).toarray()
        sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        root = sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        fitted = (each[~unseen] for each in (entries.row, entries.col, entries.data))
        return SharedError(
            np.hstack([self.common, root]), level_matrix(count, *fitted), self.variance
        )


def _widened(common: Array, width: int) -> Array:
    return np.pad(common, [(0, 0), (0, width - common.shape[1])])


def level_matrix(count: int, rows: Any = (), columns: Any = (), values: Any = ()) -> Any:
    """Repeated entries are added. It is far too wide to multiply, or to make dense."""
    places = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    return sparse.csr_array((np.asarray(values, float), places), shape=(count, _COLUMNS))


@dataclass(frozen=True)
class SharedDraws:
    """The same `count` draws of the shared errors for every block of rows that asks."""

    error: LevelError | None
    count: int
    seed: int

    def scores(self, shared: SharedError, correlations: Array, rng: np.random.Generator) -> Array:
        """Each unit's standard normal scores; shape (n, count)."""
        sd = np.sqrt(shared.variance)
        correlations = np.where(sd > 0, correlations, 0)
        scores = rng.standard_normal((len(sd), self.count))
        scores *= np.sqrt(1 - correlations**2)[:, None]
        scores += self._errors(shared) * (correlations / np.where(sd > 0, sd, 1))[:, None]
        return scores

    def _errors(self, shared: SharedError) -> Array:
        factors = self._stream(0).standard_normal((shared.common.shape[1], self.count))
        errors, levels = shared.common @ factors, shared.levels
        used, places = np.unique(levels.indices, return_inverse=True)
        if len(used):
            shape = levels.shape[0], len(used)
            narrow = sparse.csr_array((levels.data, places, levels.indptr), shape=shape)
            errors += narrow @ self._levels(used)
        return errors

    def _levels(self, columns: Array) -> Array:
        draws, fitted = np.empty((len(columns), self.count)), columns < _UNSEEN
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


def score_correlations(shared: SharedError, distribution: Distribution) -> Array:
    """Of each unit's normal score with its shared error."""
    variance = distribution.variance
    share = np.divide(shared.variance, variance, out=np.zeros(len(variance)), where=variance > 0)
    return correlations_for_share(distribution, np.minimum(share, 1))
