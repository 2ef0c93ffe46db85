"""A model matrix with a dense part for features, and a sparse part for the levels of groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.units import Array


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix over a `ModelMatrix`'s coefficients."""

    dense: Array  # (features, features)
    cross: Array  # (levels, features)
    levels: Any = None  # sparse, (levels, levels); None if there are none

    @classmethod
    def of(cls, dense: Array) -> Bordered:
        return cls(dense, np.zeros((0, len(dense))))

    def __add__(self, other: Bordered) -> Bordered:
        levels = None if self.levels is None else self.levels + other.levels
        return Bordered(self.dense + other.dense, self.cross + other.cross, levels)

    def __mul__(self, factor: float) -> Bordered:
        levels = None if self.levels is None else self.levels * factor
        return Bordered(self.dense * factor, self.cross * factor, levels)

    def __matmul__(self, vector: Array) -> Array:
        if self.levels is None:
            return self.dense @ vector
        dense, levels = np.split(vector, [len(self.dense)])
        upper = self.dense @ dense + levels @ self.cross
        return np.concatenate([upper, self.cross @ dense + self.levels @ levels])

    def plus(self, diagonal: Array, levels: Any = None) -> Bordered:
        """With more on the dense part's diagonal, and in the levels' block."""
        levels = self.levels if levels is None else self.levels + levels
        return Bordered(self.dense + np.diag(diagonal), self.cross, levels)


@dataclass(frozen=True)
class ModelMatrix:
    """Coefficients of the features come first, and those of the levels follow."""

    dense: Array  # (features, n)
    levels: Any = None  # sparse, (n, levels); None if there are none

    def predict(self, coefficients: Array) -> Array:
        """From (coefficients,) to (n,), or from (coefficients, k) to (k, n)."""
        count = len(self.dense)
        values = coefficients[:count].T @ self.dense
        return values if self.levels is None else values + (self.levels @ coefficients[count:]).T

    def sums(self, values: Array) -> Array:
        """From (n,) to (coefficients,), or from (k, n) to (coefficients, k)."""
        dense = self.dense @ values.T
        return dense if self.levels is None else np.concatenate([dense, self.levels.T @ values.T])

    def scaled(self, factors: Array) -> ModelMatrix:
        """With each unit's row multiplied."""
        if self.levels is None:
            return ModelMatrix(self.dense * factors)
        levels = self.levels.copy()
        levels.data *= np.repeat(factors, np.diff(levels.indptr))
        return ModelMatrix(self.dense * factors, levels)

    def gram(self) -> Bordered:
        dense = self.dense @ self.dense.T
        if self.levels is None:
            return Bordered.of(dense)
        turned = self.levels.T.tocsr()
        return Bordered(dense, turned @ self.dense.T, turned @ self.levels)
