"""Tweedie's formula in each family: from a posterior's moments to the marginal's score, and back.

For a count the score is Robbins's log f(y + 1) / f(y). For a variance the canonical parameter is
-1/σ² and φ = 2/df, and the score is the carrier-adjusted one of Theorem 2, -E[1/σ² | y] / φ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments


class Basis(Protocol):
    """Functions of y that add to the log marginal; values have shape (functions, n)."""

    def values(self, y: Array) -> Array: ...

    def derivatives(self, y: Array) -> tuple[Array, Array]: ...


class Tweedie(ABC):
    @abstractmethod
    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        """The score, and its slope in y, that give these posterior moments."""

    @abstractmethod
    def canonical(self, value: Array) -> Array:
        """From the reported scale to the canonical parameter, which the MGF describes."""

    @abstractmethod
    def log_mgf(self, mixture: Mixture, t: complex | Array) -> Array: ...

    # Only a family that lists "paper" among its methods needs the rest.

    def moved(self, units: Units, moments: Moments, score: Array, slope: Array) -> Moments:
        """The moments after these additions to the score and its slope (Tweedie, Robbins)."""
        raise NotImplementedError

    def canonical_sd(self, moments: Moments) -> Array:
        raise NotImplementedError

    def dispersion(self, units: Units) -> Array:
        """φ of Theorem 2: the MGF at t integrates the score from y to y + φt."""
        raise NotImplementedError

    def axis(self, y: Array) -> tuple[Array, Array | float, Array | float]:
        """The coordinate u(y) in which the paper's basis is polynomial, with u' and u''."""
        return y, 1.0, 0.0

    def score_basis(self, basis: Basis, y: Array) -> tuple[Array, Array]:
        """What each basis function adds to the score and to its slope."""
        return basis.derivatives(y)

    def published_matching(self, units: Units, basis: Basis, a: int) -> tuple[Array, Array, Array]:
        """Z, W and each unit's weight in the paper's objective, which starts from `flat`."""
        raise NotImplementedError


class GaussianTweedie(Tweedie):
    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        noise = units.noise
        return (moments.mean - units.y) / noise, (moments.variance / noise - 1) / noise

    def moved(self, units: Units, moments: Moments, score: Array, slope: Array) -> Moments:
        noise = units.noise
        return Moments(moments.mean + noise * score, moments.variance + noise * (noise * slope))

    def canonical(self, value: Array) -> Array:
        return value

    def canonical_sd(self, moments: Moments) -> Array:
        return np.sqrt(moments.variance)

    def log_mgf(self, mixture: Any, t: complex | Array) -> Array:
        return mixture.log_mgf(t)

    def dispersion(self, units: Units) -> Array:
        return units.noise

    def published_matching(self, units: Units, basis: Basis, a: int) -> tuple[Array, Array, Array]:
        first, second = basis.derivatives(units.y)
        return first, second, units.noise ** (2 - a)


class PoissonTweedie(Tweedie):
    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        mean, variance = moments
        slope = np.log1p(variance / mean**2) - np.log1p(1 / (units.y + 1))
        return np.log(mean * units.noise / (units.y + 1)), slope

    def moved(self, units: Units, moments: Moments, score: Array, slope: Array) -> Moments:
        mean = moments.mean * np.exp(np.clip(score, -100, 100))
        log_second = np.log1p(moments.variance / moments.mean**2) + np.minimum(slope, 100)
        return Moments(mean, mean**2 * np.expm1(log_second))

    def canonical(self, value: Array) -> Array:
        return np.log(value)

    def canonical_sd(self, moments: Moments) -> Array:
        return np.sqrt(special.polygamma(1, moments.mean**2 / moments.variance))

    def log_mgf(self, mixture: Any, t: complex | Array) -> Array:
        return mixture.log_power_moment(t)

    def dispersion(self, units: Units) -> Array:
        return np.ones(len(units))

    def score_basis(self, basis: Basis, y: Array) -> tuple[Array, Array]:
        here, above, beyond = (basis.values(y + step) for step in range(3))
        return above - here, (beyond - above) - (above - here)

    def published_matching(self, units: Units, basis: Basis, a: int) -> tuple[Array, Array, Array]:
        """The discrete Hyvärinen score of section 3.2, with its boundary terms at 0 and 1."""
        y = units.y
        at = {step: basis.values(y + step) for step in range(-2, 3)}
        z = 0.5 * (y >= 1) * (at[1] - at[-1])
        w = 0.25 * ((at[2] - at[0]) - (y >= 2) * (at[0] - at[-2]))
        return z, w, np.ones(len(y))


class GammaTweedie(Tweedie):
    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        half = units.noise / 2
        return -half * moments.mean, half**2 * moments.variance

    def moved(self, units: Units, moments: Moments, score: Array, slope: Array) -> Moments:
        half = units.noise / 2
        return Moments(moments.mean - score / half, moments.variance + slope / half**2)

    def canonical(self, value: Array) -> Array:
        return -1 / value

    def canonical_sd(self, moments: Moments) -> Array:
        return np.sqrt(moments.variance)

    def log_mgf(self, mixture: Any, t: complex | Array) -> Array:
        return mixture.log_laplace(t)

    def dispersion(self, units: Units) -> Array:
        return 2 / units.noise

    def axis(self, y: Array) -> tuple[Array, Array | float, Array | float]:
        return np.log(y), 1 / y, -1 / y**2

    def published_matching(self, units: Units, basis: Basis, a: int) -> tuple[Array, Array, Array]:
        """Hyvärinen's loss with the weight y², which removes the boundary term at zero."""
        y, half = units.y, units.noise / 2
        first, second = basis.derivatives(y)
        first = first * y
        return first / np.sqrt(half), (second * y**2 + first) / half, np.ones(len(y))


class BinomialTweedie(Tweedie):
    """Robbins's ratio does not exist at y = trials, so the score is that for one more trial.

    That gives the posterior mean exactly. Its slope is the ratio for two more trials.
    """

    def score(self, units: Units, moments: Moments) -> tuple[Array, Array]:
        (p, variance), y, failures = moments, units.y, units.noise - units.y
        q = 1 - p
        curvature = np.log1p(variance / p**2) + np.log1p(variance / q**2)
        curvature -= 2 * np.log1p(-variance / (p * q))
        carrier = np.log1p(1 / (y + 1)) + np.log1p(1 / (failures + 1))
        return np.log(p * (failures + 1) / (q * (y + 1))), curvature - carrier

    def canonical(self, value: Array) -> Array:
        return special.logit(value)

    def log_mgf(self, mixture: Any, t: complex | Array) -> Array:
        return mixture.log_odds_moment(t)


_BY_FAMILY = {
    "gaussian": GaussianTweedie(),
    "poisson": PoissonTweedie(),
    "gamma": GammaTweedie(),
    "binomial": BinomialTweedie(),
}


def tweedie(family: Family) -> Tweedie:
    """For a family that `has_score`."""
    return _BY_FAMILY[family.name]
