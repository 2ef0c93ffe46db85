"""The arrays that pass from the formula layer to the numerical modules."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sums = tuple[Any, ...]
Censoring = tuple[int | str, int | str]  # the least and greatest hidden count, or their columns
RANGE_ENDS = ("least", "greatest")  # the names of such columns in `Units.extra`
IS_NEW = "is_new"  # in `Units.extra`, 1 for a row that equals a fitted one but is not it


@dataclass(frozen=True)
class Units:
    """Some complete rows, as float64 arrays that nobody writes to."""

    y: Array  # (n,) response; NaN where it is censored, or where the noise says there is none
    noise: Array  # (n,) sampling variance, exposure or degrees of freedom
    x: Array  # (n, p) parametric columns without the intercept, and the raw inputs of smooths
    # Whatever else a row's likelihood needs, by name. The first axis of each is the row.
    extra: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def df(self) -> Array | None:
        """The degrees of freedom of the variance, where it is an estimate."""
        return self.extra.get("df")

    @property
    def offset(self) -> Array | float:
        """A known addition to each row's prior centre, on the link scale."""
        return self.extra.get("offset", 0.0)

    def nulls(self, null: float | str | None) -> Array:
        """Each row's, from a fit's one value or the name of their column; zero if it has none."""
        return self.extra["null"] if isinstance(null, str) else np.full(len(self), null or 0.0)

    @property
    def arrays(self) -> list[Array]:
        return [self.y, self.noise, self.x, *self.extra.values()]

    def with_arrays(self, arrays: Iterable[Array]) -> Units:
        """Units of the same kind, from arrays in the order of `arrays`."""
        y, noise, x, *extra = arrays
        return Units(y, noise, x, dict(zip(self.extra, extra, strict=True)))

    def with_extra(self, **extra: Array) -> Units:
        return replace(self, extra={**self.extra, **extra})

    def take(self, rows: Array | slice) -> Units:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.shape == self.y.shape:
            places = np.flatnonzero(rows)  # a mask is slow to apply to a matrix
            return self.with_arrays(array.take(places, axis=0) for array in self.arrays)
        return self.with_arrays(array[rows] for array in self.arrays)

    def blocks(self, size: int) -> Iterator[Units]:
        """Consecutive slices of at most `size` rows; one empty slice if there are no rows."""
        for start in range(0, max(len(self), 1), size):
            yield self.take(slice(start, start + size))


@dataclass(frozen=True)
class Term:
    """One term of the formula, and where its columns lie in `Units.x`."""

    name: str  # as a user would write it: "s(expr)", "C(area)", "x:g"
    # In a "factor" every column is a 0/1 indicator. "groups" has a column of codes, and then one
    # for any slope: a fitted level is its number, and an unseen one a negative hash of its label.
    # A series ends with two more, of the time and of the series' own code.
    # Only designs saved in formats 1 and 2 have "random" terms, with an indicator for each level.
    kind: Literal["numeric", "factor", "smooth", "pool", "groups", "random"]
    columns: tuple[int, ...]
    labels: tuple[str, ...]  # one for each column; a smooth's inputs; the levels of "groups"
    k: int | None = None  # a smooth's number of centres, where the user chose it
    by: bool = False  # the last column multiplies the smooth of the others
    by_numeric: bool = False  # that column is any number, not a level's 0/1, so nothing is centred
    variable: str = ""  # what "groups" are of: "g", "g:h", or "g:x" for a slope
    levels: tuple[Any, ...] = ()  # their values in the data; tuples where factors are crossed
    # For a map, the distinct pairs i < j of the numbers of neighbouring levels; shape (m, 2).
    edges: Array | None = field(default=None, compare=False)
    # For a series, each level's time and the code of its series; shape (levels, 2).
    times: Array | None = field(default=None, compare=False)

    @property
    def column_labels(self) -> tuple[str, ...]:
        """One for each column."""
        return (self.variable,) * len(self.columns) if self.kind == "groups" else self.labels

    @property
    def is_plain_groups(self) -> bool:
        """Whether it gives each level an independent effect, with no slope."""
        return self.kind == "groups" and len(self.columns) == 1 and self.edges is None

    @property
    def measured(self) -> tuple[int, ...]:
        """The columns that hold measurements, and not indicators or codes."""
        if self.kind == "groups":
            return self.columns[1:] if self.times is None else self.columns[1:-2]
        return self.columns if self.kind in ("numeric", "smooth", "pool") else ()


class Problem(NamedTuple):
    """Rows that a family cannot use."""

    rows: Array  # boolean, (n,)
    part: str  # "response", "noise", or a name in `Units.extra`
    fault: str  # completes "<column> ...", as in "is negative"
    cure: str  # a full sentence


Check = Callable[[Units], list[Problem]]


def add_sums(left: Sums, right: Sums) -> Sums:
    return tuple(a + b for a, b in zip(left, right, strict=True))


def join_units(parts: list[Units]) -> Units:
    fields = zip(*(part.arrays for part in parts), strict=True)
    return parts[0].with_arrays(map(np.concatenate, fields))
