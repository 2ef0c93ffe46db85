"""In what order, and in what dense blocks, a sparse symmetric matrix is best eliminated.

SuperLU finds an order with little fill. Columns are then gathered into *supernodes*, each of which
is eliminated as one dense block. A supernode's *width* is the number of its own columns, and its
*reach* is the number of later columns that they touch. Supernodes that do not wait for one another
and have a like shape form a *batch*, which NumPy handles in one call.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from cfmodel.errors import DataError

MOST_TIED = 8000  # the largest dense block: it takes half a gigabyte, and a factor holds several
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
    order = _order(pattern)
    rank, fill = np.argsort(order), _fill(sparse.triu(pattern[order][:, order], 1, format="csr"))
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


def _order(pattern: sparse.csr_array) -> np.ndarray:
    """The columns, in an order of minimum degree."""
    degree = np.diff(pattern.indptr)
    # The search takes quadratic time on columns that touch very many others. They go last.
    crowded = degree > max(np.sqrt(len(degree)), 10 * np.median(degree))
    rest = np.flatnonzero(~crowded)
    # COLAMD orders the columns of M for a factor of MᵀM, so M has a row for each pair. SciPy runs
    # it only to factor a square matrix, so each pair also has a column, and the factor drops all.
    # SuperLU's own symmetric ordering would take minutes on large crossed groups.
    pairs = sparse.triu(pattern[rest][:, rest], 1)
    every = np.arange(len(rest) + pairs.nnz, dtype=np.intc)
    rows = np.concatenate([every, every[len(rest) :], every[len(rest) :]])
    columns = np.concatenate([every, pairs.row, pairs.col]).astype(np.intc)
    trial = sparse.csc_matrix((np.where(rows == columns, 1.0, 1e-6), (rows, columns)))
    settings = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 1}
    found = spilu(trial, 0.5, 1, permc_spec="COLAMD", options={"SymmetricMode": True}, **settings)
    return np.concatenate([rest[np.argsort(found.perm_c[: len(rest)])], np.flatnonzero(crowded)])


def _fill(upper: sparse.csr_array) -> sparse.csr_array:
    """Row j has the columns that column j reaches: its own neighbours, and its children's."""
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    indices, ends = array("i"), [0]
    for column, (start, end) in enumerate(pairwise(starts)):
        reached = inherited.pop(column, None) or set()
        reached.discard(column)
        reached.update(neighbours[start:end])
        if len(reached) > MOST_TIED:
            raise DataError(
                f"The grouping terms tie more than {MOST_TIED:,} levels to one another, which is "
                "too many to fit. That happens when two crossed terms both have that many levels, "
                "or when neighbours are scattered at random. Leave out a term, or merge its levels."
            )
        if reached:
            indices.extend(listed := sorted(reached))
            if (siblings := inherited.setdefault(listed[0], reached)) is not reached:
                siblings.update(listed)
        ends.append(len(indices))
    return sparse.csr_array((np.ones(len(indices), bool), indices, ends), upper.shape)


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
        overhead *= min(1.0, widths[above] / widths[column])  # a wide one soon needs a batch anyway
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
