"""What a fit of fold changes has of its own: its formula, and genes that are known by name."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._formula.columns import describe_rows, is_numeric
from cfmodel._formula.syntax import outline
from cfmodel._tables import Table
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
from cfmodel.errors import DataError, FormulaError

ESTIMATED = ("baseMean", "expr", "log2FoldChange", "lfcSE")  # what a formula has from the counts


def whole_formula(covariates: Any) -> str:
    """The formula for fold changes with these covariates."""
    cure = "Give the covariates alone, as in '~ s(expr) + gene_length'."
    if not isinstance(covariates, str):
        raise FormulaError(cure)
    terms = covariates.strip().removeprefix("~").strip()
    if re.search("[|~]", outline(terms, hide_brackets=True)):
        raise FormulaError(cure)
    if leak := re.search(r"(?<![\w.])(log2FoldChange|stat|pvalue|padj)(?![\w.])", terms):
        raise FormulaError(
            f"{leak[1]} comes from the fold change, so the prior would be fitted to the noise. "
            "Remove it."
        )
    return f"log2FoldChange ~ {terms} | lfcSE**2"


def genes_to_predict(rows: Table, table: Any) -> Any:
    """The fitted genes that `table` names, or the table itself if its genes are unsampled."""
    fitted = rows.frame[list(rows.design.columns)]
    if are_unsampled(fitted, table):
        return table
    return rows_at(gene_places(fitted, table), rows.frame)


def are_unsampled(fitted: pd.DataFrame, table: Any) -> bool:
    """Whether `table` is a few unnamed rows of covariates alone. If so, this warns."""
    names, covariates = column_names(table), set(fitted) - {"log2FoldChange", "lfcSE"}
    named = isinstance(table, pd.DataFrame) and not _is_default(table.index)
    if is_dask(table) or named or not names or not set(names) <= covariates:
        return False
    if unsampled := len(keep_columns(table, names[:1])) != len(fitted):
        warn(
            "unnamed_genes",
            "These rows name no gene, so they get the prior at their covariates. For the fitted "
            "genes, label the rows with their names. For the prior, use get_prior.",
        )
    return unsampled


def gene_places(fitted: pd.DataFrame, table: Any) -> pd.Series:
    """The position among the `fitted` genes of each gene of `table`, or -1.

    Any of their columns that the table has should be as fitted.
    """
    if is_dask(table):
        raise DataError("A fit from counts takes its genes in memory. Call .compute() first.")
    genes, names = fitted.index, gene_names(table, fitted.index)
    if names is None:
        raise DataError(
            "A fit from counts knows its genes by name, and this table has none of them. Give "
            f"names such as {genes[:1].tolist()[0]!r} as its rows' labels, or in a column. For "
            "what covariates alone say of a gene, use get_prior."
        )
    if genes.has_duplicates and not names.equals(genes):
        raise DataError(
            f"The counts repeat the gene {genes[genes.duplicated()].tolist()[0]!r}, so genes "
            "cannot be matched by name. Give all of them in their order, or make the names unique."
        )
    places = np.arange(len(genes)) if names.equals(genes) else genes.get_indexer(names)
    if len(unknown := np.flatnonzero(places < 0)):
        where = describe_rows(names, unknown)
        warn("unknown_genes", f"The counts had no gene for {where}, so the results are missing.")
    for name in (name for name in column_names(table) if name in fitted):
        given = keep_columns(table, [name]).iloc[:, 0]
        known = (places >= 0) & given.notna().to_numpy()
        if not _agree(given[known], fitted[name].iloc[places[known]]):
            warn(
                "changed_column",
                f"The column {name} is not what was fitted, and is ignored. The results are those "
                "of the fitted genes.",
            )
    return pd.Series(places, table.index if isinstance(table, pd.DataFrame) else names)


def rows_at(places: pd.Series, table: pd.DataFrame) -> pd.DataFrame:
    """The rows at `gene_places`, with NaN for a gene that was not fitted."""
    return table.reset_index(drop=True).reindex(places.to_numpy()).set_axis(places.index)


def _agree(given: pd.Series, fitted: pd.Series) -> bool:
    if is_numeric(given) and is_numeric(fitted):
        return np.allclose(given.to_numpy(dtype=float), fitted.to_numpy(dtype=float))
    return given.tolist() == fitted.tolist()


def gene_names(table: Any, genes: pd.Index) -> pd.Index | None:
    """The table's index or column that names most of the `genes`, if any does.

    A default index only counts the rows, so it stands only for a whole table of unnamed genes.
    """
    index = table.index if isinstance(table, pd.DataFrame) else None
    if index is not None and index.equals(genes):
        return index
    candidates = [] if index is None or _is_default(index) else [index]
    for name in column_names(table):
        try:
            column = pd.Index(keep_columns(table, [name]).iloc[:, 0])
        except DataError:  # such as a column of lists
            continue
        if _is_default(genes) and index is None and len(column) == len(genes):
            return genes
        if name == genes.name:
            candidates.insert(0, column)
        elif not pd.api.types.is_numeric_dtype(column.dtype):  # which could equal ids by chance
            candidates.append(column)

    def matches(names: pd.Index) -> int:
        return int(genes.astype(object).isin(names).sum())

    best = max(candidates, key=matches, default=None)
    return best if best is not None and matches(best) else None


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
