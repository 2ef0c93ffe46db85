"""The error that any rows share, whether a rule serves them or not, and draws of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cfmodel._base.shared import LevelError
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import at_scores, score_correlations
from cfmodel._methods.fit import Fit
from cfmodel._tables.training import CHUNK_ROWS
from cfmodel.errors import OptionError

_UNSEEN = 2**40  # an unseen level j < 0 has the column _UNSEEN - j; a fitted one has its number
_COLUMNS = 2**62
_DRAWN_NUMBERS, _KEPT_NUMBERS = 2**22, 2**26


class Shared(NamedTuple):
    """`Loadings` with a row for each unit, in a form that can be summed."""

    common: Array  # (n, factors); rows that no rule serves may come with no factors
    levels: Any  # a sparse matrix
    variance: Array

    def take(self, rows: Array | slice) -> Shared:
        return Shared(self.common[rows], self.levels[rows], self.variance[rows])


def join_shared(parts: list[Shared]) -> Shared:
    width = max(part.common.shape[1] for part in parts)
    common = [np.pad(part.common, [(0, 0), (0, width - part.common.shape[1])]) for part in parts]
    levels = sparse.csr_array(sparse.vstack([part.levels for part in parts], format="csr"))
    return Shared(np.vstack(common), levels, np.concatenate([part.variance for part in parts]))


class Source(Protocol):
    """What a posterior describes: the rows of a fit, or totals of them."""

    @property
    def level_error(self) -> LevelError | None: ...

    def distribution(self, units: Units) -> Distribution: ...

    def shared(self, units: Units) -> Shared | None:
        """None if the fit cannot say."""

    def origin(self, units: Units) -> Array:
        """The value from which each one's sign is measured."""


@dataclass(frozen=True)
class Rows:
    fit: Fit

    @property
    def level_error(self) -> LevelError | None:
        return self.fit.rule.level_error

    def distribution(self, units: Units) -> Distribution:
        return self.fit.distribution(units)

    def origin(self, units: Units) -> Array:
        return np.full(len(units), self.fit.rule.null or 0.0)

    def shared(self, units: Units) -> Shared | None:
        """Exact and outlying rows do not use the prior, and so share nothing."""
        fit, family, count = self.fit, self.fit.family, len(units)
        units = fit.prepared(units)
        routes = fit.screen.routes(family, units)
        common, levels, variance = np.zeros((count, 0)), level_matrix(count), np.zeros(count)
        for mask, rule in ((routes.ordinary, fit.rule), (routes.vague, fit.rule.for_vague)):
            if not mask.any():
                continue
            own = fit.screen.regularised(family, units if mask.all() else units.take(mask))
            if rule is None or (found := rule.loadings(family, own)) is None:
                return None
            if mask.all():
                common = found.common.T
            else:
                common = np.pad(common, [(0, 0), (0, len(found.common) - common.shape[1])])
                common[mask] = found.common.T
            ids, rows = found.levels.astype(np.int64), np.flatnonzero(mask)
            columns = np.where(ids < 0, _UNSEEN - ids, ids).ravel()
            levels += level_matrix(count, np.tile(rows, len(ids)), columns, found.weights.ravel())
            variance[mask] = found.variance
        return Shared(common, levels, variance)


def level_matrix(count: int, rows: Any = (), columns: Any = (), values: Any = ()) -> Any:
    """Repeated entries are added. It is far too wide to multiply, or to make dense."""
    places = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    return sparse.csr_array((np.asarray(values, float), places), shape=(count, _COLUMNS))


def level_variances(levels: Any, error: LevelError | None) -> Array:
    entries = levels.tocoo()
    unseen = entries.col >= _UNSEEN
    variances = np.zeros(levels.shape[0])
    np.add.at(variances, entries.row[unseen], entries.data[unseen] ** 2)
    if error is not None and len(rows := np.unique(entries.row[~unseen])):
        variances[rows] += error.variances(levels[rows][:, : error.size])
    return variances


@dataclass(frozen=True)
class SharedDraws:
    """The same `count` draws of the shared errors for every block of rows that asks."""

    error: LevelError | None
    count: int
    seed: int

    def scores(self, shared: Shared, correlations: Array, rng: np.random.Generator) -> Array:
        """Each unit's standard normal scores; shape (n, count)."""
        sd = np.sqrt(shared.variance)
        correlations = np.where(sd > 0, correlations, 0)
        scores = rng.standard_normal((len(sd), self.count))
        scores *= np.sqrt(1 - correlations**2)[:, None]
        scores += self._errors(shared) * (correlations / np.where(sd > 0, sd, 1))[:, None]
        return scores

    def _errors(self, shared: Shared) -> Array:
        factors = self._stream(0).standard_normal((shared.common.shape[1], self.count))
        errors, levels = shared.common @ factors, shared.levels
        used, places = np.unique(levels.indices, return_inverse=True)
        if len(used):
            shape = levels.shape[0], len(used)
            narrow = sparse.csr_array((levels.data, places, levels.indptr), shape=shape)
            errors += narrow @ self._levels(used)
        return errors

    def _levels(self, columns: Array) -> Array:
        draws, fitted = np.empty((len(columns), self.count)), columns < _UNSEEN
        if self.error is not None and fitted.any():
            batches = (
                self._kept if self.error.size * self.count <= _KEPT_NUMBERS else self._fitted()
            )
            draws[fitted] = np.hstack([batch[columns[fitted]] for batch in batches])
        for row in np.flatnonzero(~fitted):
            draws[row] = self._stream(int(columns[row])).standard_normal(self.count)
        return draws

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._fitted())

    def _fitted(self) -> Iterator[Array]:
        assert self.error is not None
        rng, step = self._stream(1), _DRAWN_NUMBERS // self.error.size + 1
        for first in range(0, self.count, step):
            yield self.error.draw(min(step, self.count - first), rng)

    def _stream(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, number, 1])


def correlations_with(shared: Shared, distribution: Distribution) -> Array:
    """Of each unit's normal score with its shared error."""
    variance = distribution.variance
    share = np.divide(shared.variance, variance, out=np.zeros(len(variance)), where=variance > 0)
    return score_correlations(distribution, np.minimum(share, 1))


def joint_draws(
    source: Source, count: int, draws: SharedDraws, units: Units, rng: np.random.Generator
) -> Array:
    """Shape (n, count). The shared errors come from `draws`, and the rest from `rng`."""
    parts = []
    for chunk in units.blocks(CHUNK_ROWS):  # in turn, as they share a generator
        distribution, shared = source.distribution(chunk), source.shared(chunk)
        if shared is None:
            parts.append(distribution.sample(count, rng))
        else:
            correlations = correlations_with(shared, distribution)
            scores = draws.scores(shared, correlations, rng)
            parts.append(at_scores(distribution, scores, count, correlations.max(), rng))
    return np.vstack(parts)


def cannot_answer(fit: Fit, question: str) -> OptionError:
    """The refusal of a question that needs the error in the prior."""
    if hasattr(fit.rule, "across"):
        return OptionError(
            f"A fit with across= cannot give {question}. See its patterns, or fit one condition "
            "alone."
        )
    if fit.method in ("anchored", "linear"):
        return OptionError(
            f"This fit was saved by an earlier release, which did not keep what is needed for "
            f"{question}. Fit the model again."
        )
    lack = "has no prior" if fit.method in ("paper", "mle") else "keeps no error for its prior"
    return OptionError(
        f"method={fit.method!r} {lack}, so it cannot give {question}. Fit the default method, or "
        "method='linear'."
    )
