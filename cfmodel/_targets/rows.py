"""The rows of a table as targets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.shared import Loadings, RealEffect
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._methods.fit import Fit, cannot_answer, in_chunks
from cfmodel._tables import Table
from cfmodel._targets.base import Query, TargetBlock, Targets
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.draws import Copula, SharedDraws
from cfmodel._targets.grouping import Assignment, Grouping
from cfmodel._targets.shared_error import SharedError
from cfmodel._targets.totals import Totals
from cfmodel.errors import DataError

_Parts = list[tuple[Array, Loadings]]  # of the rows in each mask


@dataclass(frozen=True)
class RowBlock(TargetBlock):
    fit: Fit
    units: Units

    def __len__(self) -> int:
        return len(self.units)

    def take(self, rows: Array | slice) -> RowBlock:
        return replace(self, units=self.units.take(rows))

    @property
    def extra(self) -> Mapping[str, Array]:
        return self.units.extra

    @cached_property
    def prepared(self) -> Units:
        return self.fit.prepared(self.units)

    def marginals(self) -> Distribution:
        return self.fit.distribution(self.prepared, prepared=True)

    def nulls(self) -> Array:
        return self.fit.rule.nulls(self.units)

    def joint(self) -> tuple[Distribution, SharedError | None]:
        marginals, parts = self._with_loadings()
        if parts is None:
            return marginals, None
        error = SharedError.of(len(self), parts)
        if self.fit.family.order > 0 or (slopes := _log_variance_slopes(parts)) is None:
            return marginals, error
        # A variance's mean is 1 / (μ - V / μ), where its precision has mean μ and variance V. So a
        # rise in log V acts as a fall in log μ of c / (1 + c) times as much, with c = V / μ².
        c = np.nan_to_num(marginals.variance / marginals.mean**2)
        return marginals, error.less(slopes * np.nan_to_num(marginals.mean * c / (1 + c))[:, None])

    def _chunk_draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        marginals, parts = self._with_loadings()
        if not parts or not all(each.real_effect for _, each in parts):
            return shared.draws(count, marginals, self._copula(marginals, parts), rng)
        # The copula carries the error in the groups' effects, and the choice carries the rest.
        error = SharedError.of(len(self), parts)
        copula = Copula.of(error.less(error.common), marginals) if error.levels.nnz else None
        pair = np.array([shared.draws(count, marginals, copula, rng) for _ in range(2)])
        found = [(mask, each.real_effect()) for mask, each in parts if each.real_effect]
        real = RealEffect(*(_scattered([(m, each[i]) for m, each in found]) for i in range(3)))
        return shared.choose_by_score(pair, self.nulls(), real, self.fit.family, rng)

    def _copula(self, marginals: Distribution, parts: _Parts | None) -> Copula | None:
        if parts is None:
            return None
        error = SharedError.of(len(self), parts)
        if (slopes := _log_variance_slopes(parts)) is None:
            return Copula.of(error, marginals)
        return Copula.with_widening(error, marginals, slopes, self.fit.family)

    def _with_loadings(self) -> tuple[Distribution, _Parts | None]:
        """Exact and outlying rows do not use the prior, and have none."""
        fit, family, units = self.fit, self.fit.family, self.prepared
        routes, parts = fit.screen.routes(family, units), []
        for mask, rule in ((routes.ordinary, fit.rule), (routes.vague, fit.rule.for_vague)):
            if mask.any():
                own = fit.screen.regularised(family, units if mask.all() else units.take(mask))
                if rule is None or (loadings := rule.loadings(family, own)) is None:
                    return self.marginals(), None
                parts.append((mask, loadings))
                if mask.all() and loadings.posterior:
                    return loadings.posterior(), parts
        return self.marginals(), parts


def _log_variance_slopes(parts: _Parts) -> Array | None:
    """In the last of the common factors; (n, factors)."""
    found = [(mask, each.of_log_variance()) for mask, each in parts if each.of_log_variance]
    return _scattered(found).T if found else None


def _scattered(parts: list[tuple[Array, Array]]) -> Array:
    """Each part's values in the columns of its mask, and zeros in the others."""
    mask, values = parts[0]
    if mask.all():
        return values
    out = np.zeros((*values.shape[:-1], len(mask)))
    for mask, values in parts:
        out[..., mask] = values
    return out


class Rows(Targets):
    block: type[RowBlock] = RowBlock

    def __init__(self, fit: Fit, table: Table, columns: NamedColumns | None = None) -> None:
        self.fit, self.table, self.lazy = fit, table, table.lazy
        self.columns = columns or NamedColumns(table.frame, table.source)

    @property
    def description(self) -> str:
        return f"each unit's {self.fit.family.parameter}"

    @property
    def index(self) -> pd.Index:
        return self.table.index

    def answer(self, query: Query) -> Any:
        fn, names, extra, seed, label = query
        numbers = {name: value for name, value in extra.items() if np.isscalar(value)}
        columns = {name: value for name, value in extra.items() if name not in numbers}
        table = self.table.with_extra(**columns) if columns else self.table
        block_of = partial(self.block, self.fit)

        def on_units(units: Units, *rng: np.random.Generator) -> Array:
            filled = {name: np.full(len(units), number) for name, number in numbers.items()}
            return fn(block_of(units.with_extra(**filled)), *rng)

        if seed is None:
            return table.collect(on_units, names, label=label)
        return table.collect_seeded(on_units, names, seed, label=label)

    def summed(self, assignment: Assignment) -> Totals:
        if self.fit.method in ("paper", "mle"):
            raise cannot_answer(self.fit, "totals and averages")
        if self.table.n_rows == 0:
            raise DataError("The table has no rows to add up.")
        return Totals(self.fit, partial(self.block, self.fit), self.grouped(assignment))

    def grouped(self, assignment: Assignment) -> Grouping:
        return Grouping(self.table, assignment)

    def mgfs(self, points: Array, names: Sequence[Any], subject: str) -> Any:
        columns = in_chunks(partial(self.fit.mgfs, points=points))
        return self.table.collect(columns, names, dtype=points.dtype)
