"""In what order, and in what dense blocks, a sparse symmetric matrix is best eliminated.

SuperLU finds an order with little fill. Columns are then gathered into *supernodes*, each of which
is eliminated as one dense block. A supernode's *width* is the number of its own columns, and its
*reach* is the number of later columns that they touch. Supernodes that do not wait for one another
and have a like shape form a *batch*, which NumPy handles in one call.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

DENSE_SIZE = 64  # a matrix up to this size is one supernode
BATCH_ENTRIES = 2**17  # a batch's temporary arrays should stay in the processor's cache
BATCH_COST = 80_000.0  # nanoseconds of Python for each batch

Count = TypeVar("Count", int, np.ndarray)


@dataclass(frozen=True)
class Supernodes:
    """A forest of supernodes, numbered so that each comes before its parent."""

    rank: np.ndarray  # each column's place in the order of elimination
    owner: np.ndarray  # each column's supernode
    parent: np.ndarray  # each supernode's parent, or -1
    reached: sparse.csr_array  # a row for each supernode: the ranks of the columns that it reaches

    @property
    def width(self) -> np.ndarray:
        return np.bincount(self.owner, minlength=len(self.parent))

    @property
    def reach(self) -> np.ndarray:
        return np.diff(self.reached.indptr)


def find_supernodes(pattern: sparse.csr_array) -> Supernodes:
    """The supernodes of a symmetric pattern of ones that includes its diagonal."""
    size = pattern.shape[0]
    rank = np.arange(size)
    if pattern.nnz == size:
        return Supernodes(rank, rank, np.full(size, -1), sparse.csr_array((size, size)))
    if size <= DENSE_SIZE:
        return Supernodes(rank, np.zeros_like(rank), np.full(1, -1), sparse.csr_array((1, size)))
    rank, fill = _order(pattern)
    parent = _parents(fill)
    last = _amalgamate(parent, np.diff(fill.indptr))
    heads = np.flatnonzero(last == np.arange(size))
    owner = np.searchsorted(heads, last)
    above = parent[heads]
    return Supernodes(rank, owner[rank], np.where(above < 0, -1, owner[above]), fill[heads])


def find_batches(nodes: Supernodes) -> Iterator[np.ndarray]:
    """The supernodes of each batch, with children in earlier batches than their parents."""
    width, reach = nodes.width, nodes.reach
    # Roots have no parent's front to be padded into, and nothing waits for them, so they go last.
    height = np.where(reach > 0, _heights(nodes.parent), len(reach))
    for level in _split_by(height):
        for members in _alike(level, width, reach):
            entries = int(width[members].max() + reach[members].max()) ** 2
            pieces = min(len(members), -(-len(members) * entries // BATCH_ENTRIES))
            yield from np.array_split(members, pieces)


def _order(pattern: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Each column's rank, and in row j the ranks below the diagonal of the factor's column j."""
    degree = np.diff(pattern.indptr)
    # Minimum degree takes quadratic time on columns that touch very many others. They go last.
    crowded = degree > max(np.sqrt(len(degree)), 10 * np.median(degree))
    rest = np.flatnonzero(~crowded)
    rank, lower = _trial_factor(pattern[rest][:, rest], "MMD_AT_PLUS_A")
    if crowded.any():
        order = np.concatenate([rest[np.argsort(rank)], np.flatnonzero(crowded)])
        rank, lower = _trial_factor(pattern[order][:, order], "NATURAL")
        rank = rank[np.argsort(order)]
    order = np.argsort(rank)
    fill = sparse.triu((lower.T != 0) + (pattern[order][:, order] != 0), 1, format="csr")
    return rank, _closed(sparse.csr_array(fill))


def _trial_factor(pattern: sparse.csr_array, ordering: str) -> tuple[np.ndarray, sparse.csc_array]:
    """Factor a graph Laplacian with this pattern, in which no entry of the factor cancels."""
    trial = sparse.csc_array(sparse.diags(np.diff(pattern.indptr) + 1e-3) - pattern)
    trial.indices, trial.indptr = trial.indices.astype(np.intc), trial.indptr.astype(np.intc)
    found = splu(trial, ordering, diag_pivot_thresh=0.0, relax=1, options={"SymmetricMode": True})
    return found.perm_c.astype(np.intp), sparse.csc_array(found.L)


def _closed(fill: sparse.csr_array) -> sparse.csr_array:
    """Restore what underflowed in the trial: a column's parent reaches all else that it reaches."""
    while True:
        fill.sort_indices()
        parent = _parents(fill)
        child = np.flatnonzero(parent >= 0)
        to_parent = sparse.csr_array(
            (np.ones(len(child), bool), (parent[child], child)), fill.shape
        )
        grown = fill + sparse.triu(to_parent @ fill, 1, format="csr")
        if grown.nnz == fill.nnz:
            return fill
        fill = grown


def _parents(fill: sparse.csr_array) -> np.ndarray:
    parent = np.full(fill.shape[0], -1)
    reaches = np.diff(fill.indptr) > 0
    parent[reaches] = fill.indices[fill.indptr[:-1][reaches]]
    return parent


def _cost(width: Count, reach: Count) -> float | np.ndarray:
    """Rough nanoseconds to factor and invert one supernode of a batch."""
    front = width + reach
    return (width > 1) * 1500.0 + front * front * (10.0 + 0.15 * width) + 25.0 * width * width


def _amalgamate(parent: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The last column of each column's supernode. One joins its parent when that saves time."""
    size = len(parent)
    children = np.bincount(parent[parent >= 0], minlength=size)
    stays_alone = (children == 0) & (reach <= 4)
    below = (1 + np.bincount(parent[stays_alone & (parent >= 0)], minlength=size)).tolist()
    parents, reaches, widths = parent.tolist(), reach.tolist(), [1] * size
    last = np.arange(size)
    for column in np.flatnonzero(~stays_alone & (parent >= 0)).tolist():
        above = parents[column]
        below[above] += below[column]
        # The more of the tree lies below a supernode, the fewer others share its batch.
        overhead = BATCH_COST * min(1.0, 4 * below[column] / size)
        apart = _cost(widths[column], reaches[column]) + _cost(widths[above], reaches[above])
        joined = widths[column] + widths[above]
        adds_no_zeros = reaches[column] == widths[above] + reaches[above]
        if (adds_no_zeros and joined > 2) or _cost(joined, reaches[above]) < apart + overhead:
            widths[above], last[column] = joined, above
    while not np.array_equal(further := last[last], last):
        last = further
    return last


def _heights(parent: np.ndarray) -> np.ndarray:
    height = np.zeros(len(parent), np.intp)
    waiting = np.bincount(parent[parent >= 0], minlength=len(parent))
    ready, level = np.flatnonzero(waiting == 0), 0
    while len(ready):
        height[ready] = level
        above = parent[ready]
        above, finished = np.unique(above[above >= 0], return_counts=True)
        waiting[above] -= finished
        ready, level = above[waiting[above] == 0], level + 1
    return height


def _alike(level: np.ndarray, width: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """Group supernodes, where padding them to one shape costs less than another batch would."""
    grade = np.ceil(3 * np.log2([width[level], reach[level] + 1])).astype(np.intp)
    groups: list[tuple[np.ndarray, int, int]] = []
    for alike in _split_by(-(grade[1] * 256 + grade[0])):
        members = level[alike]
        wide, far = int(width[members].max()), int(reach[members].max())
        extra = [
            (len(members) + len(others)) * _cost(max(wide, w), max(far, r))
            - len(others) * _cost(w, r)
            - len(members) * _cost(wide, far)
            for others, w, r in groups
        ]
        if extra and min(extra) < BATCH_COST:
            others, w, r = groups.pop(int(np.argmin(extra)))
            members, wide, far = np.concatenate([others, members]), max(wide, w), max(far, r)
        groups.append((members, wide, far))
    return [members for members, _, _ in groups]


def _split_by(key: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct key, from the lowest."""
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []
