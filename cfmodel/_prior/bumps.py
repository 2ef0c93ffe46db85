"""The correction's narrow components bⱼ, and their weights qⱼ(x) before the tilt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Prior
from cfmodel._prior.model import Predictors, PriorModel


@dataclass(frozen=True)
class Bumps:
    """A grid in one of two frames.

    A relative one moves with m(x) and τ(x), for departures from a trend. An absolute one moves
    only with the offset, for clusters whose odds follow x.
    """

    points: Array
    spacings: Array
    unit: float  # relative: a multiple of τ(x). Absolute: on the link scale.
    origin: float  # the middle of the grid, in the same terms
    absolute: bool
    tails: Array  # the weights p of g₀'s cₖ
    inverse_gamma: bool = False  # g₀'s lower tail is far shorter than a normal's
    width: float = 0.6  # a bump's sd, over the spacing

    @property
    def frame(self) -> str:
        return "absolute" if self.absolute else "relative"

    def components(
        self, model: PriorModel, at: Predictors, centre_variance: Array | float = 0.0
    ) -> Prior:
        """`centre_variance` is Var m. Only an absolute grid needs it, as that ignores m."""
        tau = model.scale * np.exp(0.5 * at.log_spread)
        points = self.origin + self.unit * self.points[:, None]
        spacings = self.unit * self.spacings[:, None]
        widths = np.square(self.width * spacings)
        if not self.absolute:
            location, spread = at.location + tau * points, tau**2 * widths
        else:
            location, spread = points + at.offset, widths
            points = (location - at.location) / tau
            spacings = spacings / tau
            centre_variance = centre_variance / tau**2
        # qⱼ is g₀'s mass over the bump's cell, but for a spike too narrow for bumps to trace.
        cell, real = np.square(spacings) / 12 + centre_variance, special.expit(-at.odds)
        width, skew = np.exp(np.mean(at.width)), np.mean(at.skew)
        mass = (1 - real) * width / (width + spacings**2) * _density(points, width + cell)
        if self.inverse_gamma:  # qⱼ must follow that tail, as the loss hardly depends on it
            below = np.clip(-points * tau, 0, 30)
            points = np.where(points < 0, -np.sqrt(2 * (np.expm1(below) - below)) / tau, points)
        mass += real * sum(
            weight * _density(points - skew * multiple, multiple**2 + cell)
            for weight, multiple in zip(self.tails, model.tau_multiples, strict=True)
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
