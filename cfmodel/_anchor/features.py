"""The model matrix of the anchor: an intercept, then one or two blocks for each term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cfmodel._base.units import Array, Term
from cfmodel._numerics import radial
from cfmodel._tables.training import Training

_POOLED_FROM = 10  # a factor with more columns than this borrows strength across its levels
_LEAST_ROWS_FOR_CURVES = 20
_SHAPING_ROWS = 4000
BANDWIDTH = 1.3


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

    def to_data_scale(self) -> Array:
        """The matrix that turns coefficients of `rows` into those of the data's own columns."""
        return (np.eye(len(self.columns)) + self.blend) / self.scale[:, None]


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
        rows = self.loadings @ radial.matern(self.centres, points, self.bandwidth)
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

    def to_data_scale(self) -> Array:
        matrix = np.eye(len(self))
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if isinstance(block, LinearBlock):
                matrix[rows, rows] = block.to_data_scale()
                matrix[0, rows] = -block.mean @ matrix[rows, rows]
        return matrix


def build_features(training: Training, *, flexible: bool, curves: bool = True) -> Features:
    """Without `flexible`, nothing is penalised. Without it or `curves`, smooths are straight."""
    rows = training.census.ordinary
    # Rows without cases say little about a slope, however many there are.
    informative = rows * (min(training.pilot.y.mean(), 1) if training.family.discrete else 1)
    crowded = bool(flexible and 4 * training.usable.sum() > informative)
    blocks: list[LinearBlock | CurveBlock] = []
    for number, term in enumerate(training.terms):
        if training.usable[list(term.columns)].any():
            blocks.append(_linear_block(training, number, term, flexible, crowded))
        if not (flexible and curves) or term.kind != "smooth":
            continue
        if rows < _LEAST_ROWS_FOR_CURVES:
            training.warn(
                f"With only {rows} usable rows, {term.name} is fitted as a straight line."
            )
        elif curve := _curve_block(training, number, term):
            blocks.append(curve)
    return Features(tuple(blocks))


def _linear_block(
    training: Training, number: int, term: Term, flexible: bool, crowded: bool
) -> LinearBlock:
    kept = [i for i, column in enumerate(term.columns) if training.usable[column]]
    columns = np.array(term.columns)[kept]
    prefix = f"{term.name}:" if term.kind == "smooth" else ""
    labels = tuple(prefix + term.labels[i] for i in kept)
    scale, blend, count = training.x_sd[columns], 0.0, len(columns)
    if term.kind == "factor":
        # Under a ridge penalty this makes all levels exchangeable, the reference level too.
        scale, blend = np.ones(count), (np.sqrt(count + 1) - 1) / count
    penalised = crowded or (flexible and (count > _POOLED_FROM or term.kind == "smooth"))
    return LinearBlock(number, labels, columns, training.x_mean[columns], scale, blend, penalised)


def _curve_block(training: Training, number: int, term: Term) -> CurveBlock | None:
    columns = np.array([column for column in term.columns if training.x_sd[column] > 0], dtype=int)
    if len(columns) == 0:
        return None
    mean, scale = training.x_mean[columns], training.x_sd[columns]
    points = (training.pilot.x[:, columns] - mean) / scale
    count = term.k or (12 if len(columns) == 1 else 25)
    centres = radial.choose_centres(points, count, training.seed)
    # More centres are a request for finer detail, which a wide kernel would smooth away.
    bandwidth = BANDWIDTH * np.sqrt(len(columns)) * min(1, (25 / count) ** (1 / len(columns)))
    values, vectors = np.linalg.eigh(radial.matern(centres, centres, bandwidth))
    stable = values > 1e-10 * values[-1]
    whitening = (vectors[:, stable] / np.sqrt(values[stable])).T

    if len(points) > _SHAPING_ROWS:
        ranks = np.linspace(0, len(points) - 1, _SHAPING_ROWS).astype(int)
        points = points[np.lexsort(np.round(points, 8).T[::-1])[ranks]]
    functions = whitening @ radial.matern(centres, points, bandwidth)
    lines = np.vstack([np.ones(len(points)), points.T])
    line = np.linalg.lstsq(lines.T, functions.T, rcond=1e-7)[0].T
    bends = functions - line @ lines
    values, vectors = np.linalg.eigh(bends @ bends.T / len(points))
    order = np.flatnonzero(values > 1e-11)[::-1]
    if len(centres) < min(count, 5):
        shape = "a straight line" if len(order) == 0 else "one effect for each value"
        training.warn(f"{term.name} has only {len(centres)} distinct values, so it fits {shape}.")
    if len(order) == 0:
        return None
    rotation = vectors[:, order].T / np.sqrt(values.sum())
    rotation *= np.sign((rotation @ bends) ** 3 @ np.exp(points[:, 0].clip(-3, 3)))[:, None]
    labels = tuple(f"{term.name}.{i + 1}" for i in range(len(order)))
    loadings = rotation @ whitening
    return CurveBlock(
        number, labels, columns, mean, scale, centres, float(bandwidth), loadings, rotation @ line
    )
