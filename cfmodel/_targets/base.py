"""What every kind of target provides: marginals, shared error, draws and weighted sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._methods.fit import Fit
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.draws import Copula, SharedDraws
from cfmodel._targets.grouping import Assignment
from cfmodel._targets.shared_error import SharedError
from cfmodel.errors import OptionError

B = TypeVar("B", bound="TargetBlock")
# From some targets' marginals, and their block, to the columns of a result.
Columns = Callable[[Distribution, "TargetBlock"], list[Array]]

_CHUNK_NUMBERS = 160_000  # in one array of components by targets


class TargetBlock(ABC):
    """Some of the targets, in memory. A Dask task gets one, so it must not hold a table."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self: B, rows: Array | slice) -> B: ...

    @property
    @abstractmethod
    def extra(self) -> Mapping[str, Array]:
        """The values of `Query.extra`, one for each target."""

    @abstractmethod
    def marginals(self) -> Distribution: ...

    @abstractmethod
    def joint(self) -> tuple[Distribution, SharedError | None]:
        """The marginals, and the part of their error that is shared, if the fit can say."""

    @abstractmethod
    def nulls(self) -> Array:
        """The values at which the targets may have a point mass."""

    def origins(self) -> Array:
        """The values from which signs are measured."""
        return self.nulls()

    def null_chances(self, marginals: Distribution) -> Array:
        return marginals.atom(self.nulls())

    def draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        """Shape (targets, count). Shared errors come from `shared`, and the rest from `rng`."""
        out = np.empty((len(self), count))
        for rows, chunk in self.chunks():  # in turn, as they share a generator
            out[rows] = chunk._chunk_draws(count, shared, rng)
        return out

    def _chunk_draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        marginals, error = self.joint()
        return shared.draws(count, marginals, error and Copula.of(error, marginals), rng)

    def chunks(self: B, size: int = CHUNK_ROWS) -> Iterator[tuple[slice, B]]:
        for first in range(0, len(self), size):
            yield (rows := slice(first, first + size)), self.take(rows)


class Query(NamedTuple):
    """Some columns to work out for every target."""

    fn: Callable[..., Array]  # from a `TargetBlock` to shape (targets, names)
    names: Sequence[Any]
    extra: Mapping[str, Any] = MappingProxyType({})  # each a number, or a value for each target
    seed: int | None = None  # if given, `fn` also gets a generator of the block's own
    label: str = "Posterior"  # of the progress bar


class Targets(ABC):
    """The quantities that a `Posterior` has a row for. Each kind refuses what it cannot answer."""

    fit: Fit
    columns: NamedColumns  # what an argument with a value for each target may name
    lazy = False  # the results are Dask frames
    is_sum = False
    shares_unit_error = False  # several belong to one unit, and so move too closely for a copula

    @property
    @abstractmethod
    def description(self) -> str:
        """Completes "Posterior of"."""

    @property
    @abstractmethod
    def index(self) -> pd.Index:
        """The labels of targets in memory."""

    @abstractmethod
    def answer(self, query: Query) -> Any:
        """A frame with a row for each target, from all their blocks."""

    def collect(self, names: Sequence[Any], fn: Columns, **extra: Any) -> Any:
        """The `answer` to a question that takes each target alone."""
        return self.answer(Query(partial(_on_marginals, fn), names, extra))

    @abstractmethod
    def summed(self, assignment: Assignment) -> Targets:
        """The weighted sum of each group of these targets."""

    @property
    def absolute(self) -> Targets:
        """These targets before they were made relative to anything."""
        return self

    @property
    def bounds(self) -> Array:
        """The least and the greatest value of each; it broadcasts to shape (2, targets)."""
        link = self.fit.family.link
        return np.array([[link.lowest], [link.highest]])

    @property
    def has_sign(self) -> bool:
        return self.fit.family.link.signed or self.fit.rule.null is not None

    @property
    def has_lfdr(self) -> bool:
        return self.fit.rule.null is not None and not self.absolute.is_sum

    @abstractmethod
    def mgfs(self, points: Array, names: Sequence[Any], subject: str) -> Any:
        """A frame of E[exp(tθ)] at these points t. `subject` is the call that asks."""

    def contrast(self, a: Any, b: Any) -> Targets:
        """Each unit's effect in condition `a`, less that in `b`."""
        raise self._needs_conditions("contrast")

    def null_in_all(self) -> Any:
        """A Series of each unit's chance of being null in every condition."""
        raise self._needs_conditions("by_unit=True")

    def _needs_conditions(self, subject: str) -> OptionError:
        if self.is_sum:
            return OptionError(
                f"{subject} is for the posterior of the rows, and not of their sums. For a "
                "difference of sums, use total() with weights of 1 and -1."
            )
        return OptionError(
            f"{subject} is for units in several conditions. Fit them with unit= and across=."
        )


def _on_marginals(fn: Columns, block: TargetBlock) -> Array:
    """Each chunk has a fixed cost, so they are long where the mixtures are short."""
    count = 1
    if len(block) > CHUNK_ROWS:
        components = block.take(slice(None, None, len(block) // 32)).marginals().components
        most = np.clip(_CHUNK_NUMBERS // components, CHUNK_ROWS // 4, 4 * CHUNK_ROWS)
        count = max(-(-len(block) // int(most)), 2)  # so that one block uses two cores
    chunks = (chunk for _, chunk in block.chunks(-(-len(block) // count)))
    return np.hstack([*map_in_order(lambda chunk: fn(chunk.marginals(), chunk), chunks)]).T
