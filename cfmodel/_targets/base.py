"""What every kind of target provides: marginals, shared error, draws and weighted sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import at_scores
from cfmodel._methods.fit import Fit
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.draws import Copula, SharedDraws
from cfmodel._targets.grouping import Assignment
from cfmodel._targets.shared_error import SharedError
from cfmodel.errors import OptionError

B = TypeVar("B", bound="TargetBlock")


class TargetBlock(ABC):
    """Some of the targets, in memory. A Dask task gets one, so it must not hold a table."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self: B, rows: Array | slice) -> B: ...

    @abstractmethod
    def join(self: B, others: Sequence[B]) -> B: ...

    @property
    @abstractmethod
    def extra(self) -> Mapping[str, Array]:
        """The values of `Query.extra`, one for each target."""

    @abstractmethod
    def marginals(self) -> Distribution: ...

    @abstractmethod
    def shared_error(self) -> SharedError | None:
        """The part of each one's error that others share; None if the fit cannot say."""

    @abstractmethod
    def nulls(self) -> Array:
        """The values at which the targets may have a point mass."""

    def origins(self) -> Array:
        """The values from which signs are measured."""
        return self.nulls()

    def null_chances(self, marginals: Distribution) -> Array:
        return marginals.atom(self.nulls())

    def copula(self, marginals: Distribution) -> Copula | None:
        error = self.shared_error()
        return None if error is None else Copula.of(error, marginals)

    def draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        """Shape (targets, count). Shared errors come from `shared`, and the rest from `rng`."""
        out = np.empty((len(self), count))
        for rows, chunk in self.chunks():  # in turn, as they share a generator
            marginals = chunk.marginals()
            if (copula := chunk.copula(marginals)) is None:
                out[rows] = marginals.sample(count, rng)
            else:
                scores, closest = shared.scores(copula, rng), copula.correlations.max()
                out[rows] = at_scores(marginals, scores, copula.cdf, count, closest, rng)
                del scores  # before the next chunk draws its own
        return out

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
        return self.fit.rule.null is not None

    @property
    def ranks_share_error(self) -> bool:
        """Whether the shared error can change the order, so that ranks must count it."""
        return self.fit.rule.level_error is not None

    @property
    def shares_unit_error(self) -> bool:
        """Whether several targets belong to one unit, and so move too closely for a copula."""
        return False

    def refuse_lfdr(self) -> NoReturn:
        cure = (
            "Fit the default method with null=0, or use lfsr and svalue."
            if self.fit.family.link.signed
            else "Fit the default method with null=, or compare with a value by prob(lower=...)."
        )
        raise OptionError(f"This fit has no exact null, and so no lfdr or qvalue. {cure}")

    @abstractmethod
    def mgfs(self, points: Array, names: Sequence[Any], subject: str) -> Any:
        """A frame of E[exp(tθ)] at these points t. `subject` is the call that asks."""

    @abstractmethod
    def contrast(self, a: Any, b: Any) -> Targets:
        """Each unit's effect in condition `a`, less that in `b`."""

    @abstractmethod
    def null_in_all(self) -> Any:
        """A Series of each unit's chance of being null in every condition."""
