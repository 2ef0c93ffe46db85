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

from cfmodel._base.units import Array
from cfmodel._formula.syntax import spell
from cfmodel._formula.text import looks_numeric

Message = dict[str, Any]
Variable = dict[str, Any]


def encode(value: Any) -> Any:
    """Replace each array by its bytes, in column-major order."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return {"text": value.tolist()}
    if isinstance(value, np.ndarray | pd.Series):
        return {"doubles": bytearray(np.asarray(value, dtype="<f8").tobytes(order="F"))}
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def doubles(raw: bytes) -> Array:
    values = np.frombuffer(raw, dtype="<f8")
    # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
    return np.where(np.isnan(values), np.nan, values)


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
            column["name"]: doubles(column["values"]).tolist() for column in variable["contrasts"]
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
        areas = np.array([None, *each["areas"]], dtype=object)
        ends = np.nan_to_num(doubles(each["ends"])).astype(np.int64).reshape(2, -1)
        context[map_name(each)] = pd.DataFrame({"area": areas[ends[0]], "other": areas[ends[1]]})
    return context


def read_table(table: dict[str, Any], variables: list[Variable]) -> pd.DataFrame:
    """A frame whose index is R's row names, or else R's row numbers."""
    size = int(table["size"])
    columns: dict[str, Any] = {}
    for variable, column in zip(variables, table["columns"], strict=True):
        if column is None:  # new data may hold only the covariates
            continue
        values, names = doubles(column["values"]), column_names(variable)
        if column["levels"] is None:
            columns.update(zip(names, values.reshape(len(names), size), strict=True))
            continue
        codes = np.nan_to_num(values).astype(np.int64) - 1
        levels = pd.Index(column["levels"], dtype=object)
        labels = pd.Categorical.from_codes(codes, levels, ordered=column["ordered"])
        # Left as text, numbers that were misread get the formula layer's error.
        misread = column["text"] and looks_numeric(column["levels"])
        columns[variable["name"]] = np.asarray(labels, dtype=object) if misread else labels
    index = pd.RangeIndex(1, size + 1) if table["rows"] is None else pd.Index(table["rows"])
    return pd.DataFrame(columns, index=index)
