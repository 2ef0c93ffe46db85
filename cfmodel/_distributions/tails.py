"""Normal, gamma and beta distributions on either side of a point: their mass, and its moments.

Each density f, of mean μ, solves (q f)' = (μ - θ) f for a quadratic q (Pearson): the variance for a
normal, θ / rate for a gamma, and θ (1 - θ) / (a + b) for a beta. So E[θ - μ; θ > c] = q(c) f(c),
and integrating by parts gives the second moment.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.mixture import (
    BetaMixture,
    GammaMixture,
    Mixture,
    NormalMixture,
    beta_shapes,
    gamma_tails,
)
from cfmodel._numerics.beta_binomial import quick_beta_cdf
from cfmodel._numerics.normal_scores import FINE, score
from cfmodel._numerics.special import log_gamma_remainder

_FAR = 1e-200  # a tail this small is 30 sds out, and exponential to within 0.5%
_CENTRAL = 2.5  # sds, within which a series gives a beta's tails to five digits
_NEAR = 1e-4  # in sds from the mean, within which Barndorff-Nielsen's correction loses its digits


class Tails(ABC):
    """Distributions with these moments, of any shape (..., n), each beside one of the n points.

    A `side` is 1 for the values above the point, and -1 for those below.
    """

    def __init__(self, means: Array, variances: Array, point: Array) -> None:
        self.means, self.variances = np.broadcast_arrays(means, variances)
        self.point, self._gap = point, point - self.means

    @abstractmethod
    def _outer_mass(self) -> Array:
        """On the side that does not hold the mean."""

    @abstractmethod
    def _half_deviance(self) -> Array:
        """log q f at the mean, less that at the point."""

    @abstractmethod
    def _q(self, at: Array) -> Array: ...

    @abstractmethod
    def _q_derivatives(self) -> tuple[Array | float, Array | float]:
        """q'(μ) and q'' / 2."""

    @abstractmethod
    def _stirling_remainder(self) -> Array | float:
        """By how much the log density at the mean is below a normal's of variance q(μ)."""

    @abstractmethod
    def _limit_of_correction(self) -> Array | float:
        """What `scores` adds at the mean."""

    @cached_property
    def _outer(self) -> Array:
        return self._outer_mass()

    def masses(self, weights: Array) -> tuple[Array, Array]:
        """Below and above the point, summed with `weights` down the first axis."""
        outer = weights * self._outer
        inner, upper = weights - outer, self._gap > 0
        return np.where(upper, inner, outer).sum(axis=0), np.where(upper, outer, inner).sum(axis=0)

    def log_mass(self, side: int) -> Array:
        outer, inner = self._log_masses
        return np.where((self._gap > 0) == (side > 0), outer, inner)

    def moments(self, side: int) -> tuple[Array, Array]:
        """The mean and variance, given that side."""
        shift = side * np.exp(self._log_flux - self.log_mass(side))
        slope, curvature = self._q_derivatives()
        square = (self._q(self.means) + (self._gap + slope) * shift) / (1 - curvature)
        mean, variance = self.means + shift, square - shift * shift
        if (far := (self._outer < _FAR) & (side * self._gap > 0)).any():
            mean = np.where(far, self.point + side * self._far_excess, mean)
            variance = np.where(far, np.square(self._far_excess), variance)
        return mean, np.maximum(variance, 0)

    def scores(self) -> Array:
        """A z with Φ(z) near the mass below the point, in a tenth of the time of `log_mass`.

        It is Barndorff-Nielsen's r*. Each tail's relative error is about 1 / (12 · least shape).
        """
        u = self._gap / np.sqrt(self._q(self.means))
        root = np.copysign(np.sqrt(2 * self._half_deviance()), u)
        with np.errstate(divide="ignore", invalid="ignore"):
            correction = np.log(u / root) / root
        if (near := np.abs(u) < _NEAR).any():
            correction = np.where(near, self._limit_of_correction(), correction)
        return root + correction

    @cached_property
    def _log_flux(self) -> Array:
        """log q f at the point."""
        peak = 0.5 * np.log(self._q(self.means) / (2 * np.pi)) - self._stirling_remainder()
        return peak - self._half_deviance()

    @cached_property
    def _far_excess(self) -> Array:
        """How far a value in a far tail lies beyond the point, on average."""
        distance, q = np.abs(self._gap), self._q(self.point)
        return 2 * q / (distance + np.sqrt(distance**2 + 8 * q))

    @cached_property
    def _log_masses(self) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            outer = np.log(self._outer)
            if (far := self._outer < _FAR).any():  # by Mills's ratio, which does not underflow
                mills = self._log_flux - np.log(np.abs(self._gap) + self._far_excess)
                outer = np.where(far & np.isfinite(mills), mills, outer)
        return outer, np.log1p(-np.minimum(self._outer, 1 - 1e-16))


class NormalTails(Tails):
    def scores(self) -> Array:
        return self._gap / np.sqrt(self.variances)

    def _outer_mass(self) -> Array:
        return special.ndtr(-np.abs(self.scores()))

    def _half_deviance(self) -> Array:
        return 0.5 * np.square(self._gap) / self.variances

    def _q(self, at: Array) -> Array:
        return self.variances

    def _q_derivatives(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _stirling_remainder(self) -> float:
        return 0.0

    def _limit_of_correction(self) -> float:
        return 0.0


class GammaTails(Tails):
    @cached_property
    def _scales(self) -> Array:
        return self.variances / self.means

    @cached_property
    def _shapes(self) -> Array:
        return self.means / self._scales

    def _outer_mass(self) -> Array:
        ratios, upper = np.maximum(self.point, 0) / self.means, self._gap > 0
        flat = gamma_tails([self._shapes.ravel()], [ratios.ravel()], upper.ravel())
        return flat.reshape(upper.shape)

    def _half_deviance(self) -> Array:
        return self._shapes * _less_its_log(self.point / self.means)

    def _q(self, at: Array) -> Array:
        return at * self._scales

    def _q_derivatives(self) -> tuple[Array, float]:
        return self._scales, 0.0

    def _stirling_remainder(self) -> Array:
        return log_gamma_remainder(self._shapes)

    def _limit_of_correction(self) -> Array:
        return 1 / (3 * np.sqrt(self._shapes))


class BetaTails(Tails):
    @cached_property
    def _shapes(self) -> tuple[Array, Array]:
        return beta_shapes(self.means, self.variances)

    @cached_property
    def _size(self) -> Array:
        return np.add(*self._shapes)

    def _outer_mass(self) -> Array:
        (a, b), upper, logit = self._shapes, self._gap > 0, special.logit(np.clip(self.point, 0, 1))
        with np.errstate(divide="ignore", invalid="ignore"):  # a point outside the range
            root = np.sqrt(2 * self._half_deviance())
        # SciPy is slowest near the middle of a narrow beta, where the series has all it needs.
        central = (np.minimum(a, b) >= FINE.least_shape) & (root < _CENTRAL)
        a, b = np.where(upper, b, a), np.where(upper, a, b)
        out, others = np.empty(a.shape), ~central
        out[others] = quick_beta_cdf(a[others], b[others], np.where(upper, -logit, logit)[others])
        a, b, size, root = a[central], b[central], self._size[central], -root[central]
        d, e, short = (
            v.astype(np.float32) for v in ((b - a) / np.sqrt(a * b * size), 1 / size, root)
        )
        out[central] = special.ndtr(score(root, short, FINE.coefficients(d, e)))
        return out

    def _half_deviance(self) -> Array:
        (a, b), point, means = self._shapes, self.point, self.means
        return a * _less_its_log(point / means) + b * _less_its_log((1 - point) / (1 - means))

    def _q(self, at: Array) -> Array:
        return at * (1 - at) / self._size

    def _q_derivatives(self) -> tuple[Array, Array]:
        return (1 - 2 * self.means) / self._size, -1 / self._size

    def _stirling_remainder(self) -> Array:
        a, b = self._shapes
        return log_gamma_remainder(a) + log_gamma_remainder(b) - log_gamma_remainder(self._size)

    def _limit_of_correction(self) -> Array:
        a, b = self._shapes
        return (b - a) / (3 * np.sqrt(a * b * self._size))


def _less_its_log(ratio: Array) -> Array:
    """ratio - 1 - log ratio, which rounding could leave just below zero."""
    return np.abs(ratio - 1 - np.log(ratio))


TAILS: dict[type[Mixture], type[Tails]] = {
    NormalMixture: NormalTails,
    GammaMixture: GammaTails,
    BetaMixture: BetaTails,
}
