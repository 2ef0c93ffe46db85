"""The first pass of a total: the sums of its rows' means, variances and shared errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.shared import LevelError
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution, Point, Reciprocal
from cfmodel._distributions.copula import integrated_moments
from cfmodel._methods.fit import Fit, cannot_answer
from cfmodel._targets.base import TargetBlock
from cfmodel._targets.grouping import Batch, require_estimates
from cfmodel._targets.shared_error import SharedError, level_matrix
from cfmodel.errors import DataError

BlockOf = Callable[[Units], TargetBlock]

# The three kinds of row: uncertain with a positive weight, with a negative one, and exact.
UNCERTAIN, EXACT = slice(2), 2
NEGLIGIBLE = 1e-280  # a weighted variance that counts as none
_LARGEST = 1e140  # of a weighted value
_MOST_FACTORS = 2**30


class RowMoments(NamedTuple):
    marginals: Distribution
    mean: Array
    variance: Array
    shared: SharedError  # of the reported estimate
    rescaling: Array  # from that shared error to the mean's

    @classmethod
    def of(cls, fit: Fit, block: TargetBlock) -> RowMoments:
        marginals, shared = block.joint()
        if shared is None:
            raise cannot_answer(fit, "totals and averages")
        mean, variance = mean_and_variance(fit, marginals)
        # Shared error keeps its share of the variance, which is at most the whole.
        reported = np.maximum(marginals.variance, shared.variance)
        ratio = np.divide(variance, reported, out=np.zeros(len(block)), where=reported > 0)
        return cls(marginals, mean, variance, shared, np.sqrt(ratio))


def mean_and_variance(fit: Fit, marginals: Distribution) -> tuple[Array, Array]:
    """The `gamma` family reports 1 / E[1 / θ], which is too small to be added up."""
    if isinstance(fit.family.report(Point(np.ones(1))), Reciprocal):
        exact = marginals.variance == 0
        mean, variance = integrated_moments(marginals)
        return np.where(exact, marginals.mean, mean), np.where(exact, 0, variance)
    return marginals.mean, marginals.variance


class SummedMoments(NamedTuple):
    """Sums over the rows of each *cell*, which is one kind of row in one total."""

    rows: Array  # shape (kinds, totals), as have the next five
    weight: Array  # Σ w
    null: Array  # Σ w null
    mean: Array  # Σ w E θ
    variance: Array  # Σ w² Var θ
    own: Array  # the part of that which no other row shares
    common: Any  # Σ w × `SharedError.common`; sparse, with a row for each cell
    levels: Any  # and the same of `SharedError.levels`
    largest: Array  # for each total, the greatest Var θ
    largest_weighted: Array  # and the greatest w² Var θ

    @classmethod
    def of(cls, fit: Fit, block_of: BlockOf, size: int, batch: Batch) -> SummedMoments:
        """`size` is the number of totals."""
        block, weights = block_of(batch.units), batch.weights
        parts = [(rows, RowMoments.of(fit, chunk)) for rows, chunk in block.chunks()]
        mean, variance, rescaling, shared = np.hstack(
            [[each.mean, each.variance, each.rescaling, each.shared.variance] for _, each in parts]
        )
        require_estimates(batch.names, ~np.isfinite(mean + variance))
        if np.abs(weights * (1 + np.abs(mean) + np.sqrt(variance))).max() > _LARGEST:
            raise DataError("The weights are too large to compute with. Divide them by a constant.")
        weighted, scales = weights**2 * variance, weights * rescaling
        cells = batch.codes + size * np.where(weighted > NEGLIGIBLE, weights < 0, EXACT)
        # A row's variance omits the error in the prior's shape. All of the shared part is taken out
        # even so, which makes the total of one row agree with that row.
        own = np.maximum(weighted - scales**2 * shared, 0)
        terms = np.ones(len(cells)), weights, weights * block.nulls(), weights * mean, weighted, own
        sums = [np.bincount(cells, each, 3 * size).reshape(3, size) for each in terms]
        largest = np.zeros((2, size))
        np.maximum.at(largest[0], batch.codes, variance)
        np.maximum.at(largest[1], batch.codes, weighted)
        errors = [(rows, each.shared) for rows, each in parts]
        return cls._make([*sums, *_summed_loadings(errors, scales, cells, 3 * size), *largest])

    @classmethod
    def zeros(cls, size: int) -> SummedMoments:
        loadings = sparse.csr_array((3 * size, _MOST_FACTORS)), level_matrix(3 * size)
        return cls._make([*np.zeros((6, 3, size)), *loadings, *np.zeros((2, size))])

    def __add__(self, other: Any) -> SummedMoments:
        sums = (a + b for a, b in zip(self[:-2], other[:-2], strict=True))
        return SummedMoments._make([*sums, *np.maximum(self[-2:], other[-2:])])

    def __sub__(self, other: SummedMoments) -> SummedMoments:
        sums = (a - b for a, b in zip(self[:-2], other[:-2], strict=True))
        return SummedMoments._make([*sums, *self[-2:]])

    def shared_error(self, error: LevelError | None, cells: Array | None = None) -> SharedError:
        """Of each total, or of these cells."""
        size, both = self.rows.shape[1], (self.common, self.levels)
        if cells is None:
            common, levels = (each[:size] + each[size : 2 * size] for each in both)
        else:
            common, levels = (each[cells] for each in both)
        dense = common[:, : common.indices.max(initial=-1) + 1].toarray()
        return SharedError.with_variance(dense, levels, error)


def _summed_loadings(
    errors: list[tuple[slice, SharedError]], scales: Array, cells: Array, count: int
) -> tuple[Any, Any]:
    """Σ scale × loading in each of `count` cells, of the common factors and of the levels."""
    present, places = np.unique(cells, return_inverse=True)
    common = np.zeros((len(present), max(error.common.shape[1] for _, error in errors)))
    entries = []
    for rows, (loadings, levels, _) in errors:
        by_cell = scales[rows], places[rows], np.arange(len(loadings) + 1)
        adder = sparse.csc_array(by_cell, shape=(len(present), len(loadings)))
        common[:, : loadings.shape[1]] += adder @ loadings
        own = np.repeat(np.arange(len(loadings)), np.diff(levels.indptr))
        entries.append((cells[rows][own], levels.indices, scales[rows][own] * levels.data))
    row, column = np.nonzero(common)
    return (
        sparse.csr_array((common[row, column], (present[row], column)), (count, _MOST_FACTORS)),
        level_matrix(count, *map(np.concatenate, zip(*entries, strict=True))),
    )
