"""The error in the prior's coefficients, from which marginal and joint answers both come."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.shared import Interval
from cfmodel._base.units import Array
from cfmodel._regression.laplace import Laplace


@dataclass(frozen=True)
class Nodes:
    """Weighted moves of t's and η's intercepts. Only fits saved in format 3 have several."""

    steps: Array  # in log τ², as multiples of the log of the ratio of neighbouring cₖ
    odds: Array
    weights: Array

    @classmethod
    def single(cls) -> Nodes:
        return cls(np.zeros(1, dtype=int), np.zeros(1), np.ones(1))

    def __len__(self) -> int:
        return len(self.steps)


@dataclass(frozen=True)
class PriorError:
    """By Laplace's method."""

    centre: Laplace  # of m's coefficients, given the shape
    shape: Laplace  # given m
    # The shape's error with m free to follow it, as multiples of independent standard normals:
    shape_root: Array  # in the shape's coefficients, but for its levels
    follow: Array  # and in m's
    nodes: Nodes = field(default_factory=Nodes.single)

    @cached_property
    def centre_root(self) -> Array:
        return symmetric_root(self.centre.cov)

    @property
    def size(self) -> int:
        """The number of the groups' effects: first those on m, and then those on the shape."""
        return len(self.centre.coupling) + len(self.shape.coupling)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Of the effects' own errors."""
        return np.vstack([normal.factor.draw(count, rng) for normal, _ in self._with_levels])

    def variances(self, combinations: Any) -> Array:
        each = [
            normal.factor.variances(combinations[:, part]) for normal, part in self._with_levels
        ]
        return np.sum(each, axis=0)

    @property
    def _with_levels(self) -> list[tuple[Laplace, slice]]:
        count = len(self.centre.coupling)
        both = (self.centre, slice(count)), (self.shape, slice(count, None))
        return [each for each in both if each[0].has_levels]


@dataclass(frozen=True)
class VarianceComponent:
    """A variance s², whose likelihood is that of `ratio` ~ (1 - a + a s² / sd²) χ²(ν) / ν."""

    part: str  # the regression that a grouping term acts on, or "unit"
    group: int  # its place among the grouping terms
    sd: float  # in the fit
    edf: float
    ratio: float
    share: float  # a
    freedom: float  # ν

    def interval(self, alpha: float) -> Interval:
        lower, upper = self.freedom / special.chdtri(self.freedom, [alpha / 2, 1 - alpha / 2])
        # As in a profile likelihood, less scatter than noise alone gives is read as no variance.
        ratios = self.ratio, self.ratio * lower, max(self.ratio, 1 - self.share) * upper
        return Interval(
            *map(float, self.sd * np.sqrt(np.maximum(1 + (np.array(ratios) - 1) / self.share, 0)))
        )

    @property
    def p_value(self) -> float:
        statistic = self.freedom * max(self.ratio, 0) / max(1 - self.share, 1e-12)
        return float(special.chdtrc(self.freedom, statistic))

    @property
    def relative_variance(self) -> float:
        """Of the fitted variance."""
        return 2 / (self.freedom * self.share**2)


def symmetric_root(cov: Array) -> Array:
    """A square root whose columns do not depend on the sizes of the rows."""
    sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
