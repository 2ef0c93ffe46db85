"""y ~ N(θ, σ²) with σ² known."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.links import IDENTITY
from cfmodel._base.units import Array, Problem, Units
from cfmodel._distributions.mixture import NormalMixture
from cfmodel._families.base import (
    Derivatives,
    Family,
    LogTails,
    Moments,
    MomentsAt,
    RowChecks,
    Update,
)

_ROUNDED = 1e-28  # of the squared effects: a smaller variance is a zero that rounding has blurred


class GaussianChecks(RowChecks):
    def problems(self, units: Units) -> list[Problem]:
        cure = "A sampling variance is zero or more: correct these rows, or set them to np.nan."
        found = [Problem(units.noise < 0, "noise", "is negative", cure)]
        if units.df is not None:
            cure = (
                "Degrees of freedom are above zero, and inf for a known variance: correct these "
                "rows, or set them to np.nan."
            )
            found.append(
                Problem((units.df <= 0) & (units.noise < np.inf), "df", "is zero or less", cure)
            )
        return found

    def is_exact(self, units: Units) -> Array:
        return units.noise == 0

    def is_vague(self, units: Units) -> Array:
        return units.noise == np.inf

    def with_exact_zeros(self, units: Units, centre: Array | float, spread: float) -> Units:
        blurred = units.noise < _ROUNDED * (centre**2 + spread)
        return replace(units, noise=np.where(blurred, 0, units.noise)) if blurred.any() else units

    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        vague = self.is_vague(units)
        if not vague.any():
            return units
        noise = np.where(vague, 1e30 * scale**2, units.noise)
        return replace(units, y=np.where(vague, centre, units.y), noise=noise)

    def nearly_exact(self, units: Units, scale: float) -> Units:
        return replace(units, noise=np.full(len(units), 1e-12 * scale**2))

    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        return np.abs(units.y - centre) / np.sqrt(units.noise + spread)


class Gaussian(Family):
    name = "gaussian"
    parameter = "effect"
    noise_name = "sampling variance"
    loss_name = "squared error / variance"
    is_gaussian = True
    link = IDENTITY
    checks: RowChecks = GaussianChecks()
    mixture = NormalMixture
    methods: tuple[str, ...] = ("anchored", "paper", "linear", "deconv", "ebcf", "mle")

    def sampling_variance(self, value: Array | float, noise: Array) -> Array:
        return noise

    def working(self, units: Units) -> tuple[Array, Array]:
        return units.y, units.noise

    def derivatives(self, units: Units, location: Array, spread: Array) -> Derivatives:
        precision = 1 / (spread + units.noise)
        residual = units.y - location
        slope = residual * precision
        squared = slope * residual
        loglik = np.log(precision)
        loglik -= squared
        loglik *= 0.5
        squared -= 1
        prior_share = spread * precision
        squared *= prior_share
        squared *= 0.5
        return Derivatives(loglik, slope, squared, precision, prior_share)

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        precision = 1 / (spread + units.noise)
        residual = units.y - location
        loglik = 0.5 * (np.log(precision) - residual**2 * precision)
        prior_share, sensitivity = spread * precision, precision * units.noise
        move = prior_share * residual
        return Update(loglik, location + move, prior_share * units.noise, sensitivity)

    def prior_moments(self, location: Array, spread: Array) -> Moments:
        return Moments(location, spread)

    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        z = (units.y - location) / np.sqrt(spread + units.noise)
        return special.log_ndtr(z), special.log_ndtr(-z)

    def flat(self, units: Units) -> Any:
        return NormalMixture.single(units.y, units.noise)

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        mean, variance = moments(units)
        stein = ((mean - units.y) ** 2 + 2 * variance) / units.noise - 1
        return stein, np.ones(len(units))


FAMILY = Gaussian()
