"""Newton-type steps for the anchor's location, and the rule for any step's length."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.smoothing import Belief, Penalties
from cfmodel._anchor.start import Settings
from cfmodel._anchor.sums import Totals
from cfmodel._base.units import Array
from cfmodel._numerics.special import invert_symmetric
from cfmodel._tables.training import Training

LOCATION_RISE = 0.5
LONGEST_STEP = 2.0  # on a log scale
_PATIENCE = 30


class Pace:
    """Lengthens steps that creep and shortens steps that overshoot (a secant rule)."""

    def __init__(self) -> None:
        self.factor = 1.0
        self.last: Array | None = None
        self.moves = 0

    def move(
        self, gradient: Array, step: Array, curvature: Array, size: float
    ) -> tuple[Array, float]:
        """The move to make, and the gain in log likelihood that the step promises."""
        if self.last is not None:
            pushed = curvature @ self.last
            repeat = (step @ pushed) / max(self.last @ pushed, 1e-300)
            self.factor = float(np.clip(self.factor / max(1 - repeat, 0.5), 0.1, 2.0))
        self.last, self.moves = step, self.moves + 1
        # Steps that still go on are going round in circles, which shorter ones escape.
        self.factor = min(self.factor, max(2 * (_PATIENCE / self.moves) ** 2, 0.2))
        allowed = LONGEST_STEP / max(size, 1e-300)
        return step * min(self.factor, allowed), float(gradient @ step) / 2 * min(1, allowed)


class LocationSteps:
    def __init__(
        self, training: Training, start: Anchor, settings: Settings, outposts: Array
    ) -> None:
        self.start, self.outposts = start.location, outposts
        self.positive, scale = training.family.positive, training.screen.scale
        pairs = list(zip(start.features.blocks, start.features.slices, strict=True))
        belief, rows = Belief(scale, LOCATION_RISE), np.arange(len(start.location))
        self.penalties = Penalties(len(rows), [(rows[p], belief) for b, p in pairs if b.penalised])
        # Keeps a level that the pilot lacks, or that has no cases, from running off to infinity.
        self.vague = 1e-3 if self.positive and settings.adjust else 1e-10 / scale**2
        self.levels = [part for block, part in pairs if getattr(block, "blend", 0)]
        self.levels_settled, self.kept_information, self.pace = True, 1.0, Pace()

    def take(self, anchor: Anchor, sums: Totals) -> tuple[Anchor, float]:
        current, penalties = anchor.location, self.penalties
        self.kept_information = max(1 - sums.lost_share / sums.count, 0.3)
        curvature = self.kept_information * sums.location_curvature + self.vague * np.eye(
            len(current)
        )
        gradient = sums.location_gradient - self.vague * (current - self.start)
        penalties.tune(current, gradient, curvature)
        gradient = gradient - penalties.diagonal * current
        curvature += np.diag(penalties.diagonal)
        covariance = invert_symmetric(curvature)
        step = covariance @ gradient
        size = np.abs(step @ self.outposts).max() if self.positive else 0.0
        move, gain = self.pace.move(gradient, step, curvature, size)
        typical = np.sqrt(sums.count / sums.location_curvature[0, 0])
        self.levels_settled = all(np.abs(step[p]).max() < 0.05 * typical for p in self.levels)
        return replace(anchor, location=current + move, location_cov=covariance), gain
