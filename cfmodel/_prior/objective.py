"""The objective that `model.py` states, as one function of the coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array
from cfmodel._prior import defaults
from cfmodel._prior.design import Bordered
from cfmodel._prior.normal import Normal
from cfmodel._prior.penalty import Penalty
from cfmodel._prior.totals import Totals
from cfmodel._prior.weak_prior import Weak

Rows = Callable[[Array, Normal | None], Totals]  # one pass over some rows


def objective(rows: Rows, penalty: Penalty, coefficients: Array, error: Normal | None) -> Point:
    """`error` is that of m's coefficients nearby, so that one pass gives value and gradient.

    The gradient is exact if it is the point's own `centre_error`. With None, m is not integrated
    out, and the value lacks its last term.
    """
    return Point(penalty, coefficients, error, rows(coefficients, error))


@dataclass(frozen=True)
class Point:
    penalty: Penalty
    coefficients: Array
    assumed: Normal | None
    totals: Totals

    @cached_property
    def value(self) -> float:
        distance = self.coefficients - self.penalty.mean
        value = self.totals.loglik + self._weak.value - 0.5 * distance @ self._pull
        return float(value - (0.5 * self.centre_error.log_precision if self.assumed else 0))

    @property
    def gradient(self) -> Array:
        return self.totals.gradient + self._weak.gradient - self._pull + self.restriction

    @cached_property
    def restriction(self) -> Array:
        """The last term's gradient, rescaled from the assumed error to the point's own."""
        if not self.totals.leverage > 0:
            return self.totals.restriction
        freedom = self.penalty.centre.freedom(self.centre_error)
        return self.totals.restriction * (freedom / self.totals.leverage)

    @cached_property
    def slope(self) -> Array:
        """The gradient, but that Laplace's method wants m at its mode without the last term."""
        slope, centre = self.gradient, self.penalty.model.parts.centre
        slope[centre] -= self.restriction[centre]
        return slope

    @cached_property
    def climb(self) -> Array:
        """What the fit follows. The shape moves that mode, and so the last term too."""
        climb, parts = self.slope.copy(), self.penalty.model.parts
        moved = self.restriction[parts.centre] @ self.profile[1]
        climb[parts.spread.start : parts.tails.stop] += moved
        return climb

    @property
    def is_finite(self) -> bool:
        totals = self.totals
        blocks = totals.loglik, totals.mixed, totals.shape, totals.information.dense
        return all(np.isfinite(block).all() for block in blocks)

    @cached_property
    def centre_error(self) -> Normal:
        """Given the shape."""
        return self.penalty.centre.error(self.totals.information)

    @cached_property
    def to_mean(self) -> Array:
        """From the coefficients' mode to their mean, which differ for a group with few cases."""
        step = np.zeros(len(self.coefficients))
        if np.any(self.totals.curving):
            step[self.penalty.model.parts.centre] = self.centre_error.solve(self.totals.curving)
        return step

    @cached_property
    def shape_error(self) -> Normal:
        """Given m."""
        return self.penalty.shape.error(self.shape_information)

    @cached_property
    def shape_curvature(self) -> Array:
        """Of the likelihood and h."""
        return self.totals.shape + self._weak.curvature

    @cached_property
    def shape_information(self) -> Bordered:
        """A positive definite stand-in for it, with the levels too."""
        if not (whole := self.totals.with_levels):
            return Bordered.of(positive(self.shape_curvature))
        excess = self.shape_curvature - whole.dense  # the larger of the two, in each direction
        return replace(whole, dense=whole.dense + (excess + positive(excess)) / 2)

    @property
    def profile_curvature(self) -> Array:
        """The shape's, but for S, when m and the levels follow it."""
        own = self.shape_curvature
        if self.totals.with_levels:
            information = self.shape_information
            own = information.dense + information.cross.T @ self.shape_error.coupling
        return own + self.totals.mixed.T @ self.profile[1]

    @cached_property
    def profile(self) -> tuple[Normal, Array]:
        """The inverse of m's curvature, and how m's mode moves with the shape.

        Where the curvature is too flat to trust, the information stands in and m stays still.
        """
        totals, ridges = self.totals, self.penalty.centre
        if totals.centre.levels is None:
            margin = totals.centre.dense - defaults.LEAST_CURVATURE * totals.information.dense
            try:
                np.linalg.cholesky(
                    margin + np.diag((1 - defaults.LEAST_CURVATURE) * ridges.diagonal)
                )
            except np.linalg.LinAlgError:
                return self.centre_error, 0 * totals.mixed
        inverse = ridges.error(totals.centre)
        return inverse, -inverse.solve(totals.mixed)

    def targets(self) -> tuple[Array, Array]:
        """For m and for the shape, the linear term of a quadratic model of the likelihood."""
        parts, slope = self.penalty.model.parts, self.slope + self._pull
        distance = self.coefficients - self.penalty.mean
        centre = self.totals.information @ distance[parts.centre] + self.totals.curving
        shape = self.shape_information @ distance[parts.shape]
        return slope[parts.centre] + centre, slope[parts.shape] + shape

    def retuned(self) -> Point:
        """Under the variances that this quadratic model would choose."""
        penalty, (for_centre, for_shape) = self.penalty, self.targets()
        centre = penalty.centre.tuned(self.totals.information, for_centre)
        shape = penalty.shape.tuned(self.shape_information, for_shape)
        point = replace(self, penalty=replace(penalty, centre=centre, shape=shape))
        for name in ("_weak", "shape_curvature", "shape_information"):  # free of S
            vars(point)[name] = getattr(self, name)
        return point

    @cached_property
    def _weak(self) -> Weak:
        return self.penalty.log_h(self.coefficients)

    @cached_property
    def _pull(self) -> Array:
        return self.penalty.pull(self.coefficients)


def positive(matrix: Array) -> Array:
    """With the signs of its negative eigenvalues changed."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= 0 else (vectors * np.abs(values)) @ vectors.T
