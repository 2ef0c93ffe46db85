"""Newton-type steps for the anchor's location, and for its spread and weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.smoothing import Belief, Penalties
from cfmodel._anchor.start import PSEUDO_COUNTS, Settings
from cfmodel._anchor.sums import Totals
from cfmodel._numerics.special import invert_symmetric
from cfmodel._training import Training
from cfmodel._units import Array

LOCATION_RISE = 0.5
TAU_RISE = 1.5
SPREAD_BELIEF = Belief(scale=0.25, rise=0.5)
TREND_BELIEF = Belief(scale=1.0, rise=1e-3, evidence=6.0)
_LONGEST_STEP = 2.0  # on a log scale


class Pace:
    """Lengthens steps that creep and shortens steps that overshoot (a secant rule)."""

    def __init__(self) -> None:
        self.factor = 1.0
        self.last: Array | None = None

    def move(
        self, gradient: Array, step: Array, curvature: Array, size: float
    ) -> tuple[Array, float]:
        """The move to make, and the gain in log likelihood that the step promises."""
        if self.last is not None:
            pushed = curvature @ self.last
            repeat = (step @ pushed) / max(self.last @ pushed, 1e-300)
            self.factor = float(np.clip(self.factor / max(1 - repeat, 0.5), 0.1, 2.0))
        self.last = step
        allowed = _LONGEST_STEP / max(size, 1e-300)
        return step * min(self.factor, allowed), float(gradient @ step) / 2 * min(1, allowed)


def _largest_change(step: Array, matrices: list[Array]) -> float:
    return max(float(np.abs(step @ matrix).max(initial=0)) for matrix in matrices)


class LocationSteps:
    def __init__(
        self, training: Training, start: Anchor, settings: Settings, matrices: list[Array]
    ) -> None:
        self.start, self.matrices = start.location, matrices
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
        size = _largest_change(step, self.matrices) if self.positive else 0.0
        move, gain = self.pace.move(gradient, step, curvature, size)
        typical = np.sqrt(sums.count / sums.location_curvature[0, 0])
        self.levels_settled = all(np.abs(step[p]).max() < 0.05 * typical for p in self.levels)
        return replace(anchor, location=current + move, location_cov=covariance), gain


class ShapeSteps:
    """log τ² and the weights move together, as a change in either can mimic the other."""

    def __init__(
        self, training: Training, start: Anchor, settings: Settings, matrices: list[Array]
    ) -> None:
        self.settings, self.matrices, self.pace = settings, matrices, Pace()
        self.tau_belief = Belief(training.screen.scale, TAU_RISE)
        rows = start.spread_rows
        blocks = [
            np.flatnonzero((rows >= p.start) & (rows < p.stop)) for p in start.features.slices
        ]
        beliefs = [(block, SPREAD_BELIEF) for block in blocks if len(block)]
        if start.trend:
            beliefs.append((np.array([len(rows)]), TREND_BELIEF))
        self.count = len(rows) + bool(start.trend)
        size = self.count + len(start.log_weights)
        self.penalties, self.cov = Penalties(size, beliefs), np.zeros((size, size))

    def take(self, anchor: Anchor, sums: Totals) -> tuple[Anchor, float]:
        count, rows = self.count, len(anchor.spread)
        gradient, curvature = self._with_priors(anchor, sums)
        slope = [anchor.trend.slope] if anchor.trend else []
        current = np.r_[anchor.spread, slope, anchor.log_weights]
        self.penalties.tune(current, gradient, curvature)
        gradient -= self.penalties.diagonal * current
        curvature += np.diag(self.penalties.diagonal)
        self.cov = invert_symmetric(curvature)
        step = self.cov @ gradient
        on_features = np.zeros(len(anchor.location))
        on_features[anchor.spread_rows] = step[:rows]
        size = _largest_change(on_features, self.matrices) + 2 * np.abs(step[rows:count]).sum()
        move, gain = self.pace.move(gradient, step, curvature, max(size, np.ptp(step[count:])))
        moved = current + move
        moved[0] = np.clip(moved[0], *anchor.spread_range)
        anchor = replace(
            anchor,
            spread=moved[:rows],
            spread_cov=self.cov[:rows, :rows],
            log_weights=moved[count:] - np.logaddexp.reduce(moved[count:]),
            trend=anchor.trend and replace(anchor.trend, slope=float(moved[rows])),
        )
        pinned = moved[0] == current[0] and moved[0] in anchor.spread_range
        return anchor, 0.0 if pinned else gain

    def _with_priors(self, anchor: Anchor, sums: Totals) -> tuple[Array, Array]:
        gradient, curvature = sums.shape_gradient.copy(), sums.shape_curvature.copy()
        # On a log scale, a pull toward zero weakens as it succeeds: that is curvature too.
        curvature[0, 0] += max(-gradient[0], 0) + 1e-300
        if self.settings.adjust:
            tau = np.exp(anchor.spread[0] / 2)
            gradient[0] += self.tau_belief.slope(tau) / 2
            curvature[0, 0] += self.tau_belief.curvature(tau) / 4 + 0.05
        logits, weights = slice(self.count, None), np.exp(anchor.log_weights)
        pseudo = PSEUDO_COUNTS if self.settings.mixture else np.ones(1)
        fading = np.maximum(-gradient[logits], 0) + pseudo.sum() * weights
        gradient[logits] += pseudo - pseudo.sum() * weights
        centring = np.eye(len(weights)) - weights
        # The last term pins the sum of the logits, which the likelihood leaves free.
        curvature[logits, logits] += centring.T @ (fading[:, None] * centring) + 1
        return gradient, curvature
