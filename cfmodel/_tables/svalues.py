"""s-values (Stephens, 2017) and q-values: the error rate of a list cut at each unit.

Each is the mean of a local error rate over the units whose rate is no larger.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._tables.dask_tasks import task, tree

RUNNING_MEANS = {"lfsr": "svalue", "lfdr": "qvalue"}
EXACT_VALUES = 500_000  # a tally with more distinct values is thinned
TOLERANCE = 2.5e-5  # the relative error that one thinning can add


class RateCounts(NamedTuple):
    """Increasing rates, with the number and the total rate of the units at each."""

    values: Array
    counts: Array
    sums: Array

    def running_means(self) -> Array:
        # Adding from the smallest keeps the precision of very strong hits.
        return np.cumsum(self.sums) / np.cumsum(self.counts)


def tally_partition(frame: pd.DataFrame) -> dict[str, RateCounts]:
    return {name: _tally(rates) for name, rates in _local_rates(frame).items()}


def _local_rates(frame: pd.DataFrame) -> dict[str, Array]:
    return {name: frame[name].to_numpy(dtype=float) for name in RUNNING_MEANS if name in frame}


def _tally(rates: Array) -> RateCounts:
    values, counts = np.unique(rates[~np.isnan(rates)], return_counts=True)
    return _thin(RateCounts(values, counts, values * counts))


def merge_tallies(*parts: dict[str, RateCounts]) -> dict[str, RateCounts]:
    return {name: _merge([part[name] for part in parts]) for name in parts[0]}


def _merge(tallies: list[RateCounts]) -> RateCounts:
    values, counts, sums = (np.concatenate(field) for field in zip(*tallies, strict=True))
    order = np.argsort(values, kind="stable")
    return _thin(_pool(RateCounts(values[order], counts[order], sums[order]), values[order]))


def _pool(tally: RateCounts, groups: Array) -> RateCounts:
    """Move each run of equal `groups` to its first value."""
    if len(groups) == 0:
        return tally
    starts = np.flatnonzero(np.concatenate([[True], groups[1:] != groups[:-1]]))
    counts, sums = np.add.reduceat(tally.counts, starts), np.add.reduceat(tally.sums, starts)
    return RateCounts(tally.values[starts], counts, sums)


def _thin(tally: RateCounts) -> RateCounts:
    """Pool values over which the running sum grows by less than TOLERANCE.

    The running count grows more slowly still, as the values increase. Relative errors in positive
    sums do not grow when tallies are added, so each level of merging adds at most TOLERANCE.
    """
    if len(tally.values) <= EXACT_VALUES:
        return tally
    with np.errstate(divide="ignore"):
        return _pool(tally, np.floor(np.log(np.cumsum(tally.sums)) / TOLERANCE))


def _places(values: Array, rates: Array) -> Array:
    """The last of `values` at or below each rate.

    Dask computes a rate once for the tally and again for the result, perhaps on another machine,
    so one that falls a rounding error short of a value counts as that value.
    """
    below = np.maximum(np.searchsorted(values, rates, side="right") - 1, 0)
    above = np.minimum(below + 1, len(values) - 1)
    shortfall = values[above] - rates
    return np.where(shortfall < np.minimum(1e-9 * rates, rates - values[below]), above, below)


def with_svalue(frame: Any) -> Any:
    """A pandas or Dask frame, with "svalue" after any "lfsr", and "qvalue" after any "lfdr"."""
    if isinstance(frame, pd.DataFrame):
        return attach_svalue(frame)
    rates = frame[[name for name in RUNNING_MEANS if name in frame.columns]]
    whole = tree([task(tally_partition, part) for part in rates.to_delayed()], merge_tallies)
    return frame.map_partitions(attach_svalue, whole, meta=attach_svalue(frame._meta))


def attach_svalue(frame: pd.DataFrame, whole: dict[str, RateCounts] | None = None) -> pd.DataFrame:
    """A shallow copy, with its running mean after each local rate.

    `whole` describes the table, if `frame` is one part of it.
    """
    result = frame.copy(deep=False)
    for name, rates in _local_rates(frame).items():
        means = _running_means(rates, whole[name] if whole else None)
        result.insert(list(result).index(name) + 1, RUNNING_MEANS[name], means)
    return result


def _running_means(rates: Array, tally: RateCounts | None) -> Array:
    order = np.argsort(rates)[: np.count_nonzero(~np.isnan(rates))]  # NaN sorts last
    ranked = rates[order]
    if tally is None:
        means = np.cumsum(ranked)
        means /= np.arange(1, len(ranked) + 1)
        last = np.flatnonzero(np.diff(ranked, append=np.inf))  # of each run of ties
        means = np.repeat(means[last], np.diff(last, prepend=-1))
    else:
        means = tally.running_means()[_places(tally.values, ranked)]
    out = np.full(len(rates), np.nan)
    out[order] = np.minimum(means, ranked, out=means)  # rounding can lift a mean past its rate
    return out
