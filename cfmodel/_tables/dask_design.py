"""Build a design for a Dask table from a digest of its rows that fits in memory."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._formula import Design
from cfmodel._formula.columns import Cells, is_numeric
from cfmodel._formula.limits import MAX_COLUMNS, MAX_LEVELS, check_levels
from cfmodel._tables.blocks import no_complete_rows
from cfmodel._tables.dask_tasks import map_reduce
from cfmodel._tuning import tables as tuning
from cfmodel.errors import DataError

FEW_VALUES = MAX_COLUMNS + 1  # a column with no more has each of its values in the digest
MAX_VALUES = MAX_LEVELS  # of a column that a factor is computed from, as in C(position // 1000)


class Digest(NamedTuple):
    """A random sample of the complete rows, and rows with each column's extremes and levels."""

    rows: pd.DataFrame
    keys: Array  # random; the sample is the rows with the smallest
    crowded: frozenset[Any]  # columns with more than FEW_VALUES values
    n_complete: int


def build_dask_design(
    frame: Any, build: Callable[..., Design], optional: Collection[str] = ()
) -> Design:
    """Call `build(rows, distinct=...)`, which sees every complete row if there are few enough.

    A row counts as complete without its `optional` columns.
    """
    partitions = list(frame.to_delayed())
    quota = min(tuning.DESIGN_ROWS, -(-32 * tuning.DESIGN_ROWS // len(partitions)))
    digest = map_reduce(partitions, partial(_digest, quota, optional), _merge_digests, "Reading")
    if digest is None:
        raise no_complete_rows(frame.columns)
    if len(digest.rows) == digest.n_complete:
        return build(digest.rows)
    distinct = {frozenset([str(name)]): digest.rows[[name]] for name in digest.rows}
    for names in build(digest.rows, distinct=distinct, quiet=True).level_columns:
        columns = [name for name in frame.columns if str(name) in names]
        if columns[1:] or columns[0] in digest.crowded:
            find = partial(_distinct_rows, columns, optional)
            distinct[names] = map_reduce(partitions, find, _merge_rows, "Reading")
    return build(digest.rows, distinct=distinct)


def _complete(partition: pd.DataFrame, optional: Collection[str]) -> pd.DataFrame:
    cells = Cells(partition, partition.columns)
    return partition[cells.present(cells.gaps.keys() - optional)]


def _digest(quota: int, optional: Collection[str], partition: pd.DataFrame) -> Digest | None:
    rows = _complete(partition, optional)
    if len(rows) == 0:
        return None
    keys = np.random.default_rng(len(rows)).random(len(rows))
    return _thin(Digest(rows, keys, frozenset(), len(rows)), quota)


def _stacked(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    # Partitions that chose their own categories share no order, so the levels are sorted.
    unshared = [
        name
        for name, dtype in left.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and dtype != right[name].dtype
    ]
    rows = pd.concat([part.astype(dict.fromkeys(unshared, object)) for part in (left, right)])
    return rows.astype(dict.fromkeys(unshared, "category"))


def _merge_digests(left: Digest, right: Digest) -> Digest:
    rows = _stacked(left.rows, right.rows)
    keys = np.concatenate([left.keys, right.keys])
    merged = Digest(rows, keys, left.crowded | right.crowded, left.n_complete + right.n_complete)
    return _thin(merged, tuning.DESIGN_ROWS)


def _thin(digest: Digest, size: int) -> Digest:
    rows, keys, crowded = digest.rows, digest.keys, set(digest.crowded)
    if len(rows) <= size:
        return digest
    kept = np.zeros(len(rows), bool)
    kept[np.argpartition(keys, size)[:size]] = True
    for name, column in rows.items():
        # A spline's boundary knots must span the whole table.
        if is_numeric(column) and column.notna().any():
            kept[[column.argmin(), column.argmax()]] = True
        firsts = None if name in crowded else _first_of_each_value(column)
        if firsts is None:
            crowded.add(name)
        else:
            kept |= firsts
    return Digest(rows[kept], keys[kept], frozenset(crowded), digest.n_complete)


def _first_of_each_value(column: pd.Series) -> Array | None:
    """None if the values are too many, or are containers, which the design will refuse."""
    try:
        if column.iloc[: 2 * FEW_VALUES].nunique() > FEW_VALUES:  # spares hashing the rest
            return None
        firsts = ~column.duplicated().to_numpy()
    except (TypeError, NotImplementedError):
        return None
    return firsts if firsts.sum() <= FEW_VALUES else None


def _distinct_rows(
    names: list[Any], optional: Collection[str], partition: pd.DataFrame
) -> pd.DataFrame | None:
    rows = _complete(partition, optional)[names]
    return _without_repeats(rows) if len(rows) else None


def _merge_rows(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    return _without_repeats(_stacked(left, right))


def _without_repeats(rows: pd.DataFrame) -> pd.DataFrame:
    rows, names = rows.drop_duplicates(), list(rows.columns)
    if len(names) == 1 and len(rows) > MAX_VALUES:
        raise DataError(
            f"A factor is computed from {names[0]!r}, which has more than {MAX_VALUES:,} distinct "
            "values. That is the limit on levels. If the factor has fewer, add it to the Dask "
            "table as a column of its own."
        )
    check_levels(len(rows), ":".join(map(str, names)))
    return rows
