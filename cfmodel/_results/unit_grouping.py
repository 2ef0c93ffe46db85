"""Totals of a long table, in which one unit's rows count as one term of each total."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.across import whole_units
from cfmodel._base.units import Units, join_units
from cfmodel._methods.joint import Shared, level_matrix
from cfmodel._results.grouping import Batch, Grouping
from cfmodel._results.totals import Totals

_MOST_COMPACTED = 2000


@dataclass(frozen=True)
class UnitGrouping(Grouping):
    null: float

    @classmethod
    def of(cls, grouping: Grouping, null: float) -> UnitGrouping:
        return cls(grouping.table, grouping.groups, null)

    def total(self, fn: Callable[[Batch], Any], label: str) -> Any:
        return super().total(partial(_on_terms, fn, self.null), label)


class UnitTotals(Totals):
    """Few totals of many units share a factor for each total, which is far quicker to draw."""

    def shared(self, units: Units) -> Shared:
        return self._compact.take(units.y.astype(np.intp))

    @cached_property
    def _compact(self) -> Shared:
        common, levels, variance = self._shared
        (used, places), count = np.unique(levels.indices, return_inverse=True), len(variance)
        if count > min(len(used), _MOST_COMPACTED):
            return self._shared
        narrow = sparse.csr_array((levels.data, places, levels.indptr), shape=(count, len(used)))
        cov = (narrow @ narrow.T).toarray()
        sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        root = sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return Shared(np.hstack([common, root]), level_matrix(count), variance)


def _on_terms(fn: Callable[[Batch], Any], null: float, batch: Batch) -> Any:
    """A term stands for null + Σ factor (θ - null). Exact rows stay as they are."""
    rows, codes, weights, names = batch
    runs, exact = whole_units(rows)[1], rows.noise == 0
    cells = (runs * (codes.max() + 1) + codes)[~exact]
    _, first, terms = np.unique(cells, return_index=True, return_inverse=True)
    first = np.flatnonzero(~exact)[first]
    factors = np.zeros((len(first), rows.extra["ys"].shape[1]))
    factors[terms, rows.extra["condition"][~exact].astype(int)] = weights[~exact]
    sums = factors.sum(axis=1)
    scales = np.abs(factors).sum(axis=1) * np.where(sums < 0, -1, 1)
    apart = (np.bincount(runs[first])[runs[first]] == 1).astype(float)
    units = rows.take(first).with_extra(factors=factors / scales[:, None], apart=apart)
    # Where a term's weights differ in sign, its scale counts the null too often.
    mixed = np.flatnonzero((sums != scales) & (null != 0))
    at_null = replace(units.take(mixed), y=np.full(len(mixed), null), noise=np.zeros(len(mixed)))
    none = np.zeros((exact.sum(), factors.shape[1]))
    known = rows.take(exact).with_extra(factors=none, apart=none[:, 0])
    origins = np.r_[first, first[mixed], np.flatnonzero(exact)]
    weights = np.r_[scales, (sums - scales)[mixed], weights[exact]]
    return fn(Batch(join_units([units, at_null, known]), codes[origins], weights, names[origins]))
