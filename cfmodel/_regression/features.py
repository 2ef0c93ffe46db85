"""The prior's covariates: an intercept, one or two blocks for each term, and the groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._numerics import radial
from cfmodel._numerics.hashing import chained_hash
from cfmodel._regression.groups import GroupBlock, Levels

_KNOWN = ("offset", "null")  # the parts of `Units.extra` that a prior reads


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
    is_pool: bool = False  # a few of its coefficients may be far larger than the rest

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
        out = np.empty((len(self), len(x)))
        out[0] = 1
        for block, rows in zip(self.blocks, self.slices, strict=True):
            out[rows] = block.rows(x)
        return out

    def shape_matrix(self, x: Array, matrix: Array, kept: Array) -> Array:
        """The `kept` rows of `matrix`, as t and η take them."""
        out = matrix[kept]
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if (ends := block.inputs.ends) is not None:
                own = x[:, block.inputs.columns]
                beyond = np.flatnonzero(((own < ends[0]) | (own > ends[1])).any(axis=1))
                held = x[beyond]
                held[:, block.inputs.columns] = np.clip(own[beyond], *ends)
                inside = np.flatnonzero((rows.start <= kept) & (kept < rows.stop))
                out[np.ix_(inside, beyond)] = block.rows(held)[kept[inside] - rows.start]
        return out

    def levels(self, x: Array) -> Levels:
        codes, multipliers = zip(*(group.slots(x) for group in self.groups), strict=True)
        terms = np.repeat(np.arange(len(codes)), [len(each) for each in codes])
        places = np.vstack(codes)
        places = np.where(places < 0, places, places + self.level_starts[terms, None])
        return Levels(places, np.vstack(multipliers), terms)

    def fingerprints(self, units: Units, *, covariates: bool = True) -> Array:
        """A number for each row, by which a fitted one is known when it comes again.

        It reads the response and the noise to about eight digits, the levels, and with
        `covariates` all else that the prior depends on.
        """
        x, values = units.x, [np.nan_to_num(units.y, nan=-1), units.noise]
        values += [units.extra[name] for name in _KNOWN if covariates and name in units.extra]
        rounded = ((np.array(values) + 0.0).view(np.uint64) + np.uint64(1 << 23)) >> np.uint64(24)
        starts = zip(self.groups, self.level_starts, strict=False)
        parts = [*rounded, *(group.codes(x) + start for group, start in starts)]
        if covariates:
            points = [each.inputs.multiplied(each.inputs.points(x).T, x) for each in self.blocks]
            inputs = np.vstack([*points, *(group.multipliers(x) for group in self.groups)])
            # No whole multiples of these weights cancel, so one sum tells rows apart.
            total = np.cos(np.arange(len(inputs))) @ inputs
            parts.append((np.round(total, 7) + 0.0).view(np.uint64))
        return chained_hash(part.astype(np.uint64) for part in parts)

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
