"""Fit the anchor: to convergence on the pilot, then with a few passes over all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cfmodel._anchor.bounds import bounded, with_visible_spread
from cfmodel._anchor.features import Features
from cfmodel._anchor.prior import Anchor
from cfmodel._anchor.shape_steps import ShapeSteps
from cfmodel._anchor.start import Settings, starting_anchor
from cfmodel._anchor.steps import LocationSteps, Pace
from cfmodel._anchor.sums import Totals, totals
from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._tables.training import CHUNK_ROWS, Training

__all__ = ["AnchorFit", "Fitter", "Settings", "fit_anchor"]

_MAX_STEPS, _MAX_PASSES = 300, 12
_MOST_FEATURES_TO_THIN = 60


@dataclass(frozen=True)
class AnchorFit:
    anchor: Anchor
    settings: Settings
    converged: bool
    location_penalty: Array
    kept_information: float  # the share of the location's that mixing leaves
    shape_cov: Array  # of the spread coefficients, the noise trend, the mode and the logits
    shape_penalty: Array
    matrices: list[Array]  # the pilot's model matrix, in chunks


class Fitter:
    """Alternates steps for the location and for the shape."""

    def __init__(
        self,
        training: Training,
        start: Anchor,
        settings: Settings,
        matrices: list[Array] | None = None,
    ) -> None:
        self.training, self.anchor, self.settings = training, start, settings
        self.chunks, self.converged = list(training.pilot.blocks(CHUNK_ROWS)), False
        self.matrices = matrices or [start.features.matrix(chunk.x) for chunk in self.chunks]
        outposts = _outposts(self.matrices)
        self.location = LocationSteps(training, start, settings, outposts)
        self.shape = ShapeSteps(training, start, settings, self.matrices, outposts)

    def converge(self) -> None:
        """On the pilot."""
        rows = len(self.training.pilot)
        if rows > 2 * CHUNK_ROWS and len(self.anchor.location) <= _MOST_FEATURES_TO_THIN:
            self._warm_up()
        tolerance = 1e-3 + 1e-5 * rows if self.settings.adjust else 1e-14 * rows
        for _ in range(_MAX_STEPS):
            parts = map(self._totals, self.chunks, self.matrices)
            self.converged = self._step(reduce(add_sums, parts)) < tolerance
            if self.converged:
                break

    def polish(self) -> None:
        """On all the rows."""
        training = self.training
        self._restart_pace()
        for _ in range(0 if training.pilot_is_whole else _MAX_PASSES):
            sums = _all_totals(training, self.anchor, self.settings.adjust)
            small = self._step(sums) < 1e-4 * training.census.ordinary
            self.anchor = replace(self.anchor, known_doubt=1.5 * max(Totals(*sums).largest_doubts))
            self.converged = small and self.location.levels_settled
            if self.converged:
                break

    def result(self) -> AnchorFit:
        anchor = bounded(self.training, self.anchor, self.chunks, self.matrices)
        if self.settings.mixture and not self.training.family.positive:
            anchor = with_visible_spread(anchor, self.chunks, self.matrices)
        return AnchorFit(
            anchor,
            self.settings,
            self.converged,
            self.location.penalties.diagonal,
            self.location.kept_information,
            self.shape.cov,
            self.shape.penalties.diagonal,
            self.matrices,
        )

    def _warm_up(self) -> None:
        """Take the long early steps on a few rows, where they are cheap."""
        units = self.training.thinned(CHUNK_ROWS)
        matrix = self.anchor.features.matrix(units.x)
        for _ in range(20):
            if self._step(self._totals(units, matrix)) < 1:
                break
        self._restart_pace()

    def _restart_pace(self) -> None:
        self.location.pace, self.shape.pace = Pace(), Pace()

    def _totals(self, units: Units, matrix: Array) -> Sums:
        return totals(self.training.family, self.anchor, units, matrix, self.settings.adjust)

    def _step(self, sums: Sums) -> float:
        location_gain = 0.0
        if self.settings.center is None:
            self.anchor, location_gain = self.location.take(self.anchor, Totals(*sums))
        self.anchor, shape_gain = self.shape.take(self.anchor, Totals(*sums))
        return location_gain + shape_gain


def fit_anchor(training: Training, features: Features, settings: Settings) -> AnchorFit:
    fitter = Fitter(training, starting_anchor(training, features, settings), settings)
    fitter.converge()
    fitter.polish()
    return fitter.result()


def _outposts(matrices: list[Array]) -> Array:
    """The units at which each feature is most extreme: a step changes these about the most."""
    places = [np.unique([m.argmin(axis=1), m.argmax(axis=1)]) for m in matrices]
    wide = np.hstack([matrix[:, at] for matrix, at in zip(matrices, places, strict=True)])
    return wide[:, np.unique([wide.argmin(axis=1), wide.argmax(axis=1)])]


def _all_totals(training: Training, anchor: Anchor, adjust: bool) -> Sums:
    family = training.family
    return training.total(lambda u: totals(family, anchor, u, anchor.features.matrix(u.x), adjust))
