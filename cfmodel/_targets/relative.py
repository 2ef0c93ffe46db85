"""Targets less a value of their own, or divided by it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._base.units import Array
from cfmodel._distributions.base import Compared, Distribution
from cfmodel._formula.columns import describe_rows
from cfmodel._targets.base import Query, TargetBlock, Targets
from cfmodel._targets.columns import map_columns, read_numbers
from cfmodel._targets.draws import SharedDraws
from cfmodel._targets.grouping import Assignment
from cfmodel._targets.shared_error import SharedError
from cfmodel.errors import DataError, OptionError

_TO, _ORIGIN = "relative to", "relative origin"  # extra values of the targets


def relative(targets: Targets, to: Any) -> Relative:
    """`to` is a number, the name of a column, or a value for each target."""
    ratio, columns = not targets.fit.family.link.signed, targets.columns
    if to is None or (np.isscalar(to) and not isinstance(to, str)):
        if (to := number("to", to)) <= 0 and ratio:
            raise OptionError(
                f"to must be positive, as these values are divided by it, not {to:g}."
            )
    else:
        values = columns.read("to", to)
        name = f"to={to!r}" if isinstance(to, str) else "to"
        to = columns.converted("to", values, partial(_checked, name, ratio))
    if isinstance(targets, Relative):
        column, other = (targets.to, to) if np.isscalar(to) else (to, targets.to)
        combine = np.multiply if ratio else np.add
        to = combine(column, other) if np.isscalar(column) else map_columns(combine, column, other)
    return Relative(targets.absolute, to, float(ratio))


def _checked(name: str, ratio: bool, values: pd.Series) -> Array:
    to = read_numbers(name, values)
    if len(rows := np.flatnonzero(np.isinf(to) | (ratio & (to <= 0)))):
        fault = "zero, negative or infinite" if ratio else "infinite"
        reason = "a ratio" if ratio else "a difference"
        raise DataError(
            f"{name} is {fault} in {describe_rows(values.index, rows)}, so {reason} has no "
            "meaning there. Correct those values, or make them missing to leave the rows out."
        )
    return to


@dataclass(frozen=True)
class RelativeBlock(TargetBlock):
    inner: TargetBlock
    ratio: bool

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Array | slice) -> RelativeBlock:
        return replace(self, inner=self.inner.take(rows))

    @property
    def extra(self) -> Mapping[str, Array]:
        return self.inner.extra

    def marginals(self) -> Compared:
        return self._compared(self.inner.marginals())

    def joint(self) -> tuple[Compared, SharedError | None]:
        marginals, error = self.inner.joint()
        if error and self.ratio:
            error = error.scaled(1 / self._to)
        return self._compared(marginals), error

    def _compared(self, marginals: Distribution) -> Compared:
        return Compared(marginals, self._to, self.ratio, self.inner.nulls(), self.origins())

    def nulls(self) -> Array:
        return self.inner.nulls() / self._to if self.ratio else self.inner.nulls() - self._to

    def origins(self) -> Array:
        return self.extra[_ORIGIN]

    def null_chances(self, marginals: Distribution) -> Array:
        assert isinstance(marginals, Compared)
        return self.inner.null_chances(marginals.inner)

    def draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        draws = self.inner.draws(count, shared, rng)
        return (np.divide if self.ratio else np.subtract)(draws, self._to[:, None], out=draws)

    @property
    def _to(self) -> Array:
        """Where it is missing, any value will do, as `Relative.answer` blanks the result."""
        return np.nan_to_num(self.extra[_TO], nan=1.0)


class Relative(Targets):
    """θ - `to` where θ has a sign, and otherwise θ / `to`. Signs are measured from `origin`.

    Each is a number, or has a value for each target. A target whose `to` is NaN has no result.
    """

    def __init__(self, inner: Targets, to: Any, origin: Any) -> None:
        self._inner, self.to, self._origin = inner, to, origin
        self.fit, self.columns, self.lazy = inner.fit, inner.columns, inner.lazy
        self._ratio = not inner.fit.family.link.signed

    @property
    def description(self) -> str:
        return f"{self._inner.description}, as a {'ratio' if self._ratio else 'difference'}"

    @property
    def index(self) -> pd.Index:
        return self._inner.index

    def answer(self, query: Query) -> Any:
        fn, ratio = query.fn, self._ratio

        def on_block(block: TargetBlock, *rng: np.random.Generator) -> Array:
            values, missing = fn(RelativeBlock(block, ratio), *rng), np.isnan(block.extra[_TO])
            return np.where(missing[:, None], np.nan, values) if missing.any() else values

        extra = {**query.extra, _TO: self.to, _ORIGIN: self._origin}
        return self._inner.answer(query._replace(fn=on_block, extra=extra))

    def summed(self, assignment: Assignment) -> Relative:
        """Σ w (θ - to) = Σ w θ - Σ w to, and Σ w θ / to = Σ (w / to) θ."""
        if np.isnan(shifts := assignment.sums(self.to)).any():
            raise DataError("to is missing in rows that have weight. Give them a weight of 0.")
        if not self._ratio:
            return Relative(self._inner.summed(assignment), shifts, 0.0)
        weights = map_columns(
            lambda w, to: np.where(w == 0, 0, w / to), assignment.weights, self.to
        )
        sums = self._inner.summed(assignment._replace(weights=weights))
        return Relative(sums, 1.0, assignment.sums(self._origin))

    @property
    def absolute(self) -> Targets:
        return self._inner

    @property
    def bounds(self) -> Array:
        return self._inner.bounds / self.to if self._ratio else self._inner.bounds - self.to

    def mgfs(self, points: Array, names: Sequence[Any], subject: str) -> Any:
        raise _comes_first(f"{subject}()")

    def contrast(self, a: Any, b: Any) -> Targets:
        raise _comes_first("contrast()")


def _comes_first(subject: str) -> OptionError:
    return OptionError(f"{subject} is not for relative values. Ask for it before relative().")
