"""The objective that `_prior/model.py` states, as one function of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from cfmodel._base.units import Array
from cfmodel._fitting.coefficient_prior import LogDensity, Penalty
from cfmodel._fitting.likelihood import LikelihoodSums
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.matrix import Bordered
from cfmodel._tuning import prior as tuning


class RowPass(Protocol):
    """`likelihood_sums`, over some rows."""

    def __call__(
        self, coefficients: Array, error: Laplace | None, curved: bool = True
    ) -> LikelihoodSums: ...


def objective(
    rows: RowPass, penalty: Penalty, coefficients: Array, error: Laplace | None
) -> Iterate:
    """`error` is that of m's coefficients nearby, so that one pass gives value and gradient.

    The gradient is exact if it is the point's own `centre_error`. With None, m is not integrated
    out, and the value lacks the REML term.
    """
    return Iterate(penalty, coefficients, error, rows(coefficients, error))


@dataclass(frozen=True)
class Iterate:
    penalty: Penalty
    coefficients: Array
    assumed_error: Laplace | None
    sums: LikelihoodSums

    @cached_property
    def value(self) -> float:
        distance = self.coefficients - self.penalty.mean
        value = self.sums.loglik + self._weak.value - 0.5 * distance @ self._penalty_gradient
        return float(value - (0.5 * self.centre_error.log_precision if self.assumed_error else 0))

    @property
    def gradient(self) -> Array:
        return (
            self.sums.gradient + self._weak.gradient - self._penalty_gradient + self.reml_gradient
        )

    @cached_property
    def reml_gradient(self) -> Array:
        """The REML term's gradient, rescaled from the assumed error to the point's own."""
        if not self.sums.leverage > 0:
            return self.sums.reml_gradient
        edf = self.penalty.centre.edf(self.centre_error)
        return self.sums.reml_gradient * (edf / self.sums.leverage)

    @cached_property
    def mode_gradient(self) -> Array:
        """The gradient, but that Laplace's method wants m at its mode without the REML term."""
        slope, centre = self.gradient, self.penalty.model.parts.centre
        slope[centre] -= self.reml_gradient[centre]
        return slope

    @cached_property
    def profile_gradient(self) -> Array:
        """With m profiled out: the shape moves its mode, and through that the REML term."""
        profile_gradient, parts = self.mode_gradient.copy(), self.penalty.model.parts
        moved = self.reml_gradient[parts.centre] @ self.profile[1]
        profile_gradient[parts.spread.start : parts.tails.stop] += moved
        return profile_gradient

    @property
    def is_finite(self) -> bool:
        sums = self.sums
        blocks = sums.loglik, sums.mixed, sums.shape, sums.information.dense
        return all(np.isfinite(block).all() for block in blocks)

    @cached_property
    def centre_error(self) -> Laplace:
        """Given the shape."""
        return self.penalty.centre.error(self.sums.information)

    @cached_property
    def to_mean(self) -> Array:
        """From the coefficients' mode to their mean, which differ for a group with few cases."""
        step = np.zeros(len(self.coefficients))
        if np.any(self.sums.bias_gradient):
            step[self.penalty.model.parts.centre] = self.centre_error.solve(self.sums.bias_gradient)
        return step

    @cached_property
    def shape_error(self) -> Laplace:
        """Given m."""
        return self.penalty.shape.error(self.shape_information)

    @cached_property
    def shape_curvature(self) -> Array:
        """Of the likelihood and h."""
        return self.sums.shape + self._weak.curvature

    @cached_property
    def shape_information(self) -> Bordered:
        """A positive definite stand-in for it, with the levels too."""
        if not (whole := self.sums.with_levels):
            return Bordered.of(positive(self.shape_curvature))
        excess = self.shape_curvature - whole.dense  # the larger of the two, in each direction
        return replace(whole, dense=whole.dense + (excess + positive(excess)) / 2)

    @property
    def profile_curvature(self) -> Array:
        """The shape's, but for S, when m and the levels follow it."""
        own = self.shape_curvature
        if self.sums.with_levels:
            information = self.shape_information
            own = information.dense + information.cross.T @ self.shape_error.coupling
        return own + self.sums.mixed.T @ self.profile[1]

    @cached_property
    def profile(self) -> tuple[Laplace, Array]:
        """The inverse of m's curvature, and how m's mode moves with the shape.

        Where the curvature is too flat to trust, the information stands in and m stays still.
        """
        sums, ridges = self.sums, self.penalty.centre
        if sums.centre.levels is None:
            margin = sums.centre.dense - tuning.LEAST_CURVATURE * sums.information.dense
            try:
                np.linalg.cholesky(margin + np.diag((1 - tuning.LEAST_CURVATURE) * ridges.diagonal))
            except np.linalg.LinAlgError:
                return self.centre_error, 0 * sums.mixed
        inverse = ridges.error(sums.centre)
        return inverse, -inverse.solve(sums.mixed)

    def targets(self) -> tuple[Array, Array]:
        """For m and for the shape, the linear term of a quadratic model of the likelihood."""
        parts, slope = self.penalty.model.parts, self.mode_gradient + self._penalty_gradient
        distance = self.coefficients - self.penalty.mean
        centre = self.sums.information @ distance[parts.centre] + self.sums.bias_gradient
        shape = self.shape_information @ distance[parts.shape]
        return slope[parts.centre] + centre, slope[parts.shape] + shape

    @cached_property
    def retuned(self) -> Iterate:
        """Under the variances that this quadratic model would choose."""
        penalty, (for_centre, for_shape) = self.penalty, self.targets()
        centre = penalty.centre.tuned(self.sums.information, for_centre)
        near = (self.coefficients - penalty.mean)[penalty.model.parts.shape]
        shape = penalty.shape.tuned(self.shape_information, for_shape, near=near)
        point = replace(self, penalty=replace(penalty, centre=centre, shape=shape))
        for name in ("_weak", "shape_curvature", "shape_information"):  # free of S
            vars(point)[name] = getattr(self, name)
        return point

    @cached_property
    def _weak(self) -> LogDensity:
        return self.penalty.log_h(self.coefficients)

    @cached_property
    def _penalty_gradient(self) -> Array:
        return self.penalty.gradient(self.coefficients)


def positive(matrix: Array) -> Array:
    """With the signs of its negative eigenvalues changed."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= 0 else (vectors * np.abs(values)) @ vectors.T
