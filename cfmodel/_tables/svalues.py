"""s-values (Stephens, 2017): the mean lfsr of the units that are at least as significant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array

EXACT_VALUES = 500_000  # a tally with more distinct values is thinned
TOLERANCE = 2.5e-5  # the relative error that one thinning can add


class Tally(NamedTuple):
    """Increasing lfsr values, with the number and the total lfsr of the units at each."""

    values: Array
    counts: Array
    sums: Array

    def running_means(self) -> Array:
        # Adding from the smallest keeps the precision of very strong hits.
        return np.cumsum(self.sums) / np.cumsum(self.counts)


def _lfsr(frame: pd.DataFrame) -> Array:
    return frame["lfsr"].to_numpy(dtype=float)


def tally_partition(frame: pd.DataFrame) -> Tally:
    lfsr = _lfsr(frame)
    values, counts = np.unique(lfsr[~np.isnan(lfsr)], return_counts=True)
    return _thin(Tally(values, counts, values * counts))


def merge_tallies(*tallies: Tally) -> Tally:
    values, counts, sums = (np.concatenate(field) for field in zip(*tallies, strict=True))
    order = np.argsort(values, kind="stable")
    return _thin(_pool(Tally(values[order], counts[order], sums[order]), values[order]))


def _pool(tally: Tally, groups: Array) -> Tally:
    """Move each run of equal `groups` to its first value."""
    if len(groups) == 0:
        return tally
    starts = np.flatnonzero(np.concatenate([[True], groups[1:] != groups[:-1]]))
    counts, sums = np.add.reduceat(tally.counts, starts), np.add.reduceat(tally.sums, starts)
    return Tally(tally.values[starts], counts, sums)


def _thin(tally: Tally) -> Tally:
    """Pool values over which the running sum grows by less than TOLERANCE.

    The running count grows more slowly still, as the values increase. Relative errors in positive
    sums do not grow when tallies are added, so each level of merging adds at most TOLERANCE.
    """
    if len(tally.values) <= EXACT_VALUES:
        return tally
    with np.errstate(divide="ignore"):
        return _pool(tally, np.floor(np.log(np.cumsum(tally.sums)) / TOLERANCE))


def _places(values: Array, lfsr: Array) -> Array:
    """The last of `values` at or below each lfsr.

    Dask computes an lfsr once for the tally and again for the result, perhaps on another machine,
    so one that falls a rounding error short of a value counts as that value.
    """
    below = np.maximum(np.searchsorted(values, lfsr, side="right") - 1, 0)
    above = np.minimum(below + 1, len(values) - 1)
    shortfall = values[above] - lfsr
    return np.where(shortfall < np.minimum(1e-9 * lfsr, lfsr - values[below]), above, below)


def attach_svalue(frame: pd.DataFrame, tally: Tally | None = None) -> pd.DataFrame:
    """Add "svalue" to a shallow copy. `tally` describes the whole, if `frame` is one part of it."""
    lfsr = _lfsr(frame)
    order = np.argsort(lfsr)[: np.count_nonzero(~np.isnan(lfsr))]  # NaN sorts last
    ranked = lfsr[order]
    if tally is None:
        means = np.cumsum(ranked)
        means /= np.arange(1, len(ranked) + 1)
        means = means[np.searchsorted(ranked, ranked, side="right") - 1]
    else:
        means = tally.running_means()[_places(tally.values, ranked)]
    svalue = np.full(len(lfsr), np.nan)
    svalue[order] = np.minimum(means, ranked, out=means)  # rounding can lift a mean past its lfsr
    result = frame.copy(deep=False)
    result["svalue"] = svalue
    return result
