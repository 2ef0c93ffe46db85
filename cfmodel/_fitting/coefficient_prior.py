"""The prior on the coefficients: S, whose variances the data choose, and the weak prior h."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array
from cfmodel._fitting.weak_prior import LogDensity, WeakPrior
from cfmodel._prior.model import REGRESSIONS, PriorModel
from cfmodel._regression.penalty import Penalised, RidgePenalty, build_penalty
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import prior as tuning


@dataclass(frozen=True)
class Penalty:
    """S, β₀ and h of the objective. Without `weak`, the fit is plain maximum likelihood."""

    model: PriorModel
    mean: Array  # β₀
    centre: RidgePenalty
    shape: RidgePenalty
    weak: WeakPrior | None

    @property
    def start(self) -> Array:
        return self.weak.start(self.mean) if self.weak else self.mean

    def gradient(self, coefficients: Array) -> Array:
        """S (β - β₀)."""
        distance, parts = coefficients - self.mean, self.model.parts
        return np.concatenate(
            [self.centre @ distance[parts.centre], self.shape @ distance[parts.shape]]
        )

    def log_h(self, coefficients: Array) -> LogDensity:
        if self.weak:
            return self.weak.at(coefficients)
        size = self.model.among_shape("tails").stop
        return LogDensity(0.0, np.zeros(len(coefficients)), np.zeros((size, size)))


def initial_penalty(model: PriorModel, weak: WeakPrior | None, rows: float) -> Penalty:
    """The table holds as much evidence on a regression as this many `rows`."""
    parts = model.parts
    mean, fixed = np.zeros(parts.shape.stop), np.full(parts.shape.stop, 1e-10)
    mean[parts.tails] = tuning.TAIL_STEP_MEAN
    fixed[parts.tails] = tuning.TAIL_STEP_SD**-2
    mean[model.end_steps] = tuning.END_STEP_MEAN
    fixed[model.end_steps] = tuning.END_STEP_SD**-2
    fixed[parts.skew] = tuning.SKEW_SD**-2
    fixed[parts.side][:1] = tuning.SIDE_SD**-2
    plain = sum(len(block.labels) for block in model.features.blocks if not block.pooled)
    plain_power = tuning.BLOCK_POWER + (rows / (tuning.ROWS_TO_POOL * max(plain, 1))) ** 2

    def penalised(name: str, first: int) -> Penalised:
        prior = SdPrior(tuning.BLOCK_SCALE[name], tuning.BLOCK_POWER)
        if name != "location":
            start, curve_start = getattr(parts, name).start - first, tuning.CURVE_START.get(name)
            return Penalised(name, start, model.shape_rows, prior, curve_start=curve_start)
        for_plain = prior._replace(power=min(plain_power, tuning.LARGEST_POWER))
        return Penalised(name, 0, np.arange(len(model.features)), prior, for_plain)

    def ridges(names: tuple[str, ...], dense: slice, grouped: bool) -> RidgePenalty:
        present = [name for name in names if weak and len(mean[getattr(parts, name)])]
        regressions = [penalised(name, dense.start) for name in present]
        return build_penalty(model.features, regressions, fixed[dense], grouped=grouped)

    centre = ridges(REGRESSIONS[:1], parts.location, model.free_location)
    shape = ridges(
        REGRESSIONS[1:], slice(parts.spread.start, parts.tails.stop), model.grouped_shape
    )
    return Penalty(model, mean, centre, shape, weak)
