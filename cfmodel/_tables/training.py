"""The rows that an estimator learns from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from cfmodel._base.findings import Findings
from cfmodel._base.units import Array, Sums, Term, Units, add_sums, join_units
from cfmodel._families.base import Family
from cfmodel._tables.sampling import quick_lexsort
from cfmodel._tables.screen import Screen, learn_screen
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tuning import tables as tuning
from cfmodel.errors import DataError

LEAST_ROWS = 3


class Source(Protocol):
    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums: ...

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units: ...


@dataclass(frozen=True)
class MappedSource:
    """A source whose rows each pass through `change`."""

    source: Source
    change: Callable[[Units], Units]

    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums:
        change = self.change  # a Dask task must not drag the table along
        return self.source.total(lambda units: fn(change(units)), label=label)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        change = self.change
        return change(self.source.sample(lambda units: keep(change(units)), size, seed))


@dataclass(frozen=True)
class Census:
    """How many complete rows took each route."""

    ordinary: int
    exact: int
    vague: int
    outlying: int


@dataclass(frozen=True)
class Training:
    """All ordinary rows through `total`, and a pilot sample of them in memory.

    Estimators tune and start on the pilot, which is all the rows unless there are very many, and
    then finish with a few passes over the rest.
    """

    family: Family
    terms: tuple[Term, ...]
    screen: Screen
    census: Census
    pilot: Units
    total: Callable[[Callable[[Units], Sums]], Sums]
    usable: Array  # for each column of x: a number that varies, apart from the earlier ones
    x_mean: Array
    x_sd: Array
    seed: int
    source: Source
    warn: Findings  # the caller's, who shows them
    pilot_exact: int = 0  # how many of the pilot's rows, the last ones, are exact

    @property
    def scored(self) -> Units:
        """The pilot's first rows, which have noise. Every method's risk is measured on these."""
        return self.pilot.take(slice(len(self.pilot) - self.pilot_exact))

    def with_exact(self) -> Training:
        """The same with exact rows too, as ordinary ones of negligible noise."""
        if self.census.exact == 0:
            return self
        family, screen, source = self.family, self.screen, self.source

        def usable(units: Units) -> Array:
            return screen.exact_evidence(family, units)

        def rows(units: Units) -> Units:
            exact = family.checks.nearly_exact(units.take(usable(units)), screen.scale)
            return join_units([screen.ordinary(family, units), exact])

        total = _totaller(source, rows)
        origin = self.pilot.x[0] if len(self.pilot) else screen.x_centre
        count, *moments = total(lambda units: (len(units), *_column_sums(units.x, origin)))
        _require_rows(family, count)
        added = count - self.census.ordinary
        if added == 0:
            return self
        share = 1 if self.pilot_is_whole else len(self.pilot) / self.census.ordinary
        size = min(int(np.ceil(added * share)), pilot_size(self.terms))
        exact = family.checks.nearly_exact(source.sample(usable, size, self.seed), screen.scale)
        columns, mean, sd = _columns(self.terms, origin, count, *moments)
        wider = replace(
            self,
            census=replace(self.census, ordinary=count, exact=self.census.exact - added),
            pilot=join_units([self.pilot, exact]),
            pilot_exact=len(exact),
            total=total,
            usable=columns,
            x_mean=mean,
            x_sd=sd,
        )
        _warn_of_unusable(wider)
        return wider

    def require_noisy_rows(self) -> None:
        """For a method that cannot learn from exact rows."""
        _require_rows(self.family, len(self.pilot))

    @property
    def pilot_is_whole(self) -> bool:
        return len(self.pilot) >= self.census.ordinary

    def all_rows(self) -> Units:
        """Every ordinary row, in memory."""
        if self.pilot_is_whole:
            return self.pilot
        return join_units(self.total(lambda units: ([units],))[0])  # lists add by joining

    def thinned(self, size: int) -> Units:
        return self.pilot.take(self.thinned_rows(size))

    def thinned_rows(self, size: int) -> Array:
        """Pilot rows at evenly spaced ranks: the same ones in any row order or units."""
        count = len(self.pilot)
        if count <= size:
            return np.arange(count)
        lower = ((np.arange(size // 2) + 0.5) * count / size).astype(int)
        return self._ranking[np.r_[lower, count - 1 - lower]]

    @cached_property
    def _ranking(self) -> Array:
        y, noise, x = np.nan_to_num(self.pilot.y, nan=-1), self.pilot.noise, self.pilot.x
        return quick_lexsort(*x.T[:8], noise, y)

    def subset(self, keep: Callable[[Units], Array]) -> Training:
        pilot = self.pilot.take(keep(self.pilot))
        count = round(self.census.ordinary * len(pilot) / len(self.pilot))
        whole = self.total

        def total(fn: Callable[[Units], Sums]) -> Sums:
            return whole(lambda units: fn(units.take(keep(units))))

        return replace(self, pilot=pilot, total=total, census=replace(self.census, ordinary=count))


def reuse_chunk_memory() -> None:
    """Free one large untouched block, after which glibc keeps freed chunks for reuse.

    Otherwise it hands each back to the kernel, and page faults take a third of a fit's time.
    """
    np.empty(3_000_000)


def prepare_training(
    source: Source,
    family: Family,
    terms: tuple[Term, ...],
    seed: int,
    warn: Findings | None = None,
    *,
    far_groups: bool = False,
) -> Training:
    """Without `warn`, as for a fit that only serves another, the warnings are not kept.

    With `far_groups`, rows are not outliers if their whole group lies with them.
    """
    warn = warn or Findings()
    reuse_chunk_memory()
    screen, pilot = _screened_pilot(source, family, terms, seed, far_groups)
    origin = pilot.x[0] if len(pilot) else screen.x_centre

    def survey(units: Units) -> Sums:
        routes = screen.routes(family, units)
        # Rows that would be informative, had they any other response than zero.
        vague = units.take(routes.vague)
        zeros = np.count_nonzero(~family.checks.is_vague(replace(vague, y=vague.y + 1)))
        sums = _column_sums(units.x.compress(routes.ordinary, axis=0), origin)
        return np.array([*map(np.count_nonzero, routes)]), zeros, *sums

    counts, zeros, *moments = source.total(survey, label="Reading")
    census = Census(*(int(count) for count in counts))
    total = _totaller(source, lambda units: screen.ordinary(family, units))
    columns = _columns(terms, origin, max(census.ordinary, 1), *moments)
    training = Training(family, terms, screen, census, pilot, total, *columns, seed, source, warn)
    _warn_of_unusable(training)
    if zeros:
        training.warn(
            "zero_response",
            f"{zeros} {'row has' if zeros == 1 else 'rows have'} a {family.parameter} of exactly "
            "zero, which comes from ties or rounding. Such rows are left out of the fit and given "
            "the prior at their covariates.",
        )
    return training


def pilot_size(terms: tuple[Term, ...]) -> int:
    width = sum(len(term.columns) + (term.k or 0) for term in terms)
    levels = max((len(term.labels) for term in terms if term.kind == "groups"), default=0)
    wanted = max(tuning.PILOT_ROWS, tuning.PILOT_ROWS_PER_LEVEL * levels)
    return min(wanted, tuning.PILOT_NUMBERS // max(width, 1))


def _screened_pilot(
    source: Source, family: Family, terms: tuple[Term, ...], seed: int, far_groups: bool
) -> tuple[Screen, Units]:
    size = pilot_size(terms)

    def learn(noisy: Units) -> Screen:
        if len(noisy) >= LEAST_ROWS:
            return learn_screen(family, noisy, terms, far_groups)
        exact = source.sample(
            lambda u: family.checks.is_exact(u) & np.isfinite(links(u)), size, seed
        )
        _require_rows(family, len(noisy) + len(exact))
        values = links(join_units([noisy, exact]))
        scale = float(np.ptp(values) or np.abs(values[0]) or 1)
        return learn_screen(
            family, join_units([noisy, family.checks.nearly_exact(exact, scale)]), terms
        )

    def links(units: Units) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return family.link.forward(units.y)

    drawn = source.sample(
        lambda u: ~family.checks.is_exact(u) & ~family.checks.is_vague(u), size, seed
    )
    screen = learn(drawn)
    first = screen.routes(family, drawn)
    if first.ordinary.all():
        return screen, screen.regularised(family, drawn)
    if (blurred := first.exact | first.vague).any():  # zeros but for rounding error
        drawn = drawn.take(~blurred)
        screen = learn(drawn)
    return screen, screen.ordinary(family, drawn)


def _totaller(
    source: Source, rows: Callable[[Units], Units]
) -> Callable[[Callable[[Units], Sums]], Sums]:
    def total(fn: Callable[[Units], Sums]) -> Sums:
        def over_chunks(units: Units) -> Sums:
            return reduce(add_sums, map(fn, rows(units).blocks(CHUNK_ROWS)))

        return source.total(over_chunks, label="Fitting")

    return total


def _column_sums(x: Array, origin: Array) -> Sums:
    columns = np.subtract(x.T, origin[:, None], order="C")  # NumPy is slow along short rows
    return columns.sum(axis=1), columns @ columns.T


def _columns(
    terms: tuple[Term, ...], origin: Array, count: int, *moments: Array
) -> tuple[Array, Array, Array]:
    """Which columns are usable, and their means and sds, from `_column_sums` about `origin`."""
    offset = moments[0] / count
    covariance = moments[1] / count - np.outer(offset, offset)
    mean, sd = origin + offset, np.sqrt(np.maximum(np.diag(covariance), 0))
    varying = sd > 1e-13 * np.abs(mean)
    codes = [term.columns[0] for term in terms if term.kind == "groups"]
    mean[codes], varying[codes] = 0, False  # they are labels
    return _independent_columns(covariance, sd, varying, terms), mean, np.where(varying, sd, 0.0)


def _require_rows(family: Family, count: int) -> None:
    if count < LEAST_ROWS:
        zero = family.checks.is_vague(Units(np.zeros(1), np.ones(1), np.empty((1, 0))))[0]
        zeros = ", and for responses of zero" if zero else ""
        raise DataError(
            f"Shrinkage needs at least {LEAST_ROWS} usable rows, and these data have "
            f"{count}. Check for missing values, for zero or infinite values of the "
            f"{family.noise_name}{zeros}."
        )


def _independent_columns(
    covariance: Array, sd: Array, varying: Array, terms: tuple[Term, ...]
) -> Array:
    """A Cholesky factorisation that skips each column which the earlier ones explain."""
    usable, factor = np.zeros(len(sd), dtype=bool), np.zeros(covariance.shape)
    scale, rank = np.where(varying, sd, np.inf), 0
    for term in sorted(terms, key=lambda term: term.kind == "smooth"):
        for column in term.columns:
            if _is_penalised(term, column):
                usable[column] = varying[column] and term.kind != "groups"
                continue
            correlation = covariance[column] / (scale * scale[column])
            rest = correlation - factor[:rank, column] @ factor[:rank]
            if rest[column] > 1e-9:
                factor[rank] = rest / np.sqrt(rest[column])
                usable[column], rank = True, rank + 1
    return usable


def _is_penalised(term: Term, column: int) -> bool:
    """Whether a column acts only through penalised coefficients, which collinearity cannot harm."""
    return term.kind in ("groups", "random", "pool") or (term.by and column == term.columns[-1])


def _warn_of_unusable(training: Training) -> None:
    # A smooth may share its straight-line part with another term, as in x + s(x).
    left_out = [
        label
        for term in training.terms
        for column, label in zip(term.columns, term.column_labels, strict=True)
        if not _is_penalised(term, column)
        and (training.x_sd[column] == 0 or not (training.usable[column] or term.kind == "smooth"))
    ]
    more = f" and {len(left_out) - 5} more" if len(left_out) > 5 else ""
    training.warn.withdraw("collinear")
    if left_out:
        training.warn(
            "collinear",
            "Left out of the fit as constant, or collinear with other covariates: "
            f"{', '.join(left_out[:5])}{more}.",
        )
