"""The covariates of genes: matching them by name, and what to do where a gene lacks one.

A gap gets the covariate's typical value, and a term marks the genes that had one. So one fit
covers every gene, and its prior can differ for those that are not annotated. A term for only
a few genes would fit their noise, and so leave them unshrunken: those get the typical value alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.inputs import as_frame, name_genes
from cfmodel._results.fold_changes import gene_names
from cfmodel._tables.inputs import is_dask
from cfmodel._tuning import genes as tuning
from cfmodel.errors import DataError


def aligned_covariates(data: Any, genes: pd.Index, needed: Array) -> pd.DataFrame:
    """A row of `data` for each gene: by name if both have names, and otherwise by position."""
    indexed, data = isinstance(data, pd.DataFrame) or is_dask(data), as_frame(data)
    if data.index.equals(genes):
        return data
    unlabelled = [index.equals(pd.RangeIndex(len(index))) for index in (data.index, genes)]
    # A sorted or filtered table keeps its row numbers, which are then its labels.
    numbered = all(pd.api.types.is_integer_dtype(index) for index in (data.index, genes))
    if unlabelled == [True, False] and (names := gene_names(data, genes)) is not None:
        data = data.set_axis(names)
    elif any(unlabelled) and not (numbered and indexed):
        if len(data) != len(genes):
            raise DataError("data needs the genes' names on its rows, or one row for each gene.")
        return data
    data = data[data.index.isin(genes)]
    if data.index.has_duplicates:
        raise DataError("data repeats a gene. Keep one row for each.")
    if (absent := needed & ~genes.isin(data.index)).any():
        raise DataError(
            f"data lacks {name_genes(genes[absent])} of the results. Add a row with each such "
            "name, and set what is not known to np.nan."
        )
    return data.reindex(genes)


def side_by_side(tables: list[pd.DataFrame], genes: pd.Index) -> pd.DataFrame:
    """Tables with the genes in one order. The first to have a column gives it."""
    joined = pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
    return joined.loc[:, ~joined.columns.duplicated()].set_axis(genes.copy())


class Gap(NamedTuple):
    name: Any  # of the covariate
    lacking: Array  # whether each gene lacks it
    typical: int  # the position of a gene with its median, or its commonest label
    marker: str | None  # the name of the new term, if one is needed
    message: str


def find_gaps(covariates: pd.DataFrame, read: Array) -> Iterator[Gap]:
    """The covariates that some of the `read` genes lack, but not all."""
    marked = set()
    for name, column in covariates.reset_index(drop=True).items():
        lacking = column.isna().to_numpy() & read
        if not 0 < lacking.sum() < read.sum():
            continue
        known = column[read & ~lacking]
        if pd.api.types.is_any_real_numeric_dtype(column.dtype):
            typical = known.sort_values().index[len(known) // 2]
        else:
            typical = known[known == known.mode().iloc[0]].index[0]
        enough = lacking.sum() >= tuning.LEAST_GENES_FOR_TERM
        marker = f"lacks_{name}" if enough and lacking.tobytes() not in marked else None
        marked.add(lacking.tobytes())
        prior = "a prior that allows for its being missing" if enough else "a typical value's prior"
        message = (
            f"{name} is missing in {name_genes(covariates.index[lacking])}. They keep their fold "
            f"changes, under {prior}."
        )
        yield Gap(name, lacking, int(typical), marker, message)


def fill_gaps(table: pd.DataFrame, used: list[Any]) -> str:
    """Fill the gaps of `table` in place, and return the terms to add to the formula."""
    terms, read = "", table[["log2FoldChange", "lfcSE"]].notna().all(axis=1).to_numpy()
    for gap in find_gaps(table[used], read):
        table[gap.name] = table[gap.name].fillna(table[gap.name].iloc[gap.typical])
        if gap.marker:
            table[gap.marker], terms = gap.lacking, f"{terms} + `{gap.marker}`"
        warn("missing_covariate", gap.message)
    return terms
