"""Groups of one, whose variance is unknown because it has no degrees of freedom."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.units import Array, Sums, Units
from cfmodel._tables.training import Source


@dataclass(frozen=True)
class WithSingles:
    """A moderation that also gives each group of one a variance.

    That is the typical variance of the smallest groups that have any, times their size, which is
    taken to be df + 1.
    """

    moderation: Callable[[Units], Units]
    least_df: float

    def __call__(self, units: Units) -> Units:
        if not (single := is_single(units)).any():
            return self.moderation(units)
        # A variance of zero says nothing, so moderation makes it the typical one.
        tied = replace(units, noise=np.where(single, 0, units.noise))
        df = np.where(single, self.least_df, units.extra["df"])
        found = self.moderation(tied.with_extra(df=df))
        return replace(found, noise=np.where(single, self.least_df + 1, 1) * found.noise)


def is_single(units: Units) -> Array:
    return np.isnan(units.extra["df"])


def survey_singles(source: Source) -> tuple[int, float]:
    """How many groups of one there are, and the fewest degrees of freedom of any other row."""
    count, least = source.total(_count_and_least_df)
    return count, min(least)


def describe_singles(count: int, moderated: bool) -> str:
    fate = (
        "Each was given the variance that is typical of one observation."
        if moderated
        else "No variances were modelled here, so each gets its prior. Give them a pooled variance."
    )
    return f"{count:,} {'row has' if count == 1 else 'rows have'} no variance and a df of 0. {fate}"


def _count_and_least_df(units: Units) -> Sums:
    df = units.extra["df"][(units.noise > 0) & (units.noise < np.inf)]
    return int(is_single(units).sum()), [float(df.min(initial=np.inf))]  # lists add by joining
