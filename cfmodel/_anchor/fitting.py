"""Fit the anchor: to convergence on the pilot, then with a few passes over all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cfmodel._anchor.features import Features
from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.start import Settings, starting_anchor
from cfmodel._anchor.steps import LocationSteps, Pace, ShapeSteps
from cfmodel._anchor.sums import Totals, totals
from cfmodel._numerics.special import invert_symmetric
from cfmodel._training import CHUNK_ROWS, Training
from cfmodel._units import Array, Sums, Units, add_sums

__all__ = ["AnchorFit", "Settings", "fit_anchor"]

_MAX_STEPS, _MAX_PASSES = 300, 12
# Stated variances are estimates. Where they are a tenth too large, they hide a τ² of this share
# of them, so covariates may not push τ² below it (unless τ² is that small overall).
VISIBLE_SHARE = 0.1


@dataclass(frozen=True)
class AnchorFit:
    anchor: Anchor
    settings: Settings
    converged: bool
    location_penalty: Array
    kept_information: float  # the share of the location's that mixing leaves
    shape_cov: Array  # of the spread coefficients, the noise trend and the logits
    shape_penalty: Array
    matrices: list[Array]  # the pilot's model matrix, in chunks


def fit_anchor(training: Training, features: Features, settings: Settings) -> AnchorFit:
    family, adjust, rows = training.family, settings.adjust, len(training.pilot)
    chunks = list(training.pilot.blocks(CHUNK_ROWS))
    matrices = [features.matrix(chunk.x) for chunk in chunks]
    anchor = starting_anchor(training, features, settings)
    location = LocationSteps(training, anchor, settings, matrices)
    shape = ShapeSteps(training, anchor, settings, matrices)

    def step(anchor: Anchor, sums: Sums) -> tuple[Anchor, float]:
        location_gain = 0.0
        if settings.center is None:
            anchor, location_gain = location.take(anchor, Totals(*sums))
        anchor, shape_gain = shape.take(anchor, Totals(*sums))
        return anchor, location_gain + shape_gain

    tolerance, converged = 1e-3 + 1e-6 * rows if adjust else 1e-14 * rows, False
    for _ in range(_MAX_STEPS):
        parts: list[Sums] = [
            totals(family, anchor, *p, adjust) for p in zip(chunks, matrices, strict=True)
        ]
        anchor, gain = step(anchor, reduce(add_sums, parts))
        if converged := gain < tolerance:
            break
    location.pace, shape.pace = Pace(), Pace()
    for _ in range(0 if training.pilot_is_whole else _MAX_PASSES):
        sums = _all_totals(training, anchor, adjust)
        anchor, gain = step(anchor, sums)
        anchor = replace(anchor, known_doubt=1.5 * max(Totals(*sums).largest_doubts))
        if converged := gain < 2e-5 * training.census.ordinary and location.levels_settled:
            break
    anchor = _bounded(training, anchor, chunks, matrices)
    if settings.mixture and not family.positive:
        anchor = replace(anchor, visible=_visible_spread(chunks, matrices))
    return AnchorFit(
        anchor,
        settings,
        converged,
        location.penalties.diagonal,
        location.kept_information,
        shape.cov,
        shape.penalties.diagonal,
        matrices,
    )


def _all_totals(training: Training, anchor: Anchor, adjust: bool) -> Sums:
    family = training.family
    return training.total(lambda u: totals(family, anchor, u, anchor.features.matrix(u.x), adjust))


def _bounded(
    training: Training, anchor: Anchor, chunks: list[Units], matrices: list[Array]
) -> Anchor:
    """The anchor with limits on how far it may extrapolate."""
    surfaces = [anchor.surface(m, chunk.noise) for chunk, m in zip(chunks, matrices, strict=True)]
    location, log_spread, doubt = (np.concatenate(part) for part in zip(*surfaces, strict=True))
    reach = 30 if training.family.positive else np.inf
    return replace(
        anchor,
        spread_range=(float(log_spread.min()) - 1, float(log_spread.max()) + 1),
        link_range=(float(location.min()) - reach, float(location.max()) + reach),
        known_doubt=1.5 * float(doubt.max()) if training.pilot_is_whole else anchor.known_doubt,
    )


def _visible_spread(chunks: list[Units], matrices: list[Array]) -> Array:
    """A lightly penalised regression of the log variance on the features."""
    gram = sum(matrix @ matrix.T for matrix in matrices) + np.diag(np.arange(len(matrices[0])) > 0)
    pairs = zip(chunks, matrices, strict=True)
    return invert_symmetric(gram) @ sum(m @ np.log(VISIBLE_SHARE * c.noise) for c, m in pairs)
