"""Shrink the fold changes of PyDESeq2 or DESeq2."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.options import choice, number
from cfmodel._counts.covariates import aligned_covariates, fill_gaps, side_by_side
from cfmodel._counts.fit import from_counts
from cfmodel._counts.size_factors import warn_of_shift
from cfmodel._deseq2 import pydeseq2
from cfmodel._deseq2.estimates import estimates_to_shrink
from cfmodel._deseq2.table import judge_genes, unshrunken_columns
from cfmodel._formula import parse_formula
from cfmodel._results.fold_changes import whole_formula
from cfmodel._results.model import open_model
from cfmodel._tables.svalues import attach_svalue
from cfmodel.errors import OptionError

# DESeq2 overstates the variances of low counts, which shows whenever few genes change.
_EXPECTED = ("negative_risk",)


def shrink(
    stats: Any,
    formula: str = "~ s(expr)",
    *,
    data: Any = None,
    lfc_threshold: float = 0,
    counts: bool = True,
    intervals: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Shrink the log2 fold changes of PyDESeq2 or DESeq2, in place of ``lfc_shrink``.

    Given a `DeseqStats` it works from the counts, as :func:`fit_fold_changes` does, with the data
    set's design, contrast and size factors. Given a table it fits ``log2FoldChange ~ covariates |
    lfcSE**2``, which makes more false calls with few replicates. Both use ``null=0``.

    Parameters
    ----------
    stats : DeseqStats or table
        PyDESeq2's statistics for any contrast, or a table with DESeq2's `baseMean`,
        `log2FoldChange` and `lfcSE`. Keep its `stat` and `pvalue`, which show whether it has been
        shrunken and which genes are count outliers. It is not changed.
    formula : str
        The covariates. It can name `expr` (the natural log of `baseMean`), and then the columns of
        the results, of `data` and of the data set's `var`, in that order of precedence. Genes that
        lack a covariate are treated as in :func:`fit_fold_changes`.
    data : table, optional
        More covariates. Rows are matched to genes by the index, or by position if there is none.
    lfc_threshold : float
        If positive, an s-value counts a log2 fold change smaller than this as an error, as well as
        a wrong sign. The p-values do not change.
    counts : bool
        False uses only the table of a `DeseqStats`, as every method but the default does.
    intervals : bool
        Whether to add `lower` and `upper`, which are a 95% interval, and `lfsr`.
    **options
        Further arguments of :func:`cfmodel.fit`, such as `sides`. `center`, ``null=None`` or
        another `method` turns ``null=0`` off.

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
    table, its fold change is cut to what its reads allow, its `svalue` is NaN, and a warning names
    it.

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway()
    >>> shrunken = cf.shrink(genes, "~ s(expr) + gene_length")
    >>> called = shrunken[shrunken["svalue"] < 0.005]
    >>> "ZBTB16" in set(called["symbol"])
    True
    """
    whole, options = whole_formula(formula), _with_null(options)
    if number("lfc_threshold", lfc_threshold) < 0:
        raise OptionError("lfc_threshold is a size of fold change, so it must be 0 or more.")
    choice("counts", counts, (True, False))
    choice("intervals", intervals, (True, False))
    counts = counts and options.get("method", "anchored") == "anchored"
    table = pydeseq2.results_table(stats)
    columns, genes, data_set = unshrunken_columns(table), table.index, None
    estimated = ~np.isnan(judge_genes(columns).estimate + columns["lfcSE"])
    sources = [] if data is None else [data]
    if is_stats := pydeseq2.is_stats(stats):
        data_set, sources = pydeseq2.data_set(stats, genes), [*sources, stats.dds.var]
        _warn_of_threshold(stats.lfc_null, lfc_threshold)
    covariates = [aligned_covariates(each, genes, estimated) for each in sources]
    own, withheld, normalisation = estimates_to_shrink(
        columns, genes, data_set, counts and is_stats
    )
    variant = from_counts(normalisation) if normalisation else None
    frame = side_by_side([own, table, *covariates], genes)

    if options.get("missing") != "raise":
        used = parse_formula(whole, list(frame.columns), options.get("context")).needed
        read = frame[["log2FoldChange", "lfcSE"]].notna().all(axis=1).to_numpy()
        whole = whole_formula(formula + fill_gaps(frame, used, read))
    found = _posteriors(whole, frame, variant, options, lfc_threshold, intervals)
    warn_of_shift(own["log2FoldChange"].to_numpy(), own["lfcSE"].to_numpy(), options.get("null"))
    found["lfsr"] = found["lfsr"].mask(withheld)
    table["log2FoldChange"], table["lfcSE"] = found["mean"].to_numpy(), found["sd"].to_numpy()
    table["svalue"] = attach_svalue(found[["lfsr"]])["svalue"].to_numpy()
    for name in ("lower", "upper", "lfsr") if intervals else ():
        table[name] = found[name].to_numpy()
    return table


def _posteriors(
    formula: str,
    frame: pd.DataFrame,
    variant: Any,
    options: dict[str, Any],
    threshold: float,
    intervals: bool,
) -> pd.DataFrame:
    options = dict(options)
    missing, context = options.pop("missing", "drop"), options.pop("context", None)
    method, seed = options.pop("method", "anchored"), options.pop("seed", 0)
    model = open_model(formula, frame, "gaussian", missing, context, options, variant)
    posterior = model._fit(method, seed, options, expected=_EXPECTED).get_prediction()
    found = {"mean": posterior.predicted_mean, "sd": posterior.se_mean}
    found["lfsr"] = posterior.lfsr(threshold)
    if intervals:
        found.update(posterior.conf_int())
    return pd.DataFrame({name: column.to_numpy() for name, column in found.items()})


def _warn_of_threshold(tested: float, threshold: float) -> None:
    if tested and not threshold:
        warn(
            "untested_threshold",
            f"The p-values test lfc_null={tested:g}, but the s-values have no threshold. To give "
            "them one, pass lfc_threshold.",
        )


def _with_null(options: dict[str, Any]) -> dict[str, Any]:
    if "family" in options:
        raise OptionError("Fold changes are always of the gaussian family. Leave family out.")
    if "controls" in options or "size_factors" in options:
        raise OptionError(
            "shrink() uses the normalisation that the data set was fitted with. Set it there and "
            "fit again, or give controls or size_factors to fit_fold_changes()."
        )
    if "center" not in options and options.get("method", "anchored") == "anchored":
        options = {"null": 0, **options}
    return {name: value for name, value in options.items() if name != "null" or value is not None}
