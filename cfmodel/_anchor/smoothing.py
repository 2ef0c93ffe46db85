"""Ridge penalties for blocks of coefficients, chosen by approximate marginal likelihood."""

from __future__ import annotations

import numpy as np

from cfmodel._numerics.special import invert_symmetric
from cfmodel._units import Array

# Each block's standard deviation s has the prior s^RISE · (1 + s / scale)^-(RISE + FALL). Without
# it a weak effect is often estimated as exactly none, and the intervals forget it might be there.
RISE = 0.5
FALL = 1.0


def scale_prior_slope(sd: Array | float, scale: float, rise: float) -> Array | float:
    """The derivative of that prior's log in log s."""
    return rise - (rise + FALL) * sd / (sd + scale)


class Penalties:
    def __init__(self, size: int, blocks: list[Array], scale: float) -> None:
        self.blocks, self.scale = blocks, scale
        self.sd = np.full(len(blocks), 0.5 * scale)
        self._membership = np.zeros((len(blocks), size))
        for number, rows in enumerate(blocks):
            self._membership[number, rows] = 1

    @property
    def diagonal(self) -> Array:
        return self.sd**-2 @ self._membership

    def tune(self, coefficients: Array, gradient: Array, curvature: Array) -> None:
        """Fellner-Schall updates on the quadratic approximation to the unpenalised objective."""
        if not self.blocks:
            return
        target = gradient + curvature @ coefficients
        for _ in range(6 if len(target) < 100 else 2):
            penalty = self.diagonal
            covariance = invert_symmetric(curvature + np.diag(penalty))
            energy = self._membership @ (penalty * (covariance @ target) ** 2)
            freedom = self._membership @ np.maximum(1 - penalty * np.diag(covariance), 0)
            ratio = (energy + RISE) / (
                freedom + RISE - scale_prior_slope(self.sd, self.scale, RISE)
            )
            self.sd = self.sd * np.clip(ratio, 0.01, 100) ** 0.5
            if np.abs(ratio - 1).max() < 0.01:
                break
