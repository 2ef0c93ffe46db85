"""Newton-type steps for the anchor's spread, weights and second mode."""

from __future__ import annotations

import numpy as np

from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.smoothing import Belief, Penalties
from cfmodel._anchor.start import PSEUDO_COUNTS, Settings, pseudo_counts
from cfmodel._anchor.steps import LONGEST_STEP, Pace
from cfmodel._anchor.sums import Totals
from cfmodel._base.units import Array
from cfmodel._numerics.special import invert_symmetric
from cfmodel._tables.training import Training

# By whether the parameter is positive. Effects are often null, whereas rates and variances differ,
# and by a share that changes with their size.
TAU_RISE = {False: 1.5, True: 2.5}
SPREAD_BELIEF = {False: Belief(scale=0.25, rise=0.5), True: Belief(scale=0.4, rise=1.0)}
TREND_BELIEF = Belief(scale=1.0, rise=1e-3, evidence=6.0)
ODDS_BELIEF = Belief(scale=1.0, rise=1e-3, evidence=2.0)
MODE_PRIOR_SDS = (10.0, 2.0, 4.0)  # of the offset, in typical distances; log scale; log odds


class ShapeSteps:
    """log τ² and the weights move together, as a change in either can mimic the other."""

    def __init__(
        self,
        training: Training,
        start: Anchor,
        settings: Settings,
        matrices: list[Array],
        outposts: Array,
    ) -> None:
        self.settings, self.outposts, self.pace = settings, outposts[start.spread_rows], Pace()
        positive = training.family.positive
        self.signed = not positive
        self.tau_belief = Belief(training.screen.scale, TAU_RISE[positive])
        rows, mode, size = start.spread_rows, start.mode_part, len(start.shape)
        spans = start.features.slices
        blocks = [np.flatnonzero((rows >= span.start) & (rows < span.stop)) for span in spans]
        beliefs = [(block, SPREAD_BELIEF[positive]) for block in blocks if len(block)]
        if start.trend:
            beliefs.append((np.array([len(rows)]), TREND_BELIEF))
        # The places of coefficients on the features, and each parameter's natural unit.
        self.regressions, self.units = [slice(0, len(rows))], np.ones(size)
        if start.mode:
            beliefs += [(mode.start + 2 + block, ODDS_BELIEF) for block in blocks if len(block)]
            self.regressions.append(slice(mode.start + 2, mode.stop))
            self.units[mode.start] = training.screen.scale
        self.penalties, self.cov = Penalties(size, beliefs), np.zeros((size, size))
        self.metric, self.damping = np.diag(self.units**-2), 0.0
        gram = np.sum([matrix[rows] @ matrix[rows].T for matrix in matrices], axis=0)
        for part in self.regressions:
            self.metric[part, part] = gram / gram[0, 0] + 1e-3 * np.eye(len(rows))

    def take(self, anchor: Anchor, sums: Totals) -> tuple[Anchor, float]:
        gradient, curvature = self._with_priors(anchor, sums)
        current = anchor.shape
        self.penalties.tune(current, gradient, curvature)
        gradient -= self.penalties.diagonal * current
        curvature += np.diag(self.penalties.diagonal)
        self.cov = invert_symmetric(curvature)
        step, damping = self.cov @ gradient, max(self.damping / 16, 0.1)
        # Damp only the directions that the data leave loose, so that the others still move.
        while (size := self._size(anchor, step)) > LONGEST_STEP:
            step = invert_symmetric(curvature + damping * self.metric) @ gradient
            self.damping = damping = 4 * damping
        move, gain = self.pace.move(gradient, step, curvature, size)
        moved = current + move
        moved[0] = np.clip(moved[0], *anchor.spread_range)
        pinned = moved[0] == current[0] and moved[0] in anchor.spread_range
        return anchor.with_shape(moved, self.cov), 0.0 if pinned else gain

    def _size(self, anchor: Anchor, step: Array) -> float:
        """About the largest change in any unit's log τ², log odds or log ratio of weights."""
        logits = anchor.mode_part.stop
        single, sizes = 2 * np.abs(step / self.units)[:logits], [np.ptp(step[logits:])]
        for part in self.regressions:
            single[part] = 0
            change = step[part] @ self.outposts
            sizes.append(max(change.max(), -change.min() / 3))  # a fall does less harm
        return float(max(sizes[0], max(sizes[1:]) + single.sum()))

    def _with_priors(self, anchor: Anchor, sums: Totals) -> tuple[Array, Array]:
        gradient, curvature = sums.shape_gradient.copy(), sums.shape_curvature.copy()
        # On a log scale, a pull toward zero weakens as it succeeds: that is curvature too.
        values, vectors = np.linalg.eigh(sums.spread_pull)
        spread = slice(len(values))
        curvature[spread, spread] += (vectors * np.maximum(-values, 1e-300)) @ vectors.T
        if self.settings.adjust:
            tau = np.exp(anchor.spread[0] / 2)
            gradient[0] += self.tau_belief.slope(tau) / 2
            curvature[0, 0] += self.tau_belief.curvature(tau) / 4 + 0.05
        if anchor.mode:
            own = anchor.mode_part.start + np.arange(3)
            precision = (self.units[own] * MODE_PRIOR_SDS) ** -2
            if anchor.mode.coefficients[1] < 0:  # too narrow a mode would undercover
                precision[1] = 2.0
            gradient[own] -= precision * anchor.mode.coefficients[:3]
            curvature[own, own] += precision
        logits, weights = slice(anchor.mode_part.stop, None), np.exp(anchor.log_weights)
        pseudo = pseudo_counts(weights, self.signed) if self.settings.mixture else np.ones(1)
        if anchor.mode and anchor.mode.is_compact:  # it holds the large effects, so τ can shrink
            pseudo = PSEUDO_COUNTS
        fading = np.maximum(-gradient[logits], 0) + pseudo.sum() * weights
        gradient[logits] += pseudo - pseudo.sum() * weights
        centring = np.eye(len(weights)) - weights
        # The last term pins the sum of the logits, which the likelihood leaves free.
        curvature[logits, logits] += centring.T @ (fading[:, None] * centring) + 1
        return gradient, curvature
