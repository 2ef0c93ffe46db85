"""The noise of a unit's estimates: its gaps, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.across import whole_units
from cfmodel._base.units import Array, Units
from cfmodel._conditions.likelihood import Estimates

_LEAST_ERROR = 1e-5  # of a typical one; an exact estimate informs the others as if it had this


def one_condition(units: Units, number: int) -> Units:
    extra = {"df": units.extra["dfs"][:, number]} if "dfs" in units.extra else {}
    return Units(units.extra["ys"][:, number], units.extra["noises"][:, number], units.x, extra)


@dataclass(frozen=True)
class Gaps:
    """Which rows only stand for a gap. At their word they would misstate the noise's correlation.

    Each array has a value for each condition, and the limits are variances.
    """

    centres: Array
    vague_limits: Array  # beyond it a row is a gap, if its z about the centre is under `vague_z`
    vague_z: float
    zero_limits: Array  # beyond it an estimate of 0 is a gap
    exact_zeros: bool  # whether 0 ± 0 is one

    def __call__(self, rows: Units) -> Units:
        """The rows with an infinite variance in each gap, their own and their units'."""
        if not (cells := self._find(rows.extra["ys"], rows.extra["noises"], slice(None))).any():
            return rows
        own = self._find(rows.y, rows.noise, rows.extra["condition"].astype(int))
        rows = rows.with_extra(noises=np.where(cells, np.inf, rows.extra["noises"]))
        return replace(rows, noise=np.where(own, np.inf, rows.noise))

    def _find(self, y: Array, noise: Array, conditions: Array | slice) -> Array:
        close = np.abs(y - self.centres[conditions]) < self.vague_z * np.sqrt(noise)
        zero = (noise > self.zero_limits[conditions]) | ((noise == 0) & self.exact_zeros)
        vague = close & (noise > self.vague_limits[conditions])
        return (noise < np.inf) & (vague | (zero & (y == 0)))


@dataclass(frozen=True)
class RowPreparation:
    """Gaps are marked, and then each condition's variances borrow strength from each other."""

    moderations: tuple[Callable[[Units], Units] | None, ...]
    gaps: Gaps | None = None

    def __call__(self, rows: Units) -> Units:
        rows = self.gaps(rows) if self.gaps else rows
        if not any(self.moderations):
            return rows
        units, runs = whole_units(rows)
        noises, dfs = units.extra["noises"].copy(), units.extra["dfs"].copy()
        cells = runs, rows.extra["condition"].astype(int)
        real = rows.noise == noises[cells]  # a contrast or a total has rows that only stand in
        for place, moderation in enumerate(self.moderations):
            if moderation:
                own = moderation(one_condition(units, place))
                noises[:, place], dfs[:, place] = own.noise, own.df
        rows = rows.with_extra(noises=noises[runs], dfs=dfs[runs], df=dfs[cells])
        return replace(rows, noise=np.where(real, noises[cells], rows.noise))


def estimates_of(
    units: Units, median_se: Array, null: float | None, t_matching: tuple[float, float]
) -> Estimates:
    """An error that is Student's t is taken as normal, with a larger variance."""
    y, errors = units.extra["ys"], np.sqrt(units.extra["noises"])
    errors = np.maximum(errors, _LEAST_ERROR * median_se)
    if "dfs" in units.extra:
        rows = (units.extra["dfs"] < 1e9) & (errors < np.inf)
        t = None if null is None else np.abs(y[rows] - null) / errors[rows]
        errors[rows] *= _inflation(units.extra["dfs"][rows], t, *t_matching)
    return Estimates(np.ascontiguousarray((y * (errors < np.inf)).T), 1 / errors.T.copy())


def _inflation(df: Array, t: Array | None, usual_z: float, decisive_z: float) -> Array:
    """What gives a normal error the t's interval at `usual_z`, or with a null its p-value.

    Beyond `decisive_z` the interval matters more, and the one turns into the other.
    """
    df = np.maximum(df, 0.5)  # any fewer say as good as nothing, and would overflow
    usual = _t_quantile(df, usual_z) / usual_z
    if t is None:
        return usual
    t = np.maximum(t, 1e-3)
    z = -special.ndtri(special.stdtr(df, -t))
    far = z > decisive_z
    z[far] = decisive_z + (t[far] - _t_quantile(df[far], decisive_z)) / usual[far]
    return t / z


def _t_quantile(df: Array, z: float) -> Array:
    distinct, places = np.unique(df, return_inverse=True)
    return -special.stdtrit(distinct, special.ndtr(-z))[places]
