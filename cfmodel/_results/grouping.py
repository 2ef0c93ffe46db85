"""Read `by` and `weights`, and pass over a table's rows together with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Units
from cfmodel._formula import Design
from cfmodel._formula.columns import describe_rows
from cfmodel._tables import Table
from cfmodel._tables.blocks import Block
from cfmodel._tables.dask_tasks import map_aligned, map_reduce
from cfmodel._tables.inputs import column_names, keep_columns
from cfmodel._tables.partition import Partition
from cfmodel.errors import CfModelError, DataError, OptionError

_LEVEL, _WEIGHT = "level in a total", "weight in a total"  # extra columns of the table


class Batch(NamedTuple):
    """Some rows that have weight."""

    units: Units
    codes: Array  # the number of each one's group
    weights: Array
    names: pd.Index


def columns_read(data: Any, design: Design, covariates: Table) -> Any:
    """The formula's columns among `data`, such as an exposure, which a prior itself ignores."""
    wanted = {str(name) for name in design.all_columns} | set(map(str, covariates.frame.columns))
    try:
        held = keep_columns(data, [name for name in column_names(data) if str(name) in wanted])
    except CfModelError:  # the others may hold anything
        return covariates.frame
    return held if covariates.lazy or len(held) == covariates.n_rows else covariates.frame


def per_row(name: str, value: Any, held: Any) -> Any:
    """A Series with a value for each row of `held`, from the name of a column or from values."""
    lazy = not isinstance(held, pd.DataFrame)
    if isinstance(value, str):
        return _column(name, value, held, lazy)
    if hasattr(value, "to_delayed"):
        if not lazy:
            raise OptionError(f"{name} is a Dask object, and the table is in memory. Compute it.")
        if value.ndim != 1 or not hasattr(value, "index") or value.npartitions != held.npartitions:
            raise _not_aligned(name)
        return value
    if lazy:
        raise _not_aligned(name)
    wanted = f"{name} must be the name of a column, or {len(held):,} values: one for each row"
    if isinstance(value, pd.Series) and len(value) == len(held):
        if not value.index.equals(held.index):
            raise OptionError(f"The index of {name} is not the data's. Reindex it to match.")
        return value
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    if name != "weights" and len(shape) == 2 and len(held) in shape:
        raise OptionError(f"{wanted}. To cross columns, pass pd.MultiIndex.from_frame(columns).")
    if shape != (len(held),):
        raise OptionError(f"{wanted}, not {shape[0]:,}." if len(shape) == 1 else f"{wanted}.")
    if isinstance(value, pd.MultiIndex):
        value = value.to_flat_index()
    values = value if isinstance(value, list | pd.Categorical | pd.Index) else np.asanyarray(value)
    return pd.Series(values, name=getattr(value, "name", None)).set_axis(held.index)


def _column(name: str, column: str, held: Any, lazy: bool) -> Any:
    found = {str(each): each for each in held.columns}
    if column in found:
        return held[found[column]]
    if not lazy and column in held.index.names:
        return pd.Series(held.index.get_level_values(column), index=held.index)
    listed = f"only {', '.join(map(repr, found))}" if found else "none"
    raise OptionError(
        f"{name}={column!r} is not one of the columns kept from the data, which are those that the "
        f"formula reads ({listed}). Pass its values, as in {name}=data[{column!r}]."
    )


def _not_aligned(name: str) -> OptionError:
    return OptionError(
        f"For a Dask table, {name} must be the name of a column, or a Dask Series with the table's "
        f"rows and partitions, as in {name}=table['column']."
    )


def read_levels(name: str, values: pd.Series) -> pd.Index:
    """The distinct values, which are not yet sorted."""
    if len(rows := np.flatnonzero(values.isna())):
        raise DataError(
            f"{name} is missing in {describe_rows(values.index, rows)}. Give those rows a level of "
            "their own."
        )
    try:
        return pd.Index(values.unique(), name=values.name, tupleize_cols=False)
    except TypeError:
        raise DataError(f"{name} must hold one label for each row, and not lists.") from None


def _merge_levels(left: pd.Index, right: pd.Index) -> pd.Index:
    return left.append(right).unique()


def sort_levels(name: str, levels: pd.Index) -> pd.Index:
    try:
        return levels.sort_values()
    except TypeError:
        raise DataError(f"{name} mixes numbers and text. Convert it to one of them.") from None


def read_weights(values: pd.Series) -> Array:
    kind = pd.api.types.infer_dtype(values)
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        raise DataError("weights must hold numbers, or True and False. Convert them.")
    weights = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if len(rows := np.flatnonzero(~np.isfinite(weights))):
        raise DataError(
            f"weights is missing or infinite in {describe_rows(values.index, rows)}. Give a weight "
            "of 0 to leave a row out."
        )
    return weights


class Assignment(NamedTuple):
    """The groups and weights of rows in memory."""

    labels: pd.Index
    codes: Array
    weights: Array

    @classmethod
    def read(cls, held: pd.DataFrame, by: Any, weights: Any, whole: str) -> Assignment:
        """`whole` labels the one group that there is without `by`."""
        labels, codes = pd.Index([whole]), np.zeros(len(held), np.intp)
        if by is not None:
            by = per_row("by", by, held)
            labels = sort_levels("by", read_levels("by", by))
            codes = labels.get_indexer(by)
        if weights is None:
            return cls(labels, codes, np.ones(len(held)))
        return cls(labels, codes, read_weights(per_row("weights", weights, held)))

    def averaged(self) -> Assignment:
        divisors = _divisors(self.labels, _weight_sums(self.codes, self.weights, len(self.labels)))
        return self._replace(weights=self.weights / divisors[self.codes])


def some_labels(labels: pd.Index, places: Array) -> str:
    return ", ".join(map(repr, labels[places[:5]].tolist())) + ", ..." * (len(places) > 5)


def _weight_sums(codes: Array, weights: Array, count: int) -> Array:
    return np.array([np.bincount(codes, each, count) for each in (weights, np.abs(weights))])


def _divisors(labels: pd.Index, sums: Array) -> Array:
    if len(empty := np.flatnonzero(np.abs(sums[0]) <= 1e-12 * sums[1])):
        where = f" for {some_labels(labels, empty)}" * (len(labels) > 1)
        raise DataError(
            f"The weights sum to zero{where}, so there is no average. Give each group some "
            "weight. For a difference, use total()."
        )
    return sums[0]


@dataclass(frozen=True)
class Grouping:
    """Each row of a table has a level and a weight, and each level a group and a factor."""

    table: Table  # with each row's level and weight as extra columns
    groups: Assignment  # of the levels

    @classmethod
    def read(cls, table: Table, held: Any, by: Any, weights: Any, average: bool) -> Grouping:
        if table.n_rows == 0:
            raise DataError("The table has no rows to add up.")
        whole = "average" if average else "total"
        if table.lazy:
            rows = _read_on_dask(table, held, by, weights, whole)
        else:
            rows = Assignment.read(held, by, weights, whole)
            rows = rows.averaged() if average else rows
        table = table.with_extra(**{_LEVEL: rows.codes, _WEIGHT: rows.weights})
        factors = np.ones(count := len(rows.labels))
        if table.lazy and average:
            sums = table.map_reduce(partial(_partition_weights, count), add, "Grouping")
            factors /= _divisors(rows.labels, sums)
        return cls(table, Assignment(rows.labels, np.arange(count), factors))

    @property
    def labels(self) -> pd.Index:
        return self.groups.labels

    def regrouped(self, outer: Assignment) -> Grouping:
        """For totals of these groups' totals."""
        _, codes, factors = self.groups
        groups = Assignment(outer.labels, outer.codes[codes], factors * outer.weights[codes])
        return replace(self, groups=groups)

    def total(self, fn: Callable[[Batch], Any], label: str) -> Any:
        """Add up `fn` over the batches in a fixed order; None if no row has weight."""
        on_partition = partial(_partition_total, self.groups, fn, label, weighted=True)
        return self.table.map_reduce(on_partition, add, label)

    def unweighted_total(self, fn: Callable[[Batch], Any], label: str) -> Any:
        """The same over every complete row, each with a weight of 1."""
        on_partition = partial(_partition_total, self.groups, fn, label, weighted=False)
        return self.table.map_reduce(on_partition, add, label)


def _partition_total(
    groups: Assignment, fn: Callable[[Batch], Any], label: str, partition: Partition, weighted: bool
) -> Any:
    extra, index = dict(partition.extra), partition.index
    levels, weights = extra.pop(_LEVEL), extra.pop(_WEIGHT)
    weights = weights * groups.weights[levels] if weighted else np.ones(len(levels))
    unread = weights != 0

    def on_block(block: Block) -> Any:
        units, positions = block
        if not (kept := unread[positions]).all():
            units, positions = units.take(kept), positions[kept]
        unread[positions] = False
        batch = Batch(units, groups.codes[levels[positions]], weights[positions], index[positions])
        return fn(batch) if len(units) else None

    total = replace(partition, extra=extra).reduce(on_block, add, label)
    if weighted:
        require_estimates(index, unread)
    return total


def require_estimates(index: pd.Index, lacking: Array) -> None:
    if lacking.any():
        raise DataError(
            f"There is no estimate for {describe_rows(index, np.flatnonzero(lacking))}, as data "
            "are missing there. Give such rows a weight of 0. To count an unsampled unit by its "
            "prior, pass it as new data with an infinite variance, or an exposure or trials of 0."
        )


def _read_on_dask(table: Table, held: Any, by: Any, weights: Any, whole: str) -> Assignment:
    """Its codes and weights are Dask Series."""
    labels = pd.Index([whole])
    if by is not None:
        by = per_row("by", by, held)
        found = map_reduce(list(by.to_delayed()), _partition_levels, _merge_levels, "Grouping")
        labels = sort_levels("by", found).rename(by.name)
    weights = 1.0 if weights is None else per_row("weights", weights, held)
    return Assignment(
        labels,
        converted("by", whole if by is None else by, table, partial(_codes, labels), np.intp),
        converted("weights", weights, table, read_weights),
    )


def converted(
    name: str, values: Any, table: Table, convert: Callable[[pd.Series], Array], dtype: Any = float
) -> Any:
    """`convert` of each partition of a Dask Series or of a constant, beside the table's rows."""
    meta = pd.Series(index=table.frame._meta.index, dtype=dtype)
    return map_aligned(partial(_converted, name, convert), table.frame, values, meta=meta)


def _converted(
    name: str, convert: Callable[[pd.Series], Array], frame: pd.DataFrame, values: Any
) -> pd.Series:
    if not isinstance(values, pd.Series):
        values = pd.Series(values, index=frame.index)
    elif not values.index.equals(frame.index):
        raise _not_aligned(name)
    return pd.Series(convert(values), index=frame.index)


def _partition_levels(by: pd.Series) -> pd.Index | None:
    return read_levels("by", by) if len(by) else None


def _codes(labels: pd.Index, by: pd.Series) -> Array:
    # pandas 2 fills an index's hash table on first use, and another thread can read it half full.
    codes = labels.copy(deep=True).get_indexer(pd.Index(by))
    if (codes < 0).any():
        raise DataError(
            "by has other values each time that it is computed. Fix them first, as with persist()."
        )
    return codes


def _partition_weights(count: int, partition: Partition) -> Array:
    return _weight_sums(partition.extra[_LEVEL], partition.extra[_WEIGHT], count)
