"""Ridge penalties for blocks of coefficients, chosen by approximate marginal likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._numerics.special import invert_symmetric


class Belief(NamedTuple):
    """The prior s^rise · (1 + s / scale)^-(rise + 1) on a standard deviation s.

    Without the rise, a weak effect is often estimated as exactly none, and the intervals forget
    that it might be there. A block whose squared z-score is below `evidence` fades away.
    """

    scale: float
    rise: float
    evidence: float = 1.0

    def slope(self, sd: Array | float) -> Array | float:
        """The derivative of the log prior in log s."""
        return self.rise - (self.rise + 1) * sd / (sd + self.scale)

    def curvature(self, sd: float) -> float:
        return (self.rise + 1) * sd * self.scale / (sd + self.scale) ** 2


class Penalties:
    def __init__(self, size: int, blocks: list[tuple[Array, Belief]]) -> None:
        self._beliefs = Belief(*np.array([belief for _, belief in blocks]).reshape(-1, 3).T)
        self._membership = np.zeros((len(blocks), size))
        for number, (rows, _) in enumerate(blocks):
            self._membership[number, rows] = 1
        self.sd = 0.5 * np.asarray(self._beliefs.scale)
        self._rate, self._last_change = np.ones(len(blocks)), np.zeros(len(blocks))

    @property
    def diagonal(self) -> Array:
        return self.sd**-2 @ self._membership

    def tune(self, coefficients: Array, gradient: Array, curvature: Array) -> None:
        """Fellner-Schall updates on the quadratic approximation to the unpenalised objective."""
        if len(self.sd) == 0:
            return
        target, beliefs, start = gradient + curvature @ coefficients, self._beliefs, self.sd
        for _ in range(6 if len(target) < 100 else 2):
            penalty = self.diagonal
            covariance = invert_symmetric(curvature + np.diag(penalty))
            energy = self._membership @ (penalty * (covariance @ target) ** 2)
            freedom = self._membership @ np.maximum(1 - penalty * np.diag(covariance), 0)
            cost = beliefs.evidence * freedom + beliefs.rise - beliefs.slope(self.sd)
            change = np.clip((energy + beliefs.rise) / cost, 0.01, 100) ** 0.5
            last, self.sd = self.sd, np.maximum(self.sd * change, 1e-9 * beliefs.scale)
            if np.abs(self.sd / last - 1).max() < 0.005:
                break
        # Where the approximation is poor a penalty swings to and fro, so slow it down.
        change = np.log(self.sd / start)
        swung = change * self._last_change < -0.5 * self._last_change**2
        self._rate = np.where(swung, 0.4 * self._rate, np.minimum(1.25 * self._rate, 1))
        self.sd, self._last_change = start * np.exp(self._rate * change), change
