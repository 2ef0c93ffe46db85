"""Match samples and genes by their names."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cfmodel._counts.design import listing
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
from cfmodel.errors import DataError


def align_samples(counts: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """Put the rows of `samples` in the order of the columns of `counts`, by name."""
    for labels, place in [
        (counts.columns, "columns of counts"),
        (samples.index, "index of samples"),
        (samples.columns, "columns of samples"),
    ]:
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise DataError(f"Names are repeated in the {place}: {repeated}. Make them unique.")
    if counts.empty:
        raise DataError("The table of counts is empty. Give a row for each gene.")

    undescribed = [name for name in counts.columns if name not in samples.index]
    uncounted = [name for name in samples.index if name not in counts.columns]
    if undescribed or uncounted:
        raise DataError(_mismatch(counts, samples, undescribed, uncounted))
    if list(counts.columns) == list(samples.index) == list(range(len(samples))):
        raise DataError(
            "The samples have no names, so they cannot be matched safely. "
            "Name the columns of counts, and use the same names as the index of samples."
        )
    return samples.reindex(counts.columns)


def _mismatch(
    counts: pd.DataFrame, samples: pd.DataFrame, undescribed: list[Any], uncounted: list[Any]
) -> str:
    if set(samples.index) == set(counts.index) and len(uncounted) == len(samples):
        return "The counts have a row for each sample, and need a column for each. Pass counts.T."
    sentences = ["The columns of counts and the index of samples must hold the same names."]
    if undescribed:
        sentences.append(f"Only counts has {listing(undescribed)}.")
    if uncounted:
        sentences.append(f"Only samples has {listing(uncounted)}.")
    for name, column in samples.items():
        if set(map(str, column)) == set(map(str, counts.columns)):
            return " ".join([*sentences, f"Try samples.set_index({name!r})."])
    return " ".join([*sentences, "Rename or drop these, and keep gene ids in the index of counts."])


def as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return table.compute() if is_dask(table) else keep_columns(table, column_names(table))


def name_genes(genes: pd.Index) -> str:
    shown = ", ".join(map(repr, genes[:5].tolist())) + (", ..." if len(genes) > 5 else "")
    return f"gene {shown}" if len(genes) == 1 else f"{len(genes)} genes ({shown})"
