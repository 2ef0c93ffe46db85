"""A design, arranged so that a factor of many levels costs no more than one of few."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cfmodel._base.units import Array

_ROUNDING = 1e-8


@dataclass(frozen=True)
class BlockDesign:
    """Blocks of samples with an intercept each, and the columns that those leave to be spanned."""

    blocks: Any  # sparse indicators, (blocks, samples); a sample is in at most one
    columns: Array  # (samples, columns), orthogonal, and each as long as a column of ±1/2

    @cached_property
    def matrix(self) -> Any:
        """From the coefficients, with the blocks' first, to the samples."""
        return _dense_or_sparse(sparse.hstack([self.blocks.T, sparse.csr_array(self.columns)]))

    @cached_property
    def transposed(self) -> Any:
        return _dense_or_sparse(self.matrix.T)

    @cached_property
    def block_sums(self) -> Any:
        return _dense_or_sparse(self.blocks)

    @cached_property
    def _members(self) -> Any:
        return _dense_or_sparse(self.blocks.T)

    @cached_property
    def crossed(self) -> Any:
        """The product of each block with each column; (columns × blocks, samples)."""
        return _dense_or_sparse(
            sparse.vstack([self.blocks.multiply(each) for each in self.columns.T])
        )

    @cached_property
    def squared(self) -> Array:
        """The product of each two columns; (columns², samples)."""
        return np.einsum("si,sj->ijs", self.columns, self.columns).reshape(-1, len(self.columns))

    def with_column(self, column: Array) -> BlockDesign:
        return BlockDesign(self.blocks, np.column_stack([self.columns, column]))

    def informative(self, reads: Array) -> Array:
        """The samples outside empty blocks, whose intercepts can be as low as they like."""
        return self._members @ (self.block_sums @ reads == 0) == 0

    @property
    def count(self) -> int:
        return int(self.blocks.shape[0])


def _dense_or_sparse(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    return matrix.toarray() if np.prod(matrix.shape) <= 16 * matrix.nnz else matrix


def arrange(space: Array, design: Array) -> BlockDesign:
    """Blocks and columns that span the columns of `space`. The blocks are sought in `design`."""
    basis = linalg.orth(space / np.linalg.norm(space, axis=0)) if space.size else space
    cells = np.unique(design, axis=0, return_inverse=True)[1].ravel()
    shared = np.flatnonzero(np.bincount(cells) > 1)
    candidates = np.column_stack([design == design.max(axis=0), cells[:, None] == shared])

    def spanned(members: Array) -> Array:
        return np.abs(members - basis @ (basis.T @ members)).max(axis=0) < _ROUNDING

    candidates = candidates[:, spanned(candidates)]
    blocks, free = [], np.ones(len(design), dtype=bool)
    for members in candidates.T[np.argsort(candidates.sum(axis=0), kind="stable")]:
        # What is left of a group may be a block too, as its first subject is in a nested design.
        left = members & free
        if free[members].all() or (left.any() and spanned(left)):
            blocks.append(left)
            free &= ~left
    if free.any() and spanned(free):
        blocks.append(free)
    indicators = np.array(blocks, dtype=float).reshape(-1, len(design))
    rest = basis - indicators.T @ (indicators @ basis / indicators.sum(axis=1, keepdims=True))
    columns = np.linalg.svd(rest, full_matrices=False)[0][:, : basis.shape[1] - len(blocks)]
    return BlockDesign(sparse.csr_array(indicators), columns * np.sqrt(len(design)) / 2)


def separate(design: Array, contrast: Array) -> tuple[Array, Array]:
    """The column whose coefficient is the contrast, and the nuisance columns, orthogonal to it."""
    norms = np.linalg.norm(design, axis=0)
    design, contrast = design / norms, contrast / norms
    weights = np.linalg.pinv(design).T @ contrast
    return weights / (weights @ weights), design @ linalg.null_space(contrast[None])
