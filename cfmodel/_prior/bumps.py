"""The correction's narrow components bⱼ, and their weights qⱼ(x) before the tilt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
    origin: float | None  # None for the relative frame
    tails: Array  # the ladder's p

    @property
    def frame(self) -> str:
        return "relative" if self.origin is None else "absolute"

    def components(self, model: Model, at: Predictors, blur: Array | float) -> Prior:
        tau = model.scale * np.exp(0.5 * at.log_spread)
        points, spacings = self.unit * self.points[:, None], self.unit * self.spacings[:, None]
        widths = np.square(defaults.BUMP_WIDTH * spacings)
        if self.origin is None:
            location, spread = at.location + tau * points, tau**2 * widths
        else:
            location, spread = self.origin + points, widths
            points, spacings = (location - at.location) / tau, spacings / tau
        # qⱼ is the ladder's mass over the bump's cell.
        mass, blur, skew = 1e-300, np.square(spacings) / 12 + blur / tau**2, np.mean(at.skew)
        for weight, multiple in zip(self.tails, model.ladder, strict=True):
            total = multiple**2 + blur
            exponent = np.maximum(-0.5 * np.square(points - skew * multiple) / total, -600)
            mass = mass + weight * np.exp(exponent) / np.sqrt(2 * np.pi * total)
        return Prior(np.log(mass * spacings) - np.logaddexp(0, at.null), location, spread)


@dataclass(frozen=True)
class Correction:
    bumps: Bumps
    psi: Array  # for the spike, for the rest of g₀, and for each bump
    share: float  # of the prior; the uncorrected g₀ has what the corrections leave

    def tilt(self, count: int) -> Array:
        """What to add to the log weights of g₀'s `count` components and then of the bumps."""
        return np.repeat(self.psi, [1, count - 1] + [1] * len(self.bumps.points))[:, None]


def lay_out(model: Model, at: Predictors, noise_sd: float, *, absolute: bool) -> Bumps:
    """A grid that spans the prior, and is as fine as a unit with this noise can show."""
    tails = np.exp(at.tails[: len(model.ladder), 0])
    unit = float(tails @ model.ladder / tails.sum())
    sd = unit * model.scale * float(np.exp(0.5 * at.log_spread).mean())
    origin = None
    if absolute:
        origin, sd = float(at.location.mean()), float(np.hypot(sd, at.location.std()))
        unit = sd
    spacing = defaults.BUMP_SPACING * noise_sd / sd
    step = np.clip(spacing, defaults.FINEST_SPACING, defaults.COARSEST_SPACING) / defaults.BUMP_CORE
    count = int(np.arcsinh(defaults.BUMP_REACH / defaults.BUMP_CORE) / step)
    angles = step * np.arange(-count, count + 1)
    points, spacings = np.sinh(angles), step * np.cosh(angles)
    return Bumps(defaults.BUMP_CORE * points, defaults.BUMP_CORE * spacings, unit, origin, tails)
