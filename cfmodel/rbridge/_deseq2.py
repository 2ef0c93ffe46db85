"""DESeq2's fold changes, through rpy2, as tables to shrink."""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from cfmodel import datasets, errors
from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import Contrast, parse_contrast
from cfmodel._counts.experiment import dense
from cfmodel._counts.inputs import align_samples, count_values
from cfmodel.errors import DataError, FormulaError
from cfmodel.rbridge._runtime import start_r

_SMALLEST_AIRWAY_TOTAL = 10
_LARGEST_R_INTEGER = 2**31 - 1


def deseq2(
    counts: Any, samples: pd.DataFrame | None = None, *, design: Any = None, contrast: Any
) -> pd.DataFrame:
    """Estimate each gene's log2 fold change and its variance with DESeq2.

    Parameters
    ----------
    counts : DataFrame of shape (genes, samples), SummarizedExperiment or DESeqDataSet
        Raw read counts. R objects come through rpy2. A fitted DESeqDataSet is used as it is,
        unless `design` is given.
    samples : DataFrame, optional
        One row for each column of `counts`, matched by its index and never by position. Text,
        booleans and categories become factors, whose reference level is the first category, or
        else the first in sorted order. Leave it out for an R object, which has its own.
    design : str or R formula, optional
        A one-sided R formula such as ``"~ cell + dex"``. R evaluates it, so it is code. Only a
        DESeqDataSet can do without.
    contrast : tuple, str, list or dict
        What to estimate, in one of these forms:

        - ``("dex", "trt", "untrt")``: a factor, its numerator level and its denominator level.
          If the design has interactions, this is the effect at the other factors' reference levels.
        - ``"dex_trt_vs_untrt"``: a coefficient, named as by DESeq2's ``resultsNames``.
        - ``[["a", "b"], ["c"]]``: coefficients to add and, optionally, to subtract: a + b − c.
          As with R's ``list("a", "c")``, ``["a", "c"]`` is a − c.
        - ``{"a": 0.5, "b": 0.5}``: weights on coefficients, by name.
        - ``[0, 0.5, 0.5]``: a weight for every coefficient, in DESeq2's order.

    Returns
    -------
    DataFrame
        One row for each gene, in the order of `counts` and indexed by gene id, with `y` (the
        log2 fold change), `sigma2` (its squared standard error), `expr` (the natural log of the
        mean normalised count) and DESeq2's `baseMean`, `log2FoldChange`, `lfcSE`, `stat`,
        `pvalue` and `padj`. A gene with no reads has NaN in all but `baseMean`.

    Raises
    ------
    DependencyError
        If R, rpy2 or DESeq2 is missing, or rpy2 does not fit this R. The message gives the cure.
    DataError, FormulaError, OptionError
        If the tables, the design or the contrast cannot be used.

    Warns
    -----
    CfModelWarning
        For each warning or note of DESeq2's about the fit.
    """
    return _analyse(counts, samples, design, contrast)[0]


def airway() -> pd.DataFrame:
    """Run DESeq2 on the airway counts, to give the table that `load_airway` reads from disk.

    Genes with at least 10 reads in all are fitted with the design ``~ cell + dex``, and treated
    samples are compared with untreated ones.

    Returns
    -------
    DataFrame
        The rows and columns of `cfmodel.datasets.load_airway`.
    """
    counts, samples = datasets.load_airway_counts()
    counts = counts[counts.sum(axis=1) >= _SMALLEST_AIRWAY_TOTAL]
    table, size_factors = _analyse(counts, samples, "~ cell + dex", ("dex", "trt", "untrt"))
    controls = samples.index[samples["dex"] == "untrt"]
    control_mean = (counts / size_factors)[controls].mean(axis=1)
    return datasets._annotate_airway(table.assign(expr_control=_log(control_mean)))


def _analyse(
    counts: Any, samples: pd.DataFrame | None, design: Any, contrast: Any
) -> tuple[pd.DataFrame, Array]:
    """The table, and each sample's size factor; those are empty if the data set has none."""
    parsed = parse_contrast(contrast)
    if not (design is None or isinstance(design, str) or _is_r_object(design)):
        raise FormulaError(f"The design must be a formula such as '~ cell + dex', not {design!r}.")
    if isinstance(counts, pd.DataFrame):
        if not isinstance(samples, pd.DataFrame) or samples.columns.empty:
            raise DataError("Give samples as a DataFrame that describes each column of counts.")
        samples = align_samples(counts.index, counts.columns, samples)
        table, size_factors = _run_deseq2(count_matrix(counts), samples, design, parsed)
        table.index = counts.index.copy()
    elif _is_r_object(counts):
        if samples is not None:
            raise DataError("An R object carries its samples in its colData. Leave samples out.")
        table, size_factors = _run_deseq2(counts, None, design, parsed)
    else:
        raise DataError(
            f"The counts cannot be a {type(counts).__name__}. Give a pandas DataFrame of genes "
            "by samples, or an R SummarizedExperiment or DESeqDataSet."
        )
    table.insert(0, "y", table["log2FoldChange"].to_numpy(copy=True))
    table.insert(1, "sigma2", table["lfcSE"].to_numpy() ** 2)
    table.insert(2, "expr", _log(table["baseMean"]))
    return table, size_factors


def _log(mean: pd.Series) -> np.ndarray:
    """The natural log, with NaN and not minus infinity at zero, so that a fit drops the row."""
    return np.log(mean.where(mean > 0).to_numpy())


def _is_r_object(value: Any) -> bool:
    """Whether `value` came from rpy2, found out without importing it."""
    return any(base.__module__.startswith("rpy2.") for base in type(value).__mro__)


def count_matrix(counts: pd.DataFrame) -> Array:
    """The counts as R's integers, genes by samples."""
    values = dense(count_values(counts))
    for is_bad, cure in [
        (np.isnan(values), "Drop the genes with missing counts."),
        (values < 0, "DESeq2 needs raw read counts, which are never negative."),
        (values > _LARGEST_R_INTEGER, f"R holds counts up to {_LARGEST_R_INTEGER:,}."),
        (values != np.round(values), "Give raw counts, and round them if they are estimated."),
    ]:
        for row, column in np.argwhere(is_bad)[:1]:
            raise DataError(
                f"Sample {counts.columns.tolist()[column]!r} has the count {values[row, column]} "
                f"for gene {counts.index[row]}. {cure}"
            )
    return values.astype(np.int32)


def _run_deseq2(
    counts: Any, samples: pd.DataFrame | None, design: Any, contrast: Contrast
) -> tuple[pd.DataFrame, Array]:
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
        names, weights = r.StrVector(contrast.names), r.FloatVector(contrast.weights)
        asked = r.ListVector({"kind": contrast.kind, "names": names, "weights": weights})
        design = r.NULL if design is None else design
        reply = _fields(_r_function(r)(counts, columns, design, asked))
        if "error" in reply:
            kind, message = reply["error"]
            raise getattr(errors, kind)(message)
        for note in reply["notes"]:
            warn("deseq2", f"DESeq2: {note}")
        table = {name: _doubles(column) for name, column in _fields(reply["table"]).items()}
        return pd.DataFrame(table, list(reply["genes"]) or None), _doubles(reply["size_factors"])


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


def _doubles(vector: Any) -> Array:
    values = np.array(vector.memoryview(), dtype=float) if len(vector) else np.empty(0)
    # R's NA is a signalling NaN, which makes NumPy warn in later arithmetic.
    values[np.isnan(values)] = np.nan
    return values
