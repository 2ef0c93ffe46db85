"""Each pilot unit's prior, one Newton step toward the fit that leaves the unit out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cfmodel._anchor.fitting import AnchorFit
from cfmodel._anchor.prior import Surface, mode_predictors
from cfmodel._anchor.sums import influence
from cfmodel._base.units import Units
from cfmodel._families.base import Prior
from cfmodel._tables.training import CHUNK_ROWS, Training


def held_out_priors(training: Training, fit: AnchorFit) -> Iterator[tuple[Units, Prior]]:
    anchor, family, part = fit.anchor, training.family, fit.anchor.mode_part
    for units, matrix in zip(training.pilot.blocks(CHUNK_ROWS), fit.matrices, strict=True):
        unit = influence(family, anchor, units, matrix, fit.settings.adjust)
        location, log_spread, doubt, log_weights, mode = unit.surface
        doubt = doubt / np.maximum(1 - doubt * unit.information * fit.kept_information, 0.01)
        shift = doubt * unit.location
        change = fit.shape_cov @ unit.shape
        fall = (change[: part.start] * anchor.spread_matrix(matrix, units.noise)).sum(axis=0)
        log_weights = log_weights - np.clip(change[part.stop :], -3, 3)
        if mode is not None:
            limits = np.array([[3 * training.screen.scale], [2], [3]])
            moves = mode_predictors(change[part], matrix[anchor.spread_rows])
            mode = mode - np.clip(moves, -limits, limits)
        surface = Surface(
            location - (np.clip(shift, -3, 3) if family.positive else shift),
            log_spread - np.clip(fall, -2, 2),
            doubt,
            log_weights - np.log(np.exp(log_weights).sum(axis=0)),
            mode,
        )
        yield units, anchor.components(surface, doubt)
