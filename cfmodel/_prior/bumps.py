"""The correction's narrow components bⱼ, and their weights qⱼ(x) before the tilt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Prior
from cfmodel._prior import defaults
from cfmodel._prior.model import Model, Predictors


@dataclass(frozen=True)
class Bumps:
    """A grid in one of two frames.

    A relative one moves with m(x) and τ(x), for departures from a trend. An absolute one stays
    still, for clusters whose odds follow x.
    """

    points: Array
    spacings: Array
    unit: float  # relative: a multiple of τ(x). Absolute: on the link scale.
    origin: float  # the middle of the grid, in the same terms
    absolute: bool
    tails: Array  # the ladder's p
    inverse_gamma: bool = False  # g₀'s lower tail is far shorter than a normal's

    @property
    def frame(self) -> str:
        return "absolute" if self.absolute else "relative"

    def components(self, model: Model, at: Predictors, blur: Array | float = 0.0) -> Prior:
        """`blur` is the variance of the error in m, which only an absolute grid does not share."""
        tau = model.scale * np.exp(0.5 * at.log_spread)
        points = self.origin + self.unit * self.points[:, None]
        spacings = self.unit * self.spacings[:, None]
        widths = np.square(defaults.BUMP_WIDTH * spacings)
        if not self.absolute:
            location, spread = at.location + tau * points, tau**2 * widths
        else:
            location, spread = points, widths
            points, spacings, blur = (location - at.location) / tau, spacings / tau, blur / tau**2
        # qⱼ is g₀'s mass over the bump's cell, but for a spike too narrow for bumps to trace.
        cell, real = np.square(spacings) / 12 + blur, special.expit(-at.odds)
        width, skew = np.exp(np.mean(at.width)), np.mean(at.skew)
        mass = (1 - real) * width / (width + spacings**2) * _density(points, width + cell)
        if self.inverse_gamma:  # the loss is blind down there, so it would not mend a wrong trace
            below = np.clip(-points * tau, 0, 30)
            points = np.where(points < 0, -np.sqrt(2 * (np.expm1(below) - below)) / tau, points)
        mass += real * sum(
            weight * _density(points - skew * multiple, multiple**2 + cell)
            for weight, multiple in zip(self.tails, model.ladder, strict=True)
        )
        return Prior(np.log(mass * spacings + 1e-300), location, spread)


def _density(distance: Array, variance: Array) -> Array:
    half_precision = 0.5 / variance
    density = np.exp(-np.minimum(distance * distance * half_precision, 600))
    return density * np.sqrt(half_precision * (1 / np.pi))


@dataclass(frozen=True)
class Correction:
    bumps: Bumps
    psi: Array  # for the spike, for the rest of g₀, and for each bump
    share: float  # of the prior; the uncorrected g₀ has what the corrections leave

    def tilt(self, spikes: int, count: int) -> Array:
        """What to add to the log weights of g₀'s `count` components and then of the bumps."""
        return np.repeat(self.psi, [spikes, count - spikes] + [1] * len(self.bumps.points))[:, None]


def lay_out(
    model: Model, at: Predictors, noise_sd: float, *, absolute: bool, inverse_gamma: bool
) -> Bumps:
    """A grid that spans the prior, and is as fine as a unit with this noise can show."""
    tails = model.tails(at)[: len(model.ladder), 0]
    usual = float(tails @ model.ladder / tails.sum())
    origin = float(at.skew) * usual / 2  # midway between the spike and the rest
    unit, tau = float(np.hypot(usual, origin)), model.scale * np.exp(0.5 * at.log_spread).mean()
    sd = float(unit * tau)
    if absolute:
        origin = float(at.location.mean() + origin * tau)
        unit = sd = float(np.hypot(sd, at.location.std()))
    spacing = defaults.BUMP_SPACING * noise_sd / sd
    step = (
        np.clip(spacing, defaults.FINEST_SPACING, defaults.CORRELATION_LENGTH) / defaults.BUMP_CORE
    )
    count = int(np.arcsinh(defaults.BUMP_REACH / defaults.BUMP_CORE) / step)
    angles = step * np.arange(-count, count + 1)
    points, spacings = np.sinh(angles), step * np.cosh(angles)
    return Bumps(
        defaults.BUMP_CORE * points,
        defaults.BUMP_CORE * spacings,
        unit,
        origin,
        absolute,
        tails,
        inverse_gamma,
    )
