"""Limits that a fitted anchor keeps to: on extrapolation, and on how small its spread may be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cfmodel._anchor.prior import Anchor
from cfmodel._base.units import Array, Units
from cfmodel._numerics.special import invert_symmetric
from cfmodel._tables.training import Training

# Stated variances are estimates, and ones that are too large hide the prior's spread. So covariates
# may not push the typical prior variance below this share of them, unless it is usually that small.
VISIBLE_SHARE = 0.4


def bounded(
    training: Training, anchor: Anchor, chunks: list[Units], matrices: list[Array]
) -> Anchor:
    """The anchor with limits on how far it may extrapolate."""
    surfaces = [anchor.surface(m, chunk.noise) for chunk, m in zip(chunks, matrices, strict=True)]
    location, log_spread, doubt = np.hstack([surface[:3] for surface in surfaces])
    if anchor.trend:
        usual = _usual_log_noise(chunks, matrices)
        pairs = zip(chunks, matrices, strict=True)
        excess = np.concatenate([np.log(chunk.noise) - usual @ m for chunk, m in pairs])
        spare = 1 + len(excess) // 5000  # so that a freak does not set the range
        low, high = np.sort(excess)[[spare, -1 - spare]]
        anchor = replace(
            anchor, trend=replace(anchor.trend, usual=usual, reach=(float(low), float(high)))
        )
    reach = 30 if training.family.positive else np.inf
    return replace(
        anchor,
        spread_range=(float(log_spread.min()) - 1, float(log_spread.max()) + 1),
        link_range=(float(location.min()) - reach, float(location.max()) + reach),
        known_doubt=1.5 * float(doubt.max()) if training.pilot_is_whole else anchor.known_doubt,
    )


def with_visible_spread(anchor: Anchor, chunks: list[Units], matrices: list[Array]) -> Anchor:
    """The floor follows a regression of the log variance on x, as a unit's own may depend on y."""
    pairs = list(zip(chunks, matrices, strict=True))
    log_spread = np.concatenate([anchor.surface(m, c.noise).log_spread for c, m in pairs])
    # τ alone means little, as the weights can move to wider or narrower components to offset it.
    typical = (np.exp(anchor.log_weights[:-1]) @ np.sqrt(anchor.scales)) ** 2
    visible = _usual_log_noise(chunks, matrices)
    visible[0] += np.log(VISIBLE_SHARE / typical)
    noise = np.concatenate([chunk.noise for chunk in chunks])
    shown = 1 / (1 + noise / (typical * np.exp(log_spread)))
    measured = float(np.average(log_spread, weights=shown))
    return replace(anchor, visible=visible, measured=measured)


def _usual_log_noise(chunks: list[Units], matrices: list[Array]) -> Array:
    """A lightly penalised regression on the features, which one freak value does not move."""
    logs = [np.log(chunk.noise) for chunk in chunks]
    ends = np.sort(np.concatenate(logs))[[1, -2]]
    gram = sum(matrix @ matrix.T for matrix in matrices) + np.diag(np.arange(len(matrices[0])) > 0)
    total = sum(matrix @ np.clip(log, *ends) for matrix, log in zip(matrices, logs, strict=True))
    return invert_symmetric(gram) @ total
