"""The error that targets share, in a form that can be summed and drawn.

`_base/shared.py` states the model: common factors, and the errors in the levels of groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.shared import LevelError, Loadings
from cfmodel._base.units import Array
from cfmodel._prior.error import symmetric_root

UNSEEN = 2**40  # an unseen level j < 0 has the column UNSEEN - j; a fitted one has its number
_COLUMNS = 2**62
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
            if len(ids := loadings.levels.astype(np.int64)):
                rows = np.tile(np.flatnonzero(mask), len(ids))
                columns = np.where(ids < 0, UNSEEN - ids, ids)
                levels += level_matrix(count, rows, columns.ravel(), loadings.weights.ravel())
            variance[mask] = loadings.variance
        return cls(common, levels, variance)

    @classmethod
    def with_variance(cls, common: Array, levels: Any, error: LevelError | None) -> SharedError:
        entries = levels.tocoo()
        unseen, variance = entries.col >= UNSEEN, np.zeros(levels.shape[0])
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

    def less(self, loadings: Array) -> SharedError:
        """With these taken from its loadings on the last of the common factors."""
        common, last = self.common.copy(), slice(-loadings.shape[1], None)
        common[:, last] -= loadings
        change = (np.square(common[:, last]) - np.square(self.common[:, last])).sum(axis=1)
        return SharedError(common, self.levels, np.maximum(self.variance + change, 0))

    def scaled(self, factors: Array) -> SharedError:
        levels = self.levels.copy()
        levels.data *= np.repeat(factors, np.diff(levels.indptr))
        return SharedError(self.common * factors[:, None], levels, self.variance * factors**2)

    def compacted(self, error: LevelError | None) -> SharedError:
        """With a factor for each target in place of many unseen levels, which is quicker to draw.

        It serves the few totals of a long table, in which each unit is such a level.
        """
        entries, count = self.levels.tocoo(), len(self.variance)
        unseen = entries.col >= UNSEEN
        used, places = np.unique(entries.col[unseen], return_inverse=True)
        if count > min(len(used), _MOST_COMPACTED) or (error and len(used) <= _MOST_COMPACTED):
            return self
        narrow = sparse.csr_array(
            (entries.data[unseen], (entries.row[unseen], places)), (count, len(used))
        )
        root = symmetric_root((narrow @ narrow.T).toarray())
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
