"""Move values to R and back: everything that touches rpy2's objects."""

import functools
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfmodel import errors
from cfmodel._base.findings import warn
from cfmodel._counts.contrast import Contrast
from cfmodel.rbridge._runtime import start_r

_LARGEST_R_INTEGER = 2**31 - 1


@dataclass(frozen=True)
class Analysis:
    """DESeq2's table of results, and each sample's size factor (empty where it has none)."""

    table: pd.DataFrame
    size_factors: NDArray[np.float64]


def is_r_object(value: Any) -> bool:
    """Whether `value` came from rpy2, found out without importing it."""
    return any(base.__module__.startswith("rpy2.") for base in type(value).__mro__)


def count_matrix(counts: pd.DataFrame) -> NDArray[np.int32]:
    """The counts as R's integers, genes by samples."""
    matrix = np.empty(counts.shape, dtype=np.int32, order="F")
    for position, (sample, column) in enumerate(counts.items()):
        if not pd.api.types.is_any_real_numeric_dtype(column.dtype):
            raise errors.DataError(
                f"The counts of sample {sample!r} are {column.dtype}, not numbers. "
                "Convert them with pd.to_numeric."
            )
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for is_bad, cure in [
            (np.isnan(values), "Drop the genes with missing counts."),
            (values < 0, "DESeq2 needs raw read counts, which are never negative."),
            (values > _LARGEST_R_INTEGER, f"R holds counts up to {_LARGEST_R_INTEGER:,}."),
            (values != np.round(values), "Give raw counts, and round them if they are estimated."),
        ]:
            if is_bad.any():
                row = int(is_bad.argmax())
                raise errors.DataError(
                    f"Sample {sample!r} has the count {values[row]} for gene "
                    f"{counts.index[row]}. {cure}"
                )
        matrix[:, position] = values
    return matrix


def run_deseq2(
    counts: Any, samples: pd.DataFrame | None, design: Any, contrast: Contrast
) -> Analysis:
    """Analyse an integer matrix with its aligned `samples`, or an R object that holds both."""
    r = start_r()
    # The caller's own conversion rules neither reach this call nor are changed by it.
    with r.conversion.localconverter(r.default_converter):
        columns = r.NULL
        if samples is not None:
            counts = r.IntVector(counts.ravel(order="F"))
            # R has no empty names.
            columns = r.ListVector(
                {str(name) or "X": _column_to_r(r, column) for name, column in samples.items()}
            )
        reply = _r_function(r)(
            counts,
            columns,
            r.NULL if design is None else design,
            r.ListVector(
                {
                    "kind": contrast.kind,
                    "names": r.StrVector(contrast.names),
                    "weights": r.FloatVector(contrast.weights),
                }
            ),
        )
        return _from_r(_fields(reply))


@functools.cache
def _r_function(r: Any) -> Any:
    source = resources.files(__package__).joinpath("deseq2.R").read_text(encoding="utf-8")
    # local() keeps the helpers out of the user's R workspace, and its parent keeps the user's
    # own definitions out of the helpers.
    return r.r(f"base::local({{\n{source}\n}}, envir = base::new.env(parent = base::baseenv()))")


def _column_to_r(r: Any, column: pd.Series) -> Any:
    if pd.api.types.is_any_real_numeric_dtype(column.dtype):
        return r.FloatVector(column.to_numpy(dtype=float, na_value=np.nan).tolist())
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories]
    else:
        # Sorted here because R's order, and with it the reference level, depends on the locale.
        levels = sorted({str(value) for value in column.dropna()})
    labels = [
        r.NA_Character if is_missing else str(value)
        for value, is_missing in zip(column, column.isna(), strict=True)
    ]
    return r.baseenv["factor"](r.StrVector(labels), levels=r.StrVector(list(dict.fromkeys(levels))))


def _fields(r_list: Any) -> dict[str, Any]:
    return dict(zip(r_list.names, r_list, strict=True))


def _from_r(reply: dict[str, Any]) -> Analysis:
    if "error" in reply:
        kind, message = reply["error"]
        raise getattr(errors, kind)(message)
    for note in reply["notes"]:
        warn("deseq2", f"DESeq2: {note}")
    table = pd.DataFrame(
        {name: _doubles(column) for name, column in _fields(reply["table"]).items()},
        index=list(reply["genes"]) or None,
    )
    return Analysis(table, _doubles(reply["size_factors"]))


def _doubles(vector: Any) -> NDArray[np.float64]:
    values = np.array(vector.memoryview(), dtype=float) if len(vector) else np.empty(0)
    # R's NA is a signalling NaN, which makes NumPy warn in later arithmetic.
    values[np.isnan(values)] = np.nan
    return values
