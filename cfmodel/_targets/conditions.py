"""The rows of a long table, in which one unit's effects are correlated, and their contrasts."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import whole_units
from cfmodel._base.units import Array, Units, join_units
from cfmodel._methods.conditions.rule import across_conditions
from cfmodel._methods.fit import Fit
from cfmodel._tables import Table
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.draws import SharedDraws
from cfmodel._targets.grouping import Assignment, Batch, Grouping
from cfmodel._targets.rows import RowBlock, Rows
from cfmodel.errors import OptionError


def rows_of(fit: Fit, table: Table, columns: NamedColumns | None = None) -> Rows:
    """The targets of a table's rows, of the kind that suits the table."""
    return (ConditionRows if table.design.across else Rows)(fit, table, columns)


class ConditionBlock(RowBlock):
    def draws(self, count: int, shared: SharedDraws, rng: np.random.Generator) -> Array:
        """From each unit's joint posterior, which needs no copula."""
        rule, rows = across_conditions(self.fit.rule, "sample"), self.prepared
        out, conditions = np.empty((len(rows), count)), rows.extra["condition"].astype(int)
        for own, posterior, places in rule.posteriors(rows):
            values = posterior.draws(count, rng, [shared.seed, 1])
            if rule.contrast:
                out[own] = values[rule.contrast[0], places] - values[rule.contrast[1], places]
            else:
                out[own] = values[conditions[own], places]
        return np.where((rows.noise == 0)[:, None], rows.y[:, None], out)


class ConditionRows(Rows):
    block = ConditionBlock
    shares_unit_error = True

    def grouped(self, assignment: Assignment) -> Grouping:
        merge = partial(_one_row_for_each_unit, self.fit)
        return Grouping(self.table, assignment, merge)

    def contrast(self, a: Any, b: Any) -> Contrasts:
        rule = across_conditions(self.fit.rule, "contrast")
        first, second = rule.across.number_of(a), rule.across.number_of(b)
        if first == second:
            raise OptionError(f"contrast needs two different conditions, but both are {a!r}.")
        fit = replace(self.fit, rule=replace(rule, contrast=(first, second)))
        return Contrasts(fit, self.table.by_unit())

    def null_in_all(self) -> Any:
        if not self.has_lfdr:
            raise OptionError("This fit has no exact null, and so no lfdr. Fit it with null=0.")
        column = partial(_null_in_all, self.fit)
        return self.table.by_unit().collect(column, ["lfdr"], label="Posterior")["lfdr"]


class Contrasts(Rows):
    """One for each unit. The fit's rule knows which two conditions they compare."""

    block = ConditionBlock

    def __init__(self, fit: Fit, table: Table) -> None:
        columns = _Unordered(None) if table.lazy else NamedColumns(pd.DataFrame(index=table.index))
        super().__init__(fit, table, columns)

    def contrast(self, a: Any, b: Any) -> Contrasts:
        raise OptionError("This is a contrast already. Ask the posterior of the rows.")

    def null_in_all(self) -> Any:
        raise OptionError("A contrast has a row for each unit already. Leave by_unit out.")


class _Unordered(NamedColumns):
    """The contrasts of a Dask table, which no column lines up with."""

    def read(self, name: str, *_: Any, **__: Any) -> Any:
        raise OptionError(
            "A Dask table's contrasts are in no set order, so they cannot be added up or paired "
            "with values. For a total, ask the posterior of the rows, with weights of 1 and -1."
        )

    converted = read


def _null_in_all(fit: Fit, units: Units) -> Array:
    parts = across_conditions(fit.rule, "by_unit").posteriors(fit.prepared(units))
    return np.vstack([posterior.responsibilities[:1, places].T for _, posterior, places in parts])


def _one_row_for_each_unit(fit: Fit, batch: Batch) -> Batch:
    """Merge the rows that one unit has in one total, since they are not independent.

    The merged row stands for null + Σ multiplier (θ - null). Exact rows stay as they are.
    """
    rows, codes, weights, names = batch
    runs, exact, null = whole_units(rows)[1], rows.noise == 0, float(fit.rule.null or 0)
    if exact.any():  # a variance of zero may yet be a gap, or an estimate
        exact = fit.prepared(rows).noise == 0
    cells = (runs * (codes.max() + 1) + codes)[~exact]
    _, first, terms = np.unique(cells, return_index=True, return_inverse=True)
    first = np.flatnonzero(~exact)[first]
    multipliers = np.zeros((len(first), rows.extra["ys"].shape[1]))
    multipliers[terms, rows.extra["condition"][~exact].astype(int)] = weights[~exact]
    sums = multipliers.sum(axis=1)
    scales = np.abs(multipliers).sum(axis=1) * np.where(sums < 0, -1, 1)
    apart = (np.bincount(runs[first])[runs[first]] == 1).astype(float)
    units = rows.take(first).with_extra(multipliers=multipliers / scales[:, None], apart=apart)
    # Where a unit's weights differ in sign, its scale counts the null too often.
    mixed = np.flatnonzero((sums != scales) & (null != 0))
    at_null = replace(units.take(mixed), y=np.full(len(mixed), null), noise=np.zeros(len(mixed)))
    none = np.zeros((exact.sum(), multipliers.shape[1]))
    known = rows.take(exact).with_extra(multipliers=none, apart=none[:, 0])
    origins = np.r_[first, first[mixed], np.flatnonzero(exact)]
    weights = np.r_[scales, (sums - scales)[mixed], weights[exact]]
    return Batch(join_units([units, at_null, known]), codes[origins], weights, names[origins])
