"""Where each number of a multifrontal Cholesky factorization is kept.

A supernode's *front* is the dense matrix on its own columns and those that it reaches. Eliminating
its own columns leaves an update on the rest, which is added to its parent's front. All fronts lie
in one flat array. Those of a batch are padded to one shape: with columns of the identity for their
own, and with zeros for those that they reach.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cfmodel._numerics.elimination import find_batches, find_supernodes


@dataclass(frozen=True)
class FrontBatch:
    """Supernodes of one padded shape. A *slot* is a row of a padded right-hand side."""

    count: int
    width: int
    reach: int
    stride: int  # a front's stored columns: a supernode with no children keeps only its own
    start: int  # of its fronts, in the flat array
    slots: slice  # of its own columns
    reached: np.ndarray  # (count, reach): the slots that it reaches
    parent_rows: np.ndarray  # (count, reach): where those rows of the parent's front start
    parent_columns: np.ndarray  # (count, reach): their columns in the parent's front
    targets: np.ndarray  # the distinct slots in `reached`
    summing: sparse.csr_array | None  # adds up the rows of `reached` for each target

    def fronts(self, flat: np.ndarray) -> np.ndarray:
        shape = self.count, self.width + self.reach, self.stride
        return flat[self.start : self.start + shape[0] * shape[1] * shape[2]].reshape(shape)

    def own(self, padded: np.ndarray) -> np.ndarray:
        return padded[self.slots].reshape(self.count, self.width, padded.shape[1])

    def in_parents(self) -> np.ndarray:
        """The flat position of each pair of reached columns, of shape (count, reach, reach)."""
        return self.parent_rows[:, :, None] + self.parent_columns[:, None, :]


@dataclass(frozen=True)
class FrontLayout:
    """The batches of a pattern, in their order of elimination."""

    batches: list[FrontBatch]
    entries: int  # the length of the flat array
    position: np.ndarray  # of each entry of the pattern, in the lower triangle of a front
    padding: np.ndarray  # the positions of the padded diagonal's ones
    slot: np.ndarray  # of each column
    slot_count: int


def lay_out(pattern: sparse.csr_array) -> FrontLayout:
    """The layout for a symmetric pattern of ones that includes its diagonal."""
    nodes = find_supernodes(pattern)
    groups = list(find_batches(nodes))
    size, width, reach = pattern.shape[0], nodes.width, nodes.reach
    has_children = np.bincount(nodes.parent[nodes.parent >= 0], minlength=len(width)) > 0

    start, first_slot, stride, padded = np.zeros((4, len(width)), np.intp)
    entries = slot_count = 0
    for members in groups:
        wide = int(width[members].max())
        front = wide + int(reach[members].max())
        stored = front if has_children[members].any() else wide
        padded[members], stride[members] = wide, stored
        start[members] = entries + np.arange(len(members)) * front * stored
        first_slot[members] = slot_count + np.arange(len(members)) * wide
        entries += len(members) * front * stored
        slot_count += len(members) * wide

    place = np.empty(size, np.intp)  # of each column, among its supernode's own
    place[np.argsort(nodes.owner * size + nodes.rank, kind="stable")] = runs(width)[1]
    slot = first_slot[nodes.owner] + place
    reacher, reached_place = runs(reach)
    reached_keys = reacher * size + nodes.reached.indices

    def in_front(node: np.ndarray, column: np.ndarray) -> np.ndarray:
        found = place[column]
        beyond = nodes.owner[column] != node
        node, column = node[beyond], column[beyond]
        at = np.searchsorted(reached_keys, node * size + nodes.rank[column])
        found[beyond] = padded[node] + reached_place[at]
        return found

    rows, columns = runs(np.diff(pattern.indptr))[0], pattern.indices
    earlier = np.where(nodes.rank[rows] < nodes.rank[columns], rows, columns)
    node = nodes.owner[earlier]
    position = (
        start[node] + in_front(node, rows + columns - earlier) * stride[node] + place[earlier]
    )
    node, spare = runs(padded - width)
    padding = start[node] + (width[node] + spare) * (stride[node] + 1)

    reached_column = np.argsort(nodes.rank, kind="stable")[nodes.reached.indices]
    parent = nodes.parent[reacher]
    parent_column = in_front(parent, reached_column)
    links = np.stack(
        [slot[reached_column], start[parent] + parent_column * stride[parent], parent_column]
    )

    batches = []
    for members in groups:
        head, count, far = members[0], len(members), int(reach[members].max())
        # Padding repeats the last real link, where the zeros that it adds do no harm.
        steps = np.minimum(np.arange(far), reach[members, None] - 1)
        reached, parent_rows, parent_columns = links[:, nodes.reached.indptr[members, None] + steps]
        targets, summing = _summing(reached.ravel())
        batches.append(
            FrontBatch(
                count=count,
                width=int(padded[head]),
                reach=far,
                stride=int(stride[head]),
                start=int(start[head]),
                slots=slice(int(first_slot[head]), int(first_slot[head] + count * padded[head])),
                reached=np.ascontiguousarray(reached),
                parent_rows=np.ascontiguousarray(parent_rows),
                parent_columns=np.ascontiguousarray(parent_columns),
                targets=targets,
                summing=summing,
            )
        )
    return FrontLayout(batches, entries, position, padding, slot, slot_count)


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, laid end to end: each element's run, and its place in that."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def _summing(slots: np.ndarray) -> tuple[np.ndarray, sparse.csr_array | None]:
    if not len(slots):
        return slots, None
    targets, target = np.unique(slots, return_inverse=True)
    return targets, sparse.csr_array((np.ones(len(slots)), (target, np.arange(len(slots)))))
