"""What R asks before it fits genes: their design, their estimates and their covariates."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._counts.covariates import aligned_covariates, find_gaps
from cfmodel._counts.design import (
    Contrast,
    SampleDesign,
    checked_design,
    coefficient_weights,
    design_and_contrast,
    design_of,
    listing,
    parse_contrast,
    refuse_other_terms,
)
from cfmodel._counts.experiment import Experiment, dense, scaled_weights
from cfmodel._counts.fit import FROM_COUNTS, likelihood_table
from cfmodel._counts.inputs import CountTable, check_counts
from cfmodel._counts.size_factors import Normalisation, choose_size_factors, warn_of_shift
from cfmodel._deseq2.covariance import deseq2_covariance, limma_covariance
from cfmodel._deseq2.estimates import DataSet, estimates_to_shrink
from cfmodel._deseq2.table import refuse_if_shrunken
from cfmodel._results.fold_changes import ESTIMATED, are_unsampled, gene_names, gene_places
from cfmodel._reticulate.request import Actions, Request
from cfmodel._reticulate.wire import Message, read_column, row_labels
from cfmodel.errors import OptionError


def _design(request: Request) -> Message:
    size = request["size"]
    values = {name: _variable(each, size) for name, each in dict(request["columns"]).items()}
    design = design_of([tuple(term) for term in request["terms"]], values, size)
    matrix, weights = design_and_contrast(design, _read_contrast(request["contrast"], design))
    return {"design": matrix, "contrast": weights}


def _variable(column: Message, size: int) -> Any:
    """Of a design: a factor, or one or more columns of numbers."""
    values, levels = read_column(column), column["levels"]
    if levels is None:
        return values if len(values) == size else values.reshape(size, -1, order="F")
    # R writes a factor's levels as text, even if it was made from numbers.
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,8}", each) for each in levels)
    return values.rename_categories(int) if numbered and not column["text"] else values


def _contrast(request: Request) -> Array:
    design = SampleDesign(np.empty(0), request["names"], {}, {})
    return coefficient_weights(_read_contrast(request["contrast"], design), design)


def _read_contrast(given: Any, design: SampleDesign) -> Contrast:
    """A coefficient may be named as by DESeq2, by model.matrix() or by makeContrasts()."""
    if given is None:
        raise OptionError(
            "Give contrast as c(factor, numerator, denominator), a coefficient's name, list(names "
            "to add, names to subtract), or a weight for each coefficient. The coefficients are "
            f"{listing(design.names, 20)}."
        )
    contrast = parse_contrast(given)
    if contrast.kind != "named":
        return contrast
    spellings = [(name, name) for name in design.names] + [
        (factor + level, design.names[place])
        for factor, places in design.levels.items()
        for level, place in places.items()
        if place is not None
    ]

    def meant(name: str) -> str:
        found = {own for spelt, own in spellings if _syntactic(spelt) == _syntactic(name)}
        return found.pop() if len(found) == 1 and name not in design.names else name

    return replace(contrast, names=tuple(map(meant, contrast.names)))


def _syntactic(name: str) -> str:
    """As R's make.names() writes it, but for the X that it may put first."""
    plain = name.replace("(Intercept)", "Intercept").replace("`", "")
    return re.sub(r"^X(?=[\d._])", "", re.sub(r"[^\w.]", ".", plain))


def _likelihoods(request: Request) -> Message:
    parts = request["experiment"]
    counts, weights = parts["counts"], parts["weights"]
    labels = map(row_labels, (request["genes"], parts["samples"]), counts.shape)
    table = CountTable(counts, *(pd.DataFrame(index=each) for each in labels))
    design, contrast = checked_design(parts["design"], parts["names"], parts["contrast"])
    if request.get("check"):
        check_counts(table)
    held = Normalisation(parts["size_factors"], parts["normalisation"], parts["lengths"])
    sizes, normalisation = choose_size_factors(
        table, design, contrast, held, request.get("size_factors"), request.get("controls")
    )
    weights = None if weights is None else scaled_weights(dense(weights))
    own = likelihood_table(Experiment(counts, sizes, design, contrast, weights))
    return _described(own, np.zeros(len(own)), normalisation)


def _estimates(request: Request) -> Message:
    columns, parts = request["columns"], request["data_set"]
    if not request["unshrunken"]:
        refuse_if_shrunken(columns)
    data_set = parts and DataSet(*(parts[name] for name in DataSet._fields))
    genes = row_labels(request["genes"], len(columns["baseMean"]))
    return _described(*estimates_to_shrink(columns, genes, data_set, request["counts"]))


def _described(table: pd.DataFrame, withheld: Array, normalisation: str | None) -> Message:
    return {
        "own": table.filter(["log2FoldChange", "lfcSE", "baseMean", "expr"]),
        "withheld": withheld,
        "likelihoods": normalisation and table[FROM_COUNTS.names].to_numpy(),
        "normalisation": normalisation,
    }


def _frame(table: Message) -> pd.DataFrame:
    """What R's encode_frame() wrote."""
    columns = {name: read_column(each) for name, each in dict(table["columns"]).items()}
    return pd.DataFrame(columns, row_labels(table["rows"], table["size"]))


def _rows(request: Request) -> pd.Series:
    """For each gene, its row in a table of covariates."""
    read = request["read"] == 1
    genes = pd.RangeIndex(len(read)) if request["genes"] is None else pd.Index(request["genes"])
    rows = {"rows": np.arange(1.0, request["size"] + 1)}
    data = rows if request["rows"] is None else pd.DataFrame(rows, index=request["rows"])
    return aligned_covariates(data, genes, read)["rows"]


def _gaps(request: Request) -> Message:
    gaps = find_gaps(_frame(request["table"]), request["read"] == 1)
    return {"gaps": {gap.name: gap._replace(typical=gap.typical + 1)._asdict() for gap in gaps}}


def _places(request: Request) -> Array | None:
    """For each row of R's `argument`, its place among the fitted genes, or NaN.

    None leaves the table to R: it is the fitted `data` without names, or it holds new genes.
    """
    fitted, table = _frame(request["fitted"]), _frame(request["table"])
    numbered = request["fitted"]["rows"] is None
    if request["table"]["rows"] is None and not (numbered and len(table) == len(fitted)):
        table = table.reset_index(drop=True)
    elif numbered:  # a sorted or filtered data frame keeps its row numbers as its names
        table.index = pd.Index(pd.to_numeric(table.index.to_numpy(), errors="coerce"))
    names = gene_names(table, fitted.index)
    if request["argument"] == "data" and names is None:
        return None
    if request["argument"] == "newdata" and _has_new_estimates(fitted, table, names):
        return None
    if request["unsampled"] and names is None and are_unsampled(fitted, table):
        return None
    places = gene_places(fitted.drop(columns=list(ESTIMATED), errors="ignore"), table)
    return np.where(places < 0, np.nan, places + 1)


def _has_new_estimates(fitted: pd.DataFrame, table: pd.DataFrame, names: pd.Index | None) -> bool:
    if "log2FoldChange" not in table or names is None:
        return "log2FoldChange" in table
    stated, own = pd.to_numeric(table["log2FoldChange"], errors="coerce"), fitted["log2FoldChange"]
    own = own if names.equals(own.index) else own[~own.index.duplicated()].reindex(names)
    return not np.allclose(stated, own, rtol=1e-8, equal_nan=True)


ACTIONS: Actions = {
    "count_terms": lambda r: refuse_other_terms(r["design"]),
    "count_design": _design,
    "count_contrast": _contrast,
    "count_likelihoods": _likelihoods,
    "deseq2_estimates": _estimates,
    "deseq2_covariance": lambda r: deseq2_covariance(**r["arrays"]),
    "limma_covariance": lambda r: limma_covariance(**r["arrays"]),
    "gene_rows": _rows,
    "gene_gaps": _gaps,
    "gene_places": _places,
    "gene_shift": lambda r: warn_of_shift(r["estimate"], r["se"], r["null"]),
}
