"""Fit the anchor by Newton-type steps: to convergence on the pilot, then on all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cfmodel._anchor.features import CurveBlock, Features
from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.smoothing import FALL, Penalties, scale_prior_slope
from cfmodel._anchor.sums import Totals, totals
from cfmodel._numerics.special import invert_symmetric
from cfmodel._training import CHUNK_ROWS, Training
from cfmodel._units import Array, Sums, add_sums

SCALES = np.array([1 / 8, 1 / 3, 1, 2.5, 6, 15]) ** 2
PSEUDO_COUNTS = np.array([0.05, 0.05, 8, 0.05, 0.05, 0.05, 0.05])  # the last is the slab's
SPREAD_CURVES = 8  # the data say far less about τ than about m
SPREAD_RISE = 1.5
SPREAD_SCALE = 0.25
_MAX_STEPS, _MAX_PASSES = 300, 12


@dataclass(frozen=True)
class Settings:
    mixture: bool = True  # otherwise one component, with one spread for all units
    adjust: bool = True  # otherwise plain maximum likelihood
    center: float | None = None  # a fixed m, on the link scale


@dataclass(frozen=True)
class AnchorFit:
    anchor: Anchor
    settings: Settings
    converged: bool
    location_penalty: Array
    kept_information: float  # the share of the location's that mixing leaves
    shape_cov: Array  # of the spread coefficients, then the logits
    shape_penalty: Array
    matrices: list[Array]  # the pilot's model matrix, in chunks


def fit_anchor(training: Training, features: Features, settings: Settings) -> AnchorFit:
    family, adjust = training.family, settings.adjust
    chunks = list(training.pilot.blocks(CHUNK_ROWS))
    matrices = [features.matrix(chunk.x) for chunk in chunks]
    search = _Search(training, features, settings, matrices)
    tolerance = 1e-3 + 2e-7 * len(training.pilot) if adjust else 1e-14 * len(training.pilot)
    converged = False
    for _ in range(_MAX_STEPS):
        pairs = zip(chunks, matrices, strict=True)
        sums: Sums = reduce(
            add_sums, (totals(family, search.anchor, *pair, adjust) for pair in pairs)
        )
        if converged := search.step(Totals(*sums)) < tolerance:
            break
    if not training.pilot_is_whole:
        search.restart()
        for _ in range(_MAX_PASSES):
            gain = search.step(_all_totals(training, search.anchor, adjust))
            if converged := gain < 2e-5 * training.census.ordinary and search.levels_settled:
                break
    return search.finish(converged)


def _all_totals(training: Training, anchor: Anchor, adjust: bool) -> Totals:
    family = training.family
    sums = training.total(lambda u: totals(family, anchor, u, anchor.features.matrix(u.x), adjust))
    return Totals(*sums)


class _Pace:
    """Lengthens steps that creep and shortens steps that overshoot (a secant rule)."""

    def __init__(self) -> None:
        self.factor = 1.0
        self.last: Array | None = None

    def __call__(self, step: Array, curvature: Array, size: float, limit: float) -> Array:
        if self.last is not None:
            pushed = curvature @ self.last
            repeat = (step @ pushed) / max(self.last @ pushed, 1e-300)
            self.factor = float(np.clip(self.factor / max(1 - repeat, 0.5), 0.1, 2.0))
        self.last = step
        return step * min(self.factor, limit / max(size, 1e-300))


class _Search:
    def __init__(
        self, training: Training, features: Features, settings: Settings, matrices: list[Array]
    ) -> None:
        self.settings, self.matrices, self.positive = settings, matrices, training.family.positive
        self.scale = training.screen.scale
        self.anchor = _start(training, features, settings)
        self.start = self.anchor.location
        rows, pairs = (
            self.anchor.spread_rows,
            list(zip(features.blocks, features.slices, strict=True)),
        )
        everything = np.arange(len(features))
        self.location_penalties = Penalties(
            len(features),
            [everything[part] for block, part in pairs if block.penalised],
            self.scale,
        )
        blocks = [np.flatnonzero(np.isin(rows, everything[part])) for _, part in pairs]
        size = len(rows) + len(self.anchor.log_weights)
        self.shape_penalties = Penalties(size, [b for b in blocks if len(b)], SPREAD_SCALE)
        # Keeps a level that the pilot lacks, or that has no cases, from running off to infinity.
        self.vague = 1e-3 if self.positive and settings.adjust else 1e-10 / self.scale**2
        self.level_rows = [p for block, p in pairs if getattr(block, "blend", 0)]
        self.levels_settled, self.kept = True, 1.0
        self.shape_cov = np.zeros((size, size))
        self.restart()

    def restart(self) -> None:
        self.location_pace, self.shape_pace = _Pace(), _Pace()

    def step(self, sums: Totals) -> float:
        """Move once, and return the gain in log likelihood that the move promised."""
        gain = self._move_location(sums) if self.settings.center is None else 0.0
        return gain + self._move_shape(sums)

    def _reach(self, step: Array, rows: Array | slice) -> float:
        """The most that a step changes any pilot unit's linear predictor."""
        full = np.zeros(len(self.start))
        full[rows] = step
        return max(float(np.abs(full @ matrix).max(initial=0)) for matrix in self.matrices)

    def _move_location(self, sums: Totals) -> float:
        current, penalties = self.anchor.location, self.location_penalties
        self.kept = max(1 - sums.lost_share / sums.count, 0.3)
        curvature = self.kept * sums.location_curvature + self.vague * np.eye(len(current))
        gradient = sums.location_gradient - self.vague * (current - self.start)
        penalties.tune(current, gradient, curvature)
        gradient = gradient - penalties.diagonal * current
        curvature += np.diag(penalties.diagonal)
        covariance = invert_symmetric(curvature)
        step = covariance @ gradient
        size = self._reach(step, slice(None)) if self.positive else 0.0
        taken = self.location_pace(step, curvature, size, 2.0)
        typical = np.sqrt(sums.count / sums.location_curvature[0, 0])
        self.levels_settled = all(np.abs(step[p]).max() < 0.05 * typical for p in self.level_rows)
        self.anchor = replace(self.anchor, location=current + taken, location_cov=covariance)
        return float(gradient @ step) / 2 * min(1, 2 / max(size, 1e-300))

    def _move_shape(self, sums: Totals) -> float:
        anchor, penalties = self.anchor, self.shape_penalties
        count = len(anchor.spread)
        gradient, curvature = sums.shape_gradient.copy(), sums.shape_curvature.copy()
        # On a log scale, a pull toward zero weakens as it succeeds: that is curvature too.
        curvature[0, 0] += max(-gradient[0], 0) + 1e-300
        if self.settings.adjust:
            tau = np.exp(anchor.spread[0] / 2)
            slope = scale_prior_slope(tau, self.scale, SPREAD_RISE)
            gradient[0] += slope / 2
            curvature[0, 0] += (SPREAD_RISE - slope) * (FALL + slope) / (
                SPREAD_RISE + FALL
            ) / 4 + 0.05
        logits = slice(count, None)
        weights = np.exp(anchor.log_weights)
        centring = np.eye(len(weights)) - weights
        pseudo = PSEUDO_COUNTS if self.settings.mixture else np.ones(1)
        fading = np.maximum(-gradient[logits], 0) + pseudo.sum() * weights
        gradient[logits] += pseudo - pseudo.sum() * weights
        # The last term pins the sum of the logits, which the likelihood leaves free.
        curvature[logits, logits] += centring.T @ (fading[:, None] * centring) + 1
        current = np.r_[anchor.spread, anchor.log_weights]
        penalties.tune(current, gradient, curvature)
        gradient -= penalties.diagonal * current
        curvature += np.diag(penalties.diagonal)
        self.shape_cov = invert_symmetric(curvature)
        step = self.shape_cov @ gradient
        size = max(self._reach(step[:count], anchor.spread_rows), np.ptp(step[logits]))
        moved = current + self.shape_pace(step, curvature, size, 2.0)
        moved[0] = np.clip(moved[0], *anchor.spread_range)
        log_weights = moved[logits] - np.logaddexp.reduce(moved[logits])
        self.anchor = replace(anchor, spread=moved[:count], log_weights=log_weights)
        if moved[0] == current[0] and moved[0] in anchor.spread_range:
            return 0.0
        return float(gradient @ step) / 2 * min(1, 2 / max(size, 1e-300))

    def finish(self, converged: bool) -> AnchorFit:
        surfaces = [self.anchor.surface(matrix) for matrix in self.matrices]
        location, log_spread, doubt = (np.concatenate(part) for part in zip(*surfaces, strict=True))
        count = len(self.anchor.spread)
        anchor = replace(
            self.anchor,
            spread_range=(float(log_spread.min()) - 1, float(log_spread.max()) + 1),
            spread_cov=self.shape_cov[:count, :count],
            known_doubt=float(doubt.max()) * (1 + 1e-6),
        )
        if self.positive:
            anchor = replace(
                anchor, link_range=(float(location.min()) - 30, float(location.max()) + 30)
            )
        penalties = self.location_penalties.diagonal
        return AnchorFit(
            anchor,
            self.settings,
            converged,
            penalties,
            self.kept,
            self.shape_cov,
            self.shape_penalties.diagonal,
            self.matrices,
        )


def _start(training: Training, features: Features, settings: Settings) -> Anchor:
    screen, family = training.screen, training.family
    link, variance = family.working(training.pilot)
    location = np.zeros(len(features))
    location[0] = screen.centre if settings.center is None else settings.center
    spread_rows, scales, pseudo, slab = [0], np.ones(1), np.ones(1), None
    if settings.mixture:
        scales, pseudo = SCALES, PSEUDO_COUNTS + 0.2
        for block, part in zip(features.blocks, features.slices, strict=True):
            rows = range(part.start, part.stop)
            spread_rows += rows[:SPREAD_CURVES] if isinstance(block, CurveBlock) else rows
        # A noisy unit can lie far out without a wide prior.
        distance = np.abs(link - location[0])
        farthest = max(
            float(np.where(distance**2 > 9 * variance, distance, 0).max()), 5 * screen.scale
        )
        slab = max(farthest**2, np.exp(min(farthest, 12))) if family.positive else farthest**2
    spread = np.zeros(len(spread_rows))
    spread[0] = np.log(
        max(screen.spread, 0.25 * screen.scale**2) + (location[0] - screen.centre) ** 2
    )
    lowest = float(np.log(min(variance.min(), screen.scale**2))) - 18
    return Anchor(
        features,
        location,
        np.zeros((len(features), len(features))),
        np.array(spread_rows),
        spread,
        np.zeros((len(spread), len(spread))),
        (lowest, 12.0 if family.positive else spread[0] + 60),
        np.log(pseudo / pseudo.sum()),
        scales,
        slab,
        (location[0] - 60, location[0] + 60) if family.positive else (-np.inf, np.inf),
    )
