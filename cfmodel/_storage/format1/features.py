"""The model matrix of the anchor: an intercept, then one or two blocks for each term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.radial import matern


@dataclass(frozen=True)
class LinearBlock:
    term: int
    labels: tuple[str, ...]
    columns: Array
    mean: Array
    scale: Array
    blend: float  # each column gains this share of their sum
    penalised: bool

    def rows(self, x: Array) -> Array:
        rows = ((x[:, self.columns] - self.mean) / self.scale).T
        return rows + self.blend * rows.sum(axis=0) if self.blend else rows


@dataclass(frozen=True)
class CurveBlock:
    """What a Matérn process adds to a straight line, in order of falling importance."""

    term: int
    labels: tuple[str, ...]
    columns: Array
    mean: Array
    scale: Array
    centres: Array
    bandwidth: float
    loadings: Array  # (labels, centres)
    line: Array  # (labels, 1 + columns): the straight line taken out of each function
    penalised: bool = True

    def rows(self, x: Array) -> Array:
        points = (x[:, self.columns] - self.mean) / self.scale
        rows = self.loadings @ matern(self.centres, points, self.bandwidth)
        rows -= self.line @ np.vstack([np.ones(len(points)), points.T])
        return rows


@dataclass(frozen=True)
class Features:
    blocks: tuple[LinearBlock | CurveBlock, ...]

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([1] + [len(block.labels) for block in self.blocks])
        return [slice(int(a), int(b)) for a, b in pairwise(ends)]

    @cached_property
    def labels(self) -> list[str]:
        return ["Intercept", *(label for block in self.blocks for label in block.labels)]

    def __len__(self) -> int:
        return len(self.labels)

    def matrix(self, x: Array) -> Array:
        """Shape (features, n)."""
        out = np.ones((len(self), len(x)))
        for block, rows in zip(self.blocks, self.slices, strict=True):
            out[rows] = block.rows(x)
        return out

    def rows_of(self, term: int) -> Array:
        owners = [-1, *(block.term for block in self.blocks for _ in block.labels)]
        return np.flatnonzero(np.array(owners) == term)
