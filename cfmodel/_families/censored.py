"""Counts of which some are suppressed: a response of NaN is known only to lie in a range."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cfmodel._base.units import RANGE_ENDS, Array, Censoring, Problem, Units
from cfmodel._distributions.base import Distribution, ExactLimits, Patchwork
from cfmodel._families.base import Family, MomentsAt, RowChecks, with_response
from cfmodel._families.latent import Cases, Latent

WIDEST_RANGE = 200  # a censored row's posterior has components for each count in its range


class Censored(Latent):
    methods: tuple[str, ...] = ("anchored",)
    variant = "censored counts"
    censoring: Censoring

    def __init__(self, plain: Family, low: int | str, high: int | str) -> None:
        self.plain, self.censoring = plain, (low, high)
        self.checks = CensoredChecks(self)

    @abstractmethod
    def log_carrier(self, y: Array, noise: Array) -> Array:
        """What `loglik` leaves out of the log chance of y; -inf for a count that cannot occur."""

    def largest_count(self, noise: Array) -> Array | float:
        return np.inf

    def hidden_range(self, units: Units) -> tuple[Array, Array]:
        """Each row's ends, which matter only where its count is hidden."""
        low, high = (
            np.nan_to_num(units.extra[name]) if isinstance(end, str) else np.full(len(units), end)
            for name, end in zip(RANGE_ENDS, self.censoring, strict=True)
        )
        return low, high

    def ends(self, units: Units) -> tuple[Units, Units]:
        """The rows with their least possible counts, and with their greatest."""
        low, high = self.hidden_range(units)
        hidden, most = np.isnan(units.y), np.minimum(high, self.largest_count(units.noise))
        least, greatest = (np.where(hidden, end, units.y) for end in (low, most))
        return with_response(units, least), with_response(units, greatest)

    def informative_rows(self, units: Units) -> float:
        return self.plain.informative_rows(self._filled(units))

    def working(self, units: Units) -> tuple[Array, Array]:
        return self.plain.working(self._filled(units))

    def _filled(self, units: Units) -> Units:
        """Each hidden count as near as it can be to what the pooled rate expects."""
        low, high = (end.y for end in self.ends(units))
        y, exposure = low, units.noise * np.exp(units.offset)
        for _ in range(5):
            y = np.clip(exposure * ((y.sum() + 0.5) / (exposure.sum() or 1)), low, high)
        return with_response(units, y)

    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        hidden = np.isnan(units.y)
        if len(rows := np.flatnonzero(~hidden)):
            yield Cases(rows, units.y[rows], units.noise[rows], np.zeros((1, 1, len(rows))))
        low, high = self.hidden_range(units)
        for width in np.unique((high - low)[hidden]):
            rows = np.flatnonzero(hidden & (high - low == width))
            noise, counts = units.noise[rows], np.arange(width + 1.0)[:, None, None] + low[rows]
            possible = np.minimum(counts, self.largest_count(noise))
            carrier = np.where(counts == possible, self.log_carrier(possible, noise), -np.inf)
            yield Cases(rows, possible, noise, carrier)

    def response_range(self, units: Units) -> tuple[Units, Units]:
        least, most = self.ends(units)
        return with_response(least, least.y - 1), most

    def unshrunk(self, units: Units) -> Distribution:
        hidden = np.isnan(units.y)
        least, most = (self.plain.unshrunk(end) for end in self.ends(units.take(hidden)))
        unknown = np.full(hidden.sum(), np.nan)
        shown = self.plain.unshrunk(units.take(~hidden))
        return Patchwork([(~hidden, shown), (hidden, ExactLimits(unknown, unknown, least, most))])

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """Posterior expected losses; the raw one is that of a table with nothing suppressed."""
        mean, variance = moments(units)
        return variance * units.noise, self.sampling_variance(mean, units.noise) * units.noise


class CensoredChecks(RowChecks):
    def __init__(self, family: Censored) -> None:
        self._family, self._plain = family, family.plain.checks

    def problems(self, units: Units) -> list[Problem]:
        # A blank on no exposure is an unsampled unit, whatever the range.
        hidden = np.isnan(units.y) & ~self.is_vague(units)
        low, high = self._family.hidden_range(units)
        impossible = hidden & (low > self._family.largest_count(units.noise))
        fault = f"is too small for a censored count of {self._family.censoring[0]} or more"
        cure = "Lower the range in censored=, or give these rows their counts."
        found = [*self._plain.problems(units), Problem(impossible, "noise", fault, cure)]
        cure = "Give the least and the greatest count that each blank may hide."
        ends = zip(RANGE_ENDS, self._family.censoring, (low, high), strict=True)
        columns = {name: values for name, end, values in ends if isinstance(end, str)}
        for name, values in columns.items():
            odd = (values < 0) | (values > 1e9) | (values != np.round(values))
            found.append(Problem(hidden & odd, name, "is not a count", cure))
        for name in list(columns)[-1:]:
            fault = "leaves the censored range empty"
            found.append(Problem(hidden & (high < low), name, fault, cure))
            fault = f"makes the censored range wider than {WIDEST_RANGE}"
            cure = "Narrow the range, or leave it empty to have the row dropped as missing."
            found.append(Problem(hidden & (high - low > WIDEST_RANGE), name, fault, cure))
        return found

    def regularised(self, units: Units, centre: Array | float, scale: float) -> Units:
        regular = self._plain.regularised(units, centre, scale)
        return replace(regular, y=np.where(self.is_vague(units), regular.y, units.y))

    def is_vague(self, units: Units) -> Array:
        return self._plain.is_vague(units)

    def remoteness(self, units: Units, centre: Array | float, spread: float) -> Array:
        return self._plain.remoteness(units, centre, spread)

    def caution(self, units: Units) -> str | None:
        return self._plain.caution(units)
