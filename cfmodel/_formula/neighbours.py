"""Read which areas are neighbours, from any of the forms in which users hold that."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._formula.limits import check_levels
from cfmodel._formula.text import fold
from cfmodel._formula.variables import plain_level, sorted_levels
from cfmodel.errors import DataError

_FORMS = (
    "Give a table with two columns of ids, a mapping from each area to a list of its neighbours, "
    "libpysal's weights, or a square matrix."
)
_ISLANDS = "An island must be listed too: as its own neighbour, or with no neighbours."


@dataclass(frozen=True, eq=False)
class Neighbours:
    areas: tuple[Any, ...]
    edges: Array  # (m, 2): distinct pairs i < j of positions in `areas`, sorted

    def in_order(self, areas: Sequence[Any]) -> Neighbours:
        """The same map, for another order of the same areas."""
        places = {area: place for place, area in enumerate(areas)}
        moved = np.array([places[area] for area in self.areas], dtype=np.int64)
        return Neighbours(tuple(areas), _distinct(moved[self.edges]))


def lacks_labels(given: Any) -> bool:
    """Whether this is a square matrix whose rows are known only by their order."""
    shape: Any = getattr(given, "shape", ())
    numbered = isinstance(given, pd.DataFrame) and all(map(_is_numbered, given.axes))
    is_array = sparse.issparse(given) or isinstance(given, np.ndarray) or numbered
    return is_array and len(shape) == 2 and (shape[1] != 2 or sparse.issparse(given))


def _is_numbered(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def read_neighbours(given: Any, name: str, areas: Sequence[Any]) -> Neighbours:
    """`name` is how the formula writes `given`. `areas` are the data's, in a matrix's order."""
    if isinstance(given, Neighbours):
        return given
    if isinstance(listed := getattr(given, "neighbors", None), Mapping):  # libpysal's W and Graph
        given = listed
    if lacks_labels(given):
        return _from_matrix(given, name, areas)
    if isinstance(given, pd.DataFrame) and _has_labels_both_ways(given):
        return _from_matrix(given, name, _matrix_labels(given, name))
    if isinstance(given, pd.Series):
        return _from_lists(given.items(), name)
    if isinstance(given, Mapping) and not _is_two_columns(given, areas):
        return _from_lists(given.items(), name)
    first, second = _two_columns(given, name)
    return _from_pairs(first, second, name)


def require_areas(neighbours: Neighbours, name: str, areas: Sequence[Any], column: str) -> None:
    """Refuse ids that do not match, which would cut areas off from their neighbours."""
    listed, present = set(neighbours.areas), set(areas)
    absent = [area for area in areas if area not in listed]
    unused = [area for area in neighbours.areas if area not in present]
    alike = {_loosely(area): area for area in (*areas, *absent)} if unused else {}
    for area in unused:
        if (twin := alike.setdefault(_loosely(area), area)) is not area:
            where = column if twin in present else "it also"
            raise DataError(
                f"{name} has the id {area!r} where {where} has {twin!r}. Write all the ids alike: "
                "as numbers, or as text with the same leading zeros, case and spaces."
            )
    if not absent:
        return
    if len(absent) == len(areas) or len(absent) > 0.5 * len(areas) < len(unused):
        raise DataError(
            f"The ids in {name} ({_some(neighbours.areas)}) are not those of {column} "
            f"({_some(absent)}). Label the neighbours with the values of {column}, and not with "
            "row numbers or another code."
        )
    count = "an area" if len(absent) == 1 else f"{len(absent):,} areas"
    shifted = f" The data lack its {_some(unused)}, so check that the ids agree." if unused else ""
    raise DataError(f"{column} has {count} that {name} lacks: {_some(absent)}. {_ISLANDS}{shifted}")


def _some(areas: Sequence[Any]) -> str:
    return ", ".join(map(repr, areas[:4])) + (", ..." if len(areas) > 4 else "")


def _loosely(area: Any) -> str:
    return fold(area).removesuffix(".0").lstrip("0")


def _has_labels_both_ways(table: pd.DataFrame) -> bool:
    if table.shape[1] == 2:
        return len(table) == 2 and set(table.index) == set(table.columns) != {0, 1}
    return table.shape[1] > 3 or table.shape == (3, 3)


def _matrix_labels(table: pd.DataFrame, name: str) -> list[Any]:
    """A CSV file's header is text even where its first column is not, so the rows' labels win."""
    if _is_numbered(table.index):
        return [_id(area) for area in table.columns]
    if len(table) == table.shape[1]:
        rows, columns = ([*map(_loosely, labels)] for labels in (table.index, table.columns))
        if rows != columns or not table.index.is_unique:
            raise DataError(
                f"{name} is read as a matrix, so its index and its columns must name each area "
                f"once, in one order. {_FORMS}"
            )
    return [_id(area) for area in table.index]


def _from_matrix(matrix: Any, name: str, areas: Sequence[Any]) -> Neighbours:
    rows, columns = matrix.shape
    if rows != columns:
        raise DataError(f"{name} has {rows:,} rows and {columns:,} columns. {_FORMS}")
    if rows != len(areas):
        raise DataError(
            f"{name} is a {rows:,} by {rows:,} matrix, but the data have {len(areas):,} areas. "
            "Give it a row for each, or make it a DataFrame with the ids as its index and columns."
        )
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        raise DataError(f"The matrix {name} must hold only numbers. {_FORMS}") from None
    if not np.isfinite(entries.data).all():
        raise DataError(f"The matrix {name} has missing values. Put 0 where areas do not touch.")
    edges = _distinct(np.column_stack([entries.row, entries.col])[entries.data != 0])
    if rows > 3 and len(edges) == rows * (rows - 1) // 2:
        raise DataError(
            f"In the matrix {name} every area is next to every other, as in a table of distances. "
            "Put 0 where areas do not touch, or smooth over coordinates with s(east, north)."
        )
    return _checked(Neighbours(tuple(areas), edges), name)


def _is_two_columns(given: Mapping[Any, Any], areas: Sequence[Any]) -> bool:
    return len(given) == 2 and not any(area in given for area in areas)


def _two_columns(given: Any, name: str) -> list[list[Any]]:
    if isinstance(given, Mapping):
        columns = [_listed(values) for values in given.values()]
    elif hasattr(given, "to_pydict"):  # Arrow
        columns = list(given.to_pydict().values())
    elif hasattr(given, "columns"):  # a lazy table is collected first
        table = given.collect() if hasattr(type(given), "collect") else given
        columns = [list(table[column]) for column in table.columns]
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes):
        pairs = [_listed(pair) for pair in given]
        if any(len(pair) != 2 for pair in pairs):
            raise DataError(f"{name} is not a list of pairs. {_FORMS}")
        columns = [[pair[side] for pair in pairs] for side in (0, 1)]
    else:
        raise DataError(f"{name} is of type {type(given).__name__}. {_FORMS}")
    if len(columns) != 2:
        raise DataError(f"{name} has {len(columns)} columns. Keep the two that hold ids.")
    if len(columns[0]) != len(columns[1]):
        raise DataError(f"The two columns of {name} differ in length. {_FORMS}")
    return columns


def _listed(values: Any) -> list[Any]:
    return [values] if values is None or pd.api.types.is_scalar(values) else list(values)


def _from_lists(items: Iterable[tuple[Any, Any]], name: str) -> Neighbours:
    pairs = [(area, other) for area, others in items for other in [area, *_listed(others)]]
    return _from_pairs([pair[0] for pair in pairs], [pair[1] for pair in pairs], name)


def _from_pairs(first: list[Any], second: list[Any], name: str) -> Neighbours:
    """An area whose partner is missing, as after a left join, is listed and no more."""
    try:
        codes, ids = pd.factorize(pd.Series([*first, *second], dtype=object))
    except TypeError:
        raise DataError(f"{name} holds lists where ids belong. {_FORMS}") from None
    check_levels(len(ids), name)
    pairs = codes.reshape(2, -1).T
    found = Neighbours(tuple(map(_id, ids)), _distinct(pairs[(pairs >= 0).all(axis=1)]))
    return _checked(found.in_order(sorted_levels(set(found.areas))), name)


def _id(area: Any) -> Any:
    """A gap turns a column of whole numbers into floats."""
    area = plain_level(area)
    return int(area) if isinstance(area, float) and area.is_integer() else area


def _distinct(pairs: Array) -> Array:
    pairs = np.sort(pairs.astype(np.int64), axis=1)
    size = int(pairs.max(initial=0)) + 1
    keys = np.unique(pairs[pairs[:, 0] < pairs[:, 1]] @ np.array([size, 1]))
    return np.column_stack(np.divmod(keys, size))


def _checked(neighbours: Neighbours, name: str) -> Neighbours:
    if not len(neighbours.edges):
        raise DataError(
            f"No two areas are neighbours in {name}. Check it, or pool the areas with bs='re'."
        )
    return neighbours
