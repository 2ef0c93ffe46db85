"""The weak prior on a standard deviation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array


class SdPrior(NamedTuple):
    """The density s^power (1 + s / scale)^-(power + 1) of log s, for a standard deviation s."""

    scale: Array | float
    power: Array | float

    def at(self, sd: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope in log s, and minus its second derivative."""
        decay = self.decay(sd)
        value = self.power * np.log(sd) - (self.power + 1) * np.log1p(sd / self.scale)
        return value, self.power - decay, decay * self.scale / (sd + self.scale)

    def decay(self, sd: Any) -> Any:
        """How far the slope is below `power`."""
        return (self.power + 1) * sd / (sd + self.scale)
