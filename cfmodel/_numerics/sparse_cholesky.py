"""The Cholesky factor of a sparse precision matrix, and the entries of its inverse that matter.

`SymbolicFactor` does the work that depends only on the pattern. Each factorization after that is a
few NumPy calls for each batch of dense blocks (see `elimination` and `fronts`). A `CholeskyFactor`
holds only arrays, and never writes to them, so it pickles and threads may share it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from cfmodel._numerics.fronts import lay_out, runs

WORK_ENTRIES = 2**20  # in the temporary arrays of solves and variances
WIDE = 16  # from this width, a LAPACK call for each block beats NumPy's stacked routines
NOT_POSITIVE = "The matrix is not positive definite."


class SymbolicFactor:
    """The ordering and symbolic work for a symmetric pattern.

    Stored zeros count as structure, and so does the whole diagonal.
    """

    def __init__(self, pattern: Any) -> None:
        given = sparse.csr_array(pattern)
        self.size: int = given.shape[0]
        if given.shape[1] != self.size:
            raise ValueError(f"The pattern must be square, but its shape is {given.shape}.")
        ones = sparse.csr_array((np.ones(given.nnz), given.indices, given.indptr), given.shape)
        self.pattern = sparse.csr_array(ones + ones.T + sparse.identity(self.size, format="csr"))
        self.pattern.sort_indices()
        self.pattern.data[:] = 1.0
        self.layout = lay_out(self.pattern)
        self._keys = runs(np.diff(self.pattern.indptr))[0] * self.size + self.pattern.indices

    def factor(self, matrix: Any) -> CholeskyFactor:
        """Factor a symmetric matrix, given with both triangles, that lies within the pattern.

        Raises `LinAlgError` if it is not positive definite, or not finite.
        """
        layout = self.layout
        flat = np.zeros(layout.entries)
        self._load(sparse.csr_array(matrix), flat)
        flat[layout.padding] = 1.0
        blocks, logdet = [], 0.0
        with np.errstate(all="ignore"):
            for batch in layout.batches:
                fronts, width = batch.fronts(flat), batch.width
                whitener = _inverse_root(fronts[:, :width, :width])
                logdet -= 2.0 * np.log(whitener.diagonal(axis1=1, axis2=2)).sum()
                below = _times(fronts[:, width:, :width], _transposed(whitener))
                if batch.reach:
                    update = _times(below, _transposed(below))
                    if batch.stride > width:
                        update -= fronts[:, width:, width:]
                    np.subtract.at(flat, batch.in_parents().ravel(), update.ravel())
                blocks.append((whitener, below))
        if not np.isfinite(logdet):
            raise LinAlgError(NOT_POSITIVE)
        return CholeskyFactor(self, blocks, float(logdet))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's place among the pattern's entries, and whether it is there at all."""
        keys = rows.astype(np.int64) * self.size + columns
        at = np.searchsorted(self._keys, keys)  # in range, as the last key is the largest possible
        return at, self._keys[at] == keys

    @cached_property
    def component(self) -> np.ndarray:
        """A label for each column. The inverse is zero between columns whose labels differ."""
        return connected_components(self.pattern, directed=False)[1]

    def _load(self, matrix: sparse.csr_array, flat: np.ndarray) -> None:
        pattern, position = self.pattern, self.layout.position
        if matrix.shape != pattern.shape:
            raise ValueError(f"The matrix has shape {matrix.shape}, and not {pattern.shape}.")
        values = matrix.data.astype(float, copy=False)
        if not np.isfinite(values).all():
            raise LinAlgError("The matrix has entries that are not finite.")
        if np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(
            matrix.indices, pattern.indices
        ):
            flat[position] = values
            return
        rows = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        lower = np.flatnonzero((matrix.indices <= rows) & (values != 0))
        at, found = self.locate(rows[lower], matrix.indices[lower])
        if not found.all():
            raise LinAlgError("The matrix has entries outside the pattern that was analysed.")
        np.add.at(flat, position[at], values[lower])


class CholeskyFactor:
    """A positive definite matrix A, as L Lᵀ in the order of its `SymbolicFactor`."""

    def __init__(
        self, analysis: SymbolicFactor, blocks: list[tuple[np.ndarray, np.ndarray]], logdet: float
    ) -> None:
        self.analysis = analysis
        self.size = analysis.size
        self.logdet = logdet
        # For each batch: the inverses of L's diagonal blocks, and L's blocks below those.
        self._steps = list(zip(analysis.layout.batches, blocks, strict=True))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A⁻¹ times a vector or a dense matrix."""
        right = np.asarray(right, dtype=float)
        if right.ndim not in (1, 2) or len(right) != self.size:
            raise ValueError(f"Expected {self.size} rows, but the shape is {right.shape}.")
        columns = right[:, None] if right.ndim == 1 else right
        solved = np.empty(columns.shape)
        for part in self._parts(columns.shape[1]):
            solved[:, part] = self._backward(self._forward(self._padded(columns[:, part])))
        return solved.reshape(right.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from N(0, A⁻¹), of shape (size, count)."""
        draws = np.empty((self.size, count))
        for part in self._parts(count):
            noise = rng.standard_normal((part.stop - part.start, self.size))
            draws[:, part] = self._backward(self._padded(noise.T))
        return draws

    @cached_property
    def inverse(self) -> sparse.csr_array:
        """The entries of A⁻¹ on the analysed pattern, by Takahashi's recursion on blocks."""
        layout, pattern = self.analysis.layout, self.analysis.pattern
        flat = np.empty(layout.entries)
        for batch, (whitener, below) in reversed(self._steps):
            fronts, width = batch.fronts(flat), batch.width
            own = _times(_transposed(whitener), whitener)
            if batch.reach:
                later = flat[batch.in_parents()]
                regression = -_times(below, whitener)
                cross = later @ regression
                own += _times(_transposed(regression), cross)
                fronts[:, width:, :width] = cross
                if batch.stride > width:
                    fronts[:, :width, width:] = _transposed(cross)
                    fronts[:, width:, width:] = later
            fronts[:, :width, :width] = own
        entries = flat[layout.position], pattern.indices.copy(), pattern.indptr.copy()
        return sparse.csr_array(entries, pattern.shape)

    def variances(self, loadings: Any) -> np.ndarray:
        """The diagonal of G A⁻¹ Gᵀ, for a sparse G of shape (m, size)."""
        loadings = sparse.csr_array(loadings, dtype=float)
        if loadings.shape[1] != self.size:
            raise ValueError(f"Expected {self.size} columns, but the shape is {loadings.shape}.")
        lengths = np.diff(loadings.indptr).astype(np.int64)
        if (lengths == 1).all():  # one grouping term
            return np.square(loadings.data) * self._diagonal[loadings.indices]
        variances = np.zeros(len(lengths))
        # A row with more pairs than this is quicker to solve for.
        unsolved = lengths**2 > np.clip(self.size, 256, WORK_ENTRIES)
        short = np.flatnonzero(~unsolved & (lengths > 0))
        chunk = np.cumsum(lengths[short] ** 2) // WORK_ENTRIES
        for rows in np.split(short, np.flatnonzero(np.diff(chunk)) + 1):
            if len(rows):
                variances[rows], unsolved[rows] = self._from_inverse(loadings[rows])
        rest = np.flatnonzero(unsolved)
        for part in self._parts(len(rest)):
            white = self._forward(self._padded(loadings[rest[part]].toarray().T))
            variances[rest[part]] = np.einsum("ij,ij->j", white, white)
        return variances

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.inverse.diagonal()

    def _from_inverse(self, loadings: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Each row's variance, and whether the known entries of the inverse failed to give it."""
        count = loadings.shape[0]
        row, place = runs(np.diff(loadings.indptr))
        first, back = runs(place + 1)
        second, row = first - back, row[first]
        left, right = loadings.indices[first], loadings.indices[second]
        at, found = self.analysis.locate(left, right)
        weight = loadings.data[first] * loadings.data[second] * np.where(back, 2.0, 1.0)
        terms = weight * self.inverse.data[at] * found
        variances = np.bincount(row, terms, count)
        # A difference of two effects that share a huge variance is lost to rounding.
        failed = variances < 1e-8 * np.bincount(row, np.abs(terms), count)
        if len(absent := np.flatnonzero(~found & (weight != 0))):
            component = self.analysis.component
            failed[row[absent[component[left[absent]] == component[right[absent]]]]] = True
        return variances, failed

    def _parts(self, count: int) -> list[slice]:
        step = max(8, WORK_ENTRIES // max(1, self.analysis.layout.slot_count))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _padded(self, columns: np.ndarray) -> np.ndarray:
        layout = self.analysis.layout
        padded = np.zeros((layout.slot_count, columns.shape[1]))
        padded[layout.slot] = columns
        return padded

    def _forward(self, padded: np.ndarray) -> np.ndarray:
        """Apply L⁻¹ in place."""
        for batch, (whitener, below) in self._steps:
            own = batch.own(padded)
            own[:] = _times(whitener, own)
            if batch.summing is not None:
                passed_on = _times(below, own).reshape(-1, padded.shape[1])
                padded[batch.targets] -= batch.summing @ passed_on
        return padded

    def _backward(self, padded: np.ndarray) -> np.ndarray:
        """Apply L⁻ᵀ in place, and return the real rows in the caller's order."""
        for batch, (whitener, below) in reversed(self._steps):
            own = batch.own(padded)
            if batch.reach:
                own -= _times(_transposed(below), padded.take(batch.reached, axis=0))
            own[:] = _times(_transposed(whitener), own)
        return padded.take(self.analysis.layout.slot, axis=0)


def _inverse_root(blocks: np.ndarray) -> np.ndarray:
    """The inverse of each block's Cholesky factor. Only the lower triangles are read."""
    width = blocks.shape[1]
    if width == 1:
        return 1.0 / np.sqrt(blocks)
    if width < WIDE:
        # LU does not pivot on an upper triangle, so bad scaling costs no accuracy.
        return _transposed(np.linalg.inv(_transposed(np.linalg.cholesky(blocks))))
    inverses = np.empty(blocks.shape)
    for block, inverse in zip(blocks, inverses, strict=True):
        upper, failed = lapack.dpotrf(block.T)
        if failed:
            raise LinAlgError(NOT_POSITIVE)
        inverse[:] = lapack.dtrtri(upper, overwrite_c=True)[0].T
    return inverses


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[2] == 1 else left @ right


def _transposed(blocks: np.ndarray) -> np.ndarray:
    return blocks.transpose(0, 2, 1)
