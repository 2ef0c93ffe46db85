"""The airway RNA-seq experiment of Himes et al. (2014), which comes with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

__all__ = ["load_airway", "load_airway_counts"]


def load_airway() -> pd.DataFrame:
    """Load DESeq2's estimates of the effect of dexamethasone on airway smooth muscle cells.

    The genes are those with at least 10 reads in all, the design is ``~ cell + dex``, and treated
    samples are compared with untreated ones. R is not needed.

    Returns
    -------
    DataFrame of shape (22369, 13)
        A new frame on every call, indexed by Ensembl gene id, with these columns:

        y
            The estimated log2 fold change.
        sigma2
            Its sampling variance, the squared standard error.
        expr
            The natural log of the mean normalised count of all samples.
        expr_control
            The same for the untreated samples, and NaN where their mean is zero. It shares noise
            with `y`, so prefer `expr` as a covariate.
        gene_length
            The natural log of the exonic length in bases.
        chromosome, symbol
            Text, such as "17" and "ZBTB16", from Ensembl's GRCh37 annotation.
        baseMean, log2FoldChange, lfcSE, stat, pvalue, padj
            DESeq2's own columns.

    References
    ----------
    Himes et al. (2014), PLoS One 9(6), e99625. GEO series GSE52778.
    """
    return _annotate_airway(pd.read_csv(_path("deseq2"), index_col="gene_id"))


def load_airway_counts() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load the read counts behind `load_airway`, as new frames on every call.

    Returns
    -------
    counts : DataFrame of shape (63677, 8)
        Integers, with a row for each Ensembl gene id and a column for each sequencing run.
    samples : DataFrame of shape (8, 2)
        A row for each run, with the categories `cell` (the cell line) and `dex` ("untrt", the
        reference level, or "trt").
    """
    counts = pd.read_csv(_path("counts"), index_col="gene_id")
    samples = pd.read_csv(_path("samples"), index_col="run", dtype={"cell": "category"})
    samples["dex"] = pd.Categorical(samples["dex"], categories=["untrt", "trt"])
    return counts, samples


def _annotate_airway(estimates: pd.DataFrame) -> pd.DataFrame:
    """Join the gene annotation to DESeq2's estimates, and put the model's columns first."""
    annotation = pd.read_csv(
        _path("annotation"), index_col="gene_id", dtype={"chromosome": str}, keep_default_na=False
    )
    annotation["gene_length"] = np.log(annotation.pop("exonic_length"))
    genes = estimates.join(annotation)
    first = ["y", "sigma2", "expr", "expr_control", "gene_length", "chromosome", "symbol"]
    return genes[first + [name for name in genes.columns if name not in first]].copy()


def _path(table: str) -> Path:
    package = Path(__file__).resolve().parent
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "data"
    return folder / f"airway_{table}.csv.gz"
