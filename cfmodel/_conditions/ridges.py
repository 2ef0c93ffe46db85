"""Choose the penalties of blocks of coefficients by their marginal likelihood."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array

# A block's sd s has the prior s^rise (1 + s / scale)^-(rise + 1) on log s, as in a plain fit.
_RISE = 0.5
_FASTEST = 3.0  # the most that an sd changes by in one update


def retuned(sds: Array, scales: Array, blocks: Array, coefficients: Array, edf: Array) -> Array:
    """One fixed-point update. `blocks` numbers each coefficient's sd, or is -1 for none."""
    own = blocks >= 0
    squares, freedom = (
        np.bincount(blocks[own], values[own], len(sds)) for values in (coefficients**2, edf)
    )
    ratio = (squares / sds**2 + _RISE) / (freedom.clip(0) + (1 + _RISE) * sds / (sds + scales))
    return sds * np.clip(np.sqrt(ratio), 1 / _FASTEST, _FASTEST)
