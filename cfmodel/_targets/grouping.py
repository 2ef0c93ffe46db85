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
from cfmodel._formula.columns import describe_rows
from cfmodel._tables import Table
from cfmodel._tables.blocks import Block
from cfmodel._tables.dask_tasks import map_reduce
from cfmodel._tables.table import Partition
from cfmodel._targets.columns import NamedColumns, add_over_rows, map_columns, read_numbers
from cfmodel.errors import DataError

_GROUP, _WEIGHT = "group in a total", "weight in a total"  # extra columns of the table


class Assignment(NamedTuple):
    """Each row's group and weight, as arrays or as Dask Series."""

    labels: pd.Index
    codes: Any  # places in `labels`
    weights: Any

    @classmethod
    def read(cls, columns: NamedColumns, by: Any, weights: Any, whole: str) -> Assignment:
        """`whole` labels the one group that there is without `by`."""
        columns = replace(columns, source=None)  # so that a saved fit takes the same names
        if by is None:
            labels, codes = pd.Index([whole]), columns.converted("by", 0, np.asarray, np.intp)
        else:
            by = columns.read("by", by)
            labels = sorted_labels("by", by)
            codes = columns.converted("by", by, partial(_codes, labels), np.intp)
        weights = 1.0 if weights is None else columns.read("weights", weights)
        return cls(labels, codes, columns.converted("weights", weights, _read_weights))

    def sums(self, values: Any) -> Array:
        """Σ weight × value in each group. A row of no weight may have any value."""
        count = len(self.labels)

        def add_up(codes: Array, weights: Array, values: Array) -> Array:
            return np.bincount(codes, np.where(weights == 0, 0, weights * values), count)

        return add_over_rows(add_up, self.codes, self.weights, values)

    def averaged(self) -> Assignment:
        """With weights that sum to 1 in each group."""
        count = len(self.labels)

        def add_up(codes: Array, weights: Array) -> Array:
            return np.array([np.bincount(codes, each, count) for each in (weights, abs(weights))])

        sums, sizes = add_over_rows(add_up, self.codes, self.weights)
        if len(empty := np.flatnonzero(np.abs(sums) <= 1e-12 * sizes)):
            where = f" for {some_labels(self.labels, empty)}" * (count > 1)
            raise DataError(
                f"The weights sum to zero{where}, so there is no average. Give each group some "
                "weight. For a difference, use total()."
            )
        divisors = map_columns(sums.take, self.codes)
        return self._replace(weights=map_columns(np.divide, self.weights, divisors))

    def regrouped(self, outer: Assignment) -> Assignment:
        """For totals of these groups' totals. `outer` has a row for each of the groups."""
        codes = map_columns(outer.codes.take, self.codes, dtype=np.intp)
        factors = map_columns(outer.weights.take, self.codes)
        return Assignment(outer.labels, codes, map_columns(np.multiply, self.weights, factors))


class Batch(NamedTuple):
    """Some rows that have weight."""

    units: Units
    codes: Array  # the number of each one's group
    weights: Array
    names: pd.Index


@dataclass(frozen=True)
class Grouping:
    """A table, with the group and the weight of each row."""

    table: Table
    assignment: Assignment
    merge: Callable[[Batch], Batch] | None = None  # joins rows that must be summed as one

    @property
    def labels(self) -> pd.Index:
        return self.assignment.labels

    def total(self, fn: Callable[[Batch], Any], label: str, *, weighted: bool = True) -> Any:
        """Add up `fn` over the batches in a fixed order; None if no row has weight.

        Unless `weighted`, every complete row counts, with a weight of 1.
        """
        _, codes, weights = self.assignment
        table = self.table.with_extra(**{_GROUP: codes, _WEIGHT: weights})
        merge = self.merge  # a Dask task must not hold the table

        def on_partition(partition: Partition) -> Any:
            codes, index = partition.extra[_GROUP], partition.index
            weights = partition.extra[_WEIGHT] if weighted else np.ones(len(codes))
            unread = weights != 0

            def on_block(block: Block) -> Any:
                units, positions = block
                if not (kept := unread[positions]).all():
                    units, positions = units.take(kept), positions[kept]
                if len(units) == 0:
                    return None
                unread[positions] = False
                batch = Batch(units, codes[positions], weights[positions], index[positions])
                return fn(merge(batch) if merge else batch)

            total = replace(partition, extra={}).reduce(on_block, add, label)
            if weighted:
                require_estimates(index, unread)
            return total

        return table.map_reduce(on_partition, add, label)


def require_estimates(index: pd.Index, lacking: Array) -> None:
    if lacking.any():
        raise DataError(
            f"There is no estimate for {describe_rows(index, np.flatnonzero(lacking))}, as data "
            "are missing there. Give such rows a weight of 0. To count an unsampled unit by its "
            "prior, pass it as new data with an infinite variance, or an exposure or trials of 0."
        )


def sorted_labels(name: str, values: Any) -> pd.Index:
    """The distinct values of a pandas or a Dask Series."""
    if isinstance(values, pd.Series):
        labels = _distinct(name, values)
    else:
        parts = list(values.to_delayed())
        labels = map_reduce(parts, partial(_distinct, name), _union, "Grouping")
    try:
        return labels.sort_values().rename(values.name)
    except TypeError:
        raise DataError(f"{name} mixes numbers and text. Convert it to one of them.") from None


def some_labels(labels: pd.Index, places: Array) -> str:
    return ", ".join(map(repr, labels[places[:5]].tolist())) + ", ..." * (len(places) > 5)


def _distinct(name: str, values: pd.Series) -> pd.Index:
    if len(rows := np.flatnonzero(values.isna())):
        raise DataError(
            f"{name} is missing in {describe_rows(values.index, rows)}. Give those rows a level of "
            "their own."
        )
    try:
        return pd.Index(values.unique(), tupleize_cols=False)
    except TypeError:
        raise DataError(f"{name} must hold one label for each row, and not lists.") from None


def _union(left: pd.Index, right: pd.Index) -> pd.Index:
    # An empty partition's type may be anything.
    return left.append(right).unique() if len(left) and len(right) else max(left, right, key=len)


def _codes(labels: pd.Index, by: pd.Series) -> Array:
    # pandas 2 fills an index's hash table on first use, and another thread can read it half full.
    codes = labels.copy(deep=True).get_indexer(pd.Index(by, tupleize_cols=False))
    if (codes < 0).any():
        raise DataError(
            "by has other values each time that it is computed. Fix them first, as with persist()."
        )
    return codes


def _read_weights(values: pd.Series) -> Array:
    weights = read_numbers("weights", values)
    if len(rows := np.flatnonzero(~np.isfinite(weights))):
        raise DataError(
            f"weights is missing or infinite in {describe_rows(values.index, rows)}. Give a weight "
            "of 0 to leave a row out."
        )
    return weights
