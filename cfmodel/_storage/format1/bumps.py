"""The anchored method's correction: smooth bumps in the prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior

# Where the prior's share of the variance is below this range its shape is hidden, and bumps would
# fit only the errors in the stated noise.
_FADE = (0.2, 0.4)


@dataclass(frozen=True)
class Bumps:
    width: float
    centres: Array
    mirrored: bool  # each bump has a twin across the prior's centre, which keeps signs
    columns: Array  # covariates that multiply the bumps
    mean: Array
    sd: Array


class BumpBasis:
    """A bump of width l at c in the standardised prior adds l/√S · exp(-(√ρ u - c)² / 2S) to the
    log marginal, where ρ is the prior's share of u's variance and S = l² + 1 - ρ. The functions
    are zero for units that are not `served`."""

    def __init__(
        self, bumps: Bumps, family: Family, units: Units, prior: Prior, served: Array
    ) -> None:
        # The mean of the components' sds, without the slab: rare wide ones would own a variance.
        weights, location = np.exp(prior.log_weight), prior.location
        spread = (weights[:-1] * np.sqrt(prior.spread[:-1])).sum(axis=0) ** 2
        if location.ndim == 2:
            centre = (weights * location).sum(axis=0)
            spread += (weights[:-1] * np.square(location[:-1] - centre)).sum(axis=0)
            location = centre
        self.coordinate, share = _standardiser(family, units, location, spread)
        self.inverse_width = 1 / np.sqrt(bumps.width**2 + 1 - share)
        self.stretch = np.sqrt(share) * self.inverse_width
        fade = np.clip((share - _FADE[0]) / (_FADE[1] - _FADE[0]), 0, 1)
        self.height, self.bumps = served * fade * bumps.width * self.inverse_width, bumps
        self.covariates = np.clip((units.x[:, bumps.columns] - bumps.mean) / bumps.sd, -2, 2).T

    def _shapes(self, u: Array) -> tuple[Array, Array]:
        centres = self.bumps.centres
        if self.bumps.mirrored:
            centres = np.r_[centres, -centres]
        distance = self.stretch * u - centres[:, None] * self.inverse_width
        exponent = -0.5 * distance * distance
        height = np.exp(exponent if np.iscomplexobj(u) else np.maximum(exponent, -300))
        height *= self.height
        return distance, height

    def _expand(self, rows: Array) -> Array:
        if self.bumps.mirrored:
            rows = rows[: len(rows) // 2] + rows[len(rows) // 2 :]
        if len(self.covariates) == 0:
            return rows
        return np.vstack([rows, *(rows * covariate for covariate in self.covariates)])

    def values(self, y: Array) -> Array:
        return self._expand(self._shapes(self.coordinate(y)[0])[1])

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        u, slope, bend = self.coordinate(y)
        distance, height = self._shapes(u)
        falling = distance * height
        second = (distance * falling - height) * (self.stretch * slope) ** 2
        if np.ndim(bend):
            second -= falling * (self.stretch * bend)
        falling *= -self.stretch * slope
        return self._expand(falling), self._expand(second)


@dataclass(frozen=True)
class Correction:
    bumps: Bumps
    coefficients: Array
    cov: Array


def _standardiser(
    family: Family, units: Units, location: Array, spread: Array
) -> tuple[Callable[[Array], tuple[Array, Array | float, Array | float]], Array]:
    """A coordinate u(y), with u' and u'', that is near N(0, 1); and the prior's share of that 1."""
    if family.name == "gaussian":
        total = spread + units.noise
        slope = 1 / np.sqrt(total)
        return lambda y: ((y - location) * slope, slope, 0.0), spread / total
    if family.name == "gamma":
        total = spread + _trigamma(units.noise / 2)
        sd = np.sqrt(total)
        return (
            lambda y: ((np.log(y) - location) / sd, 1 / (sd * y), -1 / (sd * y**2)),
            spread / total,
        )
    expected, sd = units.noise * np.exp(location), np.sqrt(spread)

    def stabilised(y: Array) -> Array:
        # Anscombe's transform for the negative binomial, with an offset that reaches y = -1.
        return 2 / sd * np.arcsinh(sd * np.sqrt(y + 1))

    centre = stabilised(expected)
    share = spread * expected / (1 + spread * expected)
    return lambda y: (stabilised(y) - centre, np.nan, np.nan), share


def _trigamma(x: Array) -> Array:
    """The approximation that the bumps were fitted with."""
    r = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + r * (1 + r * (1 / 2 + r * (1 / 6 - r * r / 30)))
