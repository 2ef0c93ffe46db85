"""Columns as bytes, and the formula that reads them.

R evaluates each variable of a formula and sends it under a stand-in name. A variable is a dict of
``name``, ``label`` (its R text), ``role``, ``width`` (its number of columns), ``logical``,
``contrasts``, ``map`` (the R text of its neighbours, if it has any) and ``columns`` (a pooled
matrix's names for its own).
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import looks_numeric

Message = dict[str, Any]
Variable = dict[str, Any]


def encode(value: Any) -> Any:
    """Replace each array of numbers by its bytes, in column-major order. A table is its columns."""
    if isinstance(value, dict | pd.DataFrame):
        return {name: encode(item) for name, item in value.items()}
    if not isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.item() if isinstance(value, np.generic) else value
    if (values := np.asarray(value)).dtype.kind in "OU":
        return {"text": values.tolist()}
    return {"doubles": bytearray(values.astype("<f8", copy=False).tobytes(order="F"))}


def decode(value: Any) -> Any:
    """Replace bytes by their numbers, and what R's encode_array() wrote by its array."""
    if isinstance(value, bytes | bytearray):
        return doubles(value)
    if isinstance(value, list) and value and not isinstance(value[0], str):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {name: decode(item) for name, item in value.items()}
    if ".shape" not in parts:
        return parts
    shape = tuple(map(int, parts[".shape"]))
    if "i" not in parts:
        return parts["x"].reshape(shape, order="F")
    return sparse.csr_array((parts["x"], (positions(parts["i"]), positions(parts["j"]))), shape)


def doubles(raw: bytes | bytearray) -> Array:
    values = np.frombuffer(raw, dtype="<f8")
    # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
    return np.where(np.isnan(values), np.nan, values)


def positions(numbers: Array) -> Array:
    """R's positions, which count from 1, as Python's. An NA becomes -1."""
    return np.nan_to_num(numbers).astype(np.int64) - 1


def row_labels(names: list[str] | None, count: int) -> pd.Index:
    """R's row names, or else R's row numbers."""
    return pd.RangeIndex(1, int(count) + 1) if names is None else pd.Index(names)


def read_column(column: Message) -> Any:
    """What R's encode_column() wrote: numbers, or a factor."""
    if column["levels"] is None:
        return column["values"]
    levels = pd.Index(column["levels"], dtype=object)
    return pd.Categorical.from_codes(positions(column["values"]), levels, column["ordered"])


def column_names(variable: Variable) -> list[str]:
    name, width = variable["name"], int(variable["width"])
    return [name] if width == 1 else [f"{name}column{number}_" for number in range(width)]


def spelling(variable: Variable) -> str:
    """The variable as a Python formula writes it."""
    name = variable["name"]
    if variable["contrasts"]:
        return f"C({name}, {name}contrasts)"
    if variable["width"] > 1 and variable["role"] == "pool":
        return f"'{name}column*'"
    if variable["width"] > 1:
        return f"np.column_stack([{', '.join(column_names(variable))}])"
    return spell(name)


def read_formula(skeleton: str, variables: list[Variable]) -> tuple[str, dict[str, Any]]:
    """The Python formula and its context, from a formula with each stand-in in backticks."""
    spelt = {variable["name"]: spelling(variable) for variable in variables}
    context = {
        f"{variable['name']}contrasts": {
            column["name"]: column["values"].tolist() for column in variable["contrasts"]
        }
        for variable in variables
        if variable["contrasts"]
    }
    return re.sub("`([^`]+)`", lambda found: spelt[found[1]], skeleton), context


def map_name(variable: Variable) -> str:
    return f"{variable['name']}map"


def read_maps(maps: list[Message]) -> dict[str, pd.DataFrame]:
    """Each map's pairs of neighbours, under the name that the formula gives them."""
    context = {}
    for each in maps:
        areas = np.array([*each["areas"], None], dtype=object)
        ends = positions(each["ends"]).reshape(2, -1)
        context[map_name(each)] = pd.DataFrame({"area": areas[ends[0]], "other": areas[ends[1]]})
    return context


def read_table(table: dict[str, Any], variables: list[Variable]) -> pd.DataFrame:
    """The values of a formula's variables, under their stand-in names."""
    columns: dict[str, Any] = {}
    for variable, column in zip(variables, table["columns"], strict=True):
        if column is None:  # new data may hold only the covariates
            continue
        values, names = read_column(column), column_names(variable)
        if column["levels"] is None:
            columns.update(zip(names, values.reshape(len(names), int(table["size"])), strict=True))
            continue
        # Left as text, numbers that were misread get the formula layer's error.
        misread = column["text"] and looks_numeric(column["levels"])
        columns[variable["name"]] = np.asarray(values, dtype=object) if misread else values
    return pd.DataFrame(columns, index=row_labels(table["rows"], table["size"]))
