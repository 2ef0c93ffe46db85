"""Shrink the fold changes of PyDESeq2 or DESeq2."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._deseq2 import inputs
from cfmodel._deseq2.refit import refit
from cfmodel._deseq2.table import read_genes
from cfmodel._results.model import fit
from cfmodel._tables.svalues import attach_svalue
from cfmodel.errors import CfModelWarning, FormulaError, OptionError


def shrink(
    stats: Any,
    formula: str = "~ s(expr)",
    *,
    data: Any = None,
    lfc_threshold: float = 0,
    **options: Any,
) -> pd.DataFrame:
    """Shrink the log2 fold changes of PyDESeq2 or DESeq2, in place of ``lfc_shrink``.

    It fits ``log2FoldChange ~ covariates | lfcSE**2`` with ``null=0``. R is not needed.

    Parameters
    ----------
    stats : DeseqStats or table
        PyDESeq2's statistics for any contrast, or a table with DESeq2's `baseMean`,
        `log2FoldChange` and `lfcSE`. Keep its `stat` and `pvalue`, which show whether it has been
        shrunken and which genes are count outliers. It is not changed.
    formula : str
        The covariates. It can name `expr` (the natural log of `baseMean`), and then the columns of
        the results, of `data` and of the data set's `var`, in that order of precedence.
    data : table, optional
        More covariates. Rows are matched to genes by the index, or by position if there is none.
    lfc_threshold : float
        If positive, an s-value counts a log2 fold change smaller than this as an error, as well as
        a wrong sign.
    **options
        Further arguments of :func:`cfmodel.fit`. `center`, ``null=None`` or another `method` turns
        ``null=0`` off.

    Returns
    -------
    DataFrame
        The same genes and columns, in which `log2FoldChange` is the posterior mean and `lfcSE` the
        posterior standard deviation, and with `svalue` added. A gene with no reads has NaN in all
        three. A count outlier has a NaN `svalue`, as it has a NaN `padj`.

    Raises
    ------
    DataError
        If the fold changes are shrunken already.

    Notes
    -----
    DESeq2 can report a fold change near 25 for a gene with no reads in one group. Given a
    `DeseqStats`, such a gene is estimated again from its counts. Given a table, its fold change is
    cut to what its reads allow, its `svalue` is NaN, and a warning names it.

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway()
    >>> shrunken = cf.shrink(genes, "~ s(expr) + gene_length")
    >>> called = shrunken[shrunken["svalue"] < 0.005]
    >>> "ZBTB16" in set(called["symbol"])
    True
    """
    whole = _whole_formula(formula)
    if number("lfc_threshold", lfc_threshold) < 0:
        raise OptionError("lfc_threshold is a size of fold change, so it must be 0 or more.")
    table = inputs.results_table(stats)
    columns = inputs.unshrunken_columns(table)
    estimate, runaway, large, withheld = read_genes(columns)
    mean, se = columns["baseMean"], columns["lfcSE"].copy()
    if large.any() and inputs.is_stats(stats):
        model = inputs.count_model(stats, table.index[large])
        estimate[large], se[large] = refit(model, columns["log2FoldChange"][large], se[large])
    elif runaway.any():
        withheld = withheld | runaway
        _warn(
            f"The fold change of {inputs.name_genes(table.index[runaway])} is beyond what the "
            "reads allow between groups, as happens when one has none. It was cut to that limit, "
            "and has no s-value. Pass the DeseqStats to estimate it from the counts."
        )

    estimated = ~np.isnan(estimate + se)
    expr = np.log(np.where(mean > 0, mean, np.nan))
    sources = [pd.DataFrame({"log2FoldChange": estimate, "lfcSE": se, "expr": expr}), table]
    if data is not None:
        sources.append(inputs.aligned_covariates(data, table.index, estimated))
    if inputs.is_stats(stats):
        sources.append(inputs.aligned_covariates(stats.dds.var, table.index, estimated))
    genes = pd.concat([source.reset_index(drop=True) for source in sources], axis=1)
    genes = genes.loc[:, ~genes.columns.duplicated()].set_axis(table.index)

    with warnings.catch_warnings():
        # DESeq2 overstates the variances of low counts, which shows whenever few genes change.
        warnings.filterwarnings("ignore", "The estimated risk is negative", CfModelWarning)
        posterior = fit(whole, genes, family="gaussian", **_with_null(options)).get_prediction()
    table["log2FoldChange"] = posterior.predicted_mean.to_numpy()
    table["lfcSE"] = posterior.se_mean.to_numpy()
    lfsr = posterior.lfsr(lfc_threshold).mask(withheld)
    table["svalue"] = attach_svalue(lfsr.to_frame("lfsr"))["svalue"].to_numpy()
    if (lost := estimated & table["log2FoldChange"].isna().to_numpy()).any():
        _warn(
            f"A covariate is missing in {inputs.name_genes(table.index[lost])}, whose fold changes "
            "are now NaN. Fill it in to keep them."
        )
    return table


def _warn(message: str) -> None:
    warnings.warn(message, CfModelWarning, stacklevel=3)


def _with_null(options: dict[str, Any]) -> dict[str, Any]:
    if "family" in options:
        raise OptionError("Fold changes are always of the gaussian family. Leave family out.")
    if "center" not in options and options.get("method", "anchored") == "anchored":
        options = {"null": 0, **options}
    return {name: value for name, value in options.items() if name != "null" or value is not None}


def _whole_formula(covariates: Any) -> str:
    cure = "Give shrink() the covariates alone, as in '~ s(expr) + gene_length'."
    if not isinstance(covariates, str):
        raise FormulaError(cure)
    terms = covariates.strip().removeprefix("~")
    outer, found = re.subn(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", terms)[0], 1
    while found:
        outer, found = re.subn(r"\([^()]*\)|\{[^{}]*\}", "", outer)
    if "|" in outer or "~" in outer:
        raise FormulaError(cure)
    if leak := re.search(r"(?<![\w.])(log2FoldChange|stat|pvalue|padj)(?![\w.])", terms):
        raise FormulaError(
            f"{leak[1]} comes from the fold change, so the prior would be fitted to the noise. "
            "Remove it."
        )
    return f"log2FoldChange ~ {terms.strip()} | lfcSE**2"
