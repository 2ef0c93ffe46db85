"""The prior's covariates: an intercept, one or two blocks for each term, and the groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics import radial
from cfmodel._regression.groups import GroupBlock, Levels


@dataclass(frozen=True)
class Warp:
    """A blend of a skewed covariate and its normal scores, so a smooth can bend where rows are."""

    slope: float
    knots: Array
    scores: Array

    @cached_property
    def _curve(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.knots, self.scores)

    def __call__(self, values: Array) -> Array:
        return self.slope * values + self._curve(np.clip(values, *self.knots[[0, -1]]))


def warped(points: Array, warps: tuple[Warp | None, ...]) -> Array:
    if not any(warps):
        return points
    pairs = zip(warps, points.T, strict=True)
    return np.column_stack([warp(column) if warp else column for warp, column in pairs])


@dataclass(frozen=True)
class Inputs:
    """Columns of `Units.x`, standardised, and any column that multiplies their functions."""

    columns: Array
    mean: Array
    scale: Array
    by: int | None = None
    by_scale: float = 1.0
    ends: Array | None = None  # (2, columns): beyond these, a curve is level in t and η

    def points(self, x: Array) -> Array:
        return (x[:, self.columns] - self.mean) / self.scale

    def multiplied(self, rows: Array, x: Array) -> Array:
        return rows if self.by is None else rows * (x[:, self.by] / self.by_scale)


@dataclass(frozen=True)
class LinearBlock:
    term: int
    labels: tuple[str, ...]
    inputs: Inputs
    pooled: bool  # its coefficients are exchangeable effects, and not of interest one by one
    blend: float = 0.0  # each column gains this share of their sum

    def rows(self, x: Array) -> Array:
        rows = self.inputs.points(x).T
        return self.inputs.multiplied(rows + self.blend * rows.sum(0) if self.blend else rows, x)

    def to_data_scale(self) -> Array:
        """The matrix that turns coefficients of `rows` into those of the data's own columns."""
        scale = self.inputs.scale * self.inputs.by_scale
        return (np.eye(len(scale)) + self.blend) / scale[:, None]


@dataclass(frozen=True)
class CurveBlock:
    """What a Matérn process adds to a straight line, in order of falling importance."""

    term: int
    labels: tuple[str, ...]
    inputs: Inputs
    centres: Array
    bandwidth: float
    loadings: Array  # (labels, centres)
    line: Array  # (labels, 1 + columns): the straight line taken out of each function
    warps: tuple[Warp | None, ...] = ()  # for each input
    pooled = True

    def rows(self, x: Array) -> Array:
        points = self.inputs.points(x)
        rows = self.loadings @ radial.matern(
            self.centres, warped(points, self.warps), self.bandwidth
        )
        rows -= self.line @ np.vstack([np.ones(len(points)), points.T])
        return self.inputs.multiplied(rows, x)


@dataclass(frozen=True)
class Features:
    blocks: tuple[LinearBlock | CurveBlock, ...]
    groups: tuple[GroupBlock, ...] = ()

    @cached_property
    def level_starts(self) -> Array:
        """Where each grouping term's levels begin, and then where the last one's end."""
        return np.cumsum([0, *map(len, self.groups)])

    @property
    def level_count(self) -> int:
        return int(self.level_starts[-1])

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([1] + [len(block.labels) for block in self.blocks])
        return [slice(int(a), int(b)) for a, b in pairwise(ends)]

    @cached_property
    def labels(self) -> list[str]:
        return ["Intercept", *(label for block in self.blocks for label in block.labels)]

    @cached_property
    def owners(self) -> Array:
        """Each feature's block, and -1 for the intercept."""
        return np.array([-1, *(i for i, block in enumerate(self.blocks) for _ in block.labels)])

    def __len__(self) -> int:
        return len(self.labels)

    def matrix(self, x: Array) -> Array:
        """Shape (features, n)."""
        out = np.ones((len(self), len(x)))
        for block, rows in zip(self.blocks, self.slices, strict=True):
            out[rows] = block.rows(x)
        return out

    def shape_matrix(self, x: Array, matrix: Array) -> Array:
        """From `matrix`, the features as t and η take them."""
        out = matrix.copy()
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if (ends := block.inputs.ends) is not None:
                own = x[:, block.inputs.columns]
                beyond = np.flatnonzero(((own < ends[0]) | (own > ends[1])).any(axis=1))
                held = x[beyond]
                held[:, block.inputs.columns] = np.clip(own[beyond], *ends)
                out[rows, beyond] = block.rows(held)
        return out

    def levels(self, x: Array) -> Levels:
        codes = np.array([group.codes(x) for group in self.groups])
        places = np.where(codes < 0, codes, codes + self.level_starts[:-1, None])
        return Levels(places, np.array([group.multipliers(x) for group in self.groups]))

    def rows_of(self, term: int) -> Array:
        terms = np.array([*(block.term for block in self.blocks), -1])
        return np.flatnonzero(terms[self.owners] == term)

    def to_data_scale(self) -> Array:
        matrix = np.eye(len(self))
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if isinstance(block, LinearBlock):
                matrix[rows, rows] = block.to_data_scale()
                if block.inputs.by is None:
                    matrix[0, rows] = -block.inputs.mean @ matrix[rows, rows]
        return matrix
