"""Laplace's approximation: the normal error of some coefficients, given their precision."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._numerics.sparse_cholesky import CholeskyFactor, SymbolicFactor
from cfmodel._numerics.special import invert_symmetric, quadratic_forms
from cfmodel._regression.matrix import Bordered, ModelMatrix


class Factoriser:
    """Factors sparse matrices, and works out an ordering only when their pattern grows."""

    def __init__(self) -> None:
        self._analysis: SymbolicFactor | None = None

    def __call__(self, matrix: Any) -> CholeskyFactor:
        known = self._analysis
        if known is None or not _same_pattern(known.pattern, matrix):
            known = self._analysis = SymbolicFactor(matrix)
        return known.factor(matrix)


def _same_pattern(left: Any, right: Any) -> bool:
    return np.array_equal(left.indptr, right.indptr) and np.array_equal(left.indices, right.indices)


def canonical_csr(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


@dataclass(frozen=True)
class Laplace:
    """The features' error is N(0, cov). The levels' is `coupling` times that, plus their own."""

    cov: Array
    coupling: Array  # (levels, features)
    # The precision of the levels' own error, in compressed sparse rows.
    values: Array = field(default_factory=lambda: np.zeros(0))
    indices: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    starts: Array = field(default_factory=lambda: np.zeros(1, dtype=int))

    @classmethod
    def of(cls, precision: Bordered, factorise: Factoriser) -> Laplace:
        if precision.levels is None:
            return cls(invert_symmetric(precision.dense), precision.cross)
        levels = canonical_csr(precision.levels)
        factor = factorise(levels)
        coupling = -factor.solve(precision.cross)
        cov = invert_symmetric(precision.dense + precision.cross.T @ coupling)
        normal = cls(cov, coupling, levels.data, levels.indices, levels.indptr)
        vars(normal)["factor"] = factor
        return normal

    @property
    def has_levels(self) -> bool:
        return len(self.coupling) > 0

    @cached_property
    def factor(self) -> CholeskyFactor:
        shape = (len(self.coupling),) * 2
        return Factoriser()(sparse.csr_array((self.values, self.indices, self.starts), shape))

    @property
    def log_precision(self) -> float:
        """The log of the precision's determinant."""
        own = self.factor.logdet if self.has_levels else 0.0
        return float(own - np.linalg.slogdet(self.cov)[1])

    def solve(self, right: Array) -> Array:
        """The whole covariance times a vector or a matrix."""
        if not self.has_levels:
            return self.cov @ right
        dense, levels = np.split(right, [len(self.cov)])
        dense = self.cov @ (dense + self.coupling.T @ levels)
        return np.concatenate([dense, self.coupling @ dense + self.factor.solve(levels)])

    def reduced(self, design: ModelMatrix) -> Array:
        """How each row moves with the features' error, the levels' part of it included."""
        if design.levels is None:
            return design.dense
        return design.dense + (design.levels @ self.coupling).T

    def variances(self, design: ModelMatrix) -> Array:
        """Of each row's predictor."""
        return np.add(*self.variance_parts(design))

    def variance_parts(self, design: ModelMatrix) -> tuple[Array, Array | float]:
        """The part that comes with the features' error, and the levels' own."""
        own = 0.0 if design.levels is None else self.factor.variances(design.levels)
        return quadratic_forms(self.cov, self.reduced(design)), own

    def level_variances(self) -> Array:
        return self.factor.inverse.diagonal() + quadratic_forms(self.cov, self.coupling.T)

    def trace(self, matrix: Any) -> float:
        """Of the levels' covariance times a sparse matrix within their precision's pattern."""
        shared = (self.coupling.T @ (matrix @ self.coupling) * self.cov).sum()
        return float(self.factor.inverse.multiply(matrix).sum() + shared)

    def among(self, places: Array) -> Array:
        """The covariance of a few coefficients."""
        if places.max(initial=0) < len(self.cov):
            return self.cov[np.ix_(places, places)]
        chosen = np.zeros((len(self.cov) + len(self.coupling), len(places)))
        chosen[places, np.arange(len(places))] = 1
        return self.solve(chosen)[places]
