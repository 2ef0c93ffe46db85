"""The accuracy studies that need DESeq2 or limma."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import cfmodel as cf

DESEQ2 = """
samples[] <- lapply(samples, factor)
dds <- DESeq2::DESeqDataSetFromMatrix(counts, samples, reformulate(names(samples)))
dds <- DESeq2::DESeq(dds, quiet = TRUE)
out <- as.data.frame(DESeq2::results(dds, name = "treated_1_vs_0"))
normal <- DESeq2::lfcShrink(dds, coef = "treated_1_vs_0", type = "normal", quiet = TRUE)
out$normal <- normal$log2FoldChange
"""
LIMMA = "out <- data.frame(squeezed = limma::squeezeVar(d$s2, d$df, covariate = d$x)$var.post)"
FORMULA = "log2FoldChange ~ s(log(baseMean)) {} | lfcSE**2"


def run_r(code: str, **tables: pd.DataFrame) -> pd.DataFrame:
    """Run `code` on the tables, and return the data frame that it names `out`."""
    reads = [f'{name} <- read.csv("{name}.csv", row.names = 1)' for name in tables]
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"))
        Path(folder, "run.R").write_text("\n".join([*reads, code, 'write.csv(out, "out.csv")']))
        subprocess.run(["Rscript", "--no-init-file", "run.R"], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "out.csv"), index_col=0)


def airway_rows(seed: int) -> Iterator[list[str]]:
    """Shrink the estimates from two cell lines, and predict the raw ones of the other two."""
    genes, (counts, samples) = cf.datasets.load_airway(), cf.datasets.load_airway_counts()
    design = pd.DataFrame({"cell": samples["cell"], "treated": (samples["dex"] == "trt") * 1})
    cells, halves = set(design["cell"]), {}
    for pair in combinations(sorted(cells), 2):
        half = design[design["cell"].isin(pair)]
        halves[pair] = run_r(DESEQ2, counts=counts.loc[genes.index, half.index], samples=half)
    errors, formula = [], FORMULA.format("+ gene_length")
    for pair, table in halves.items():
        other = halves[tuple(sorted(cells - set(pair)))]["log2FoldChange"]
        table = table.assign(gene_length=genes["gene_length"], other=other)
        table = table.dropna(subset=["log2FoldChange", "other"])
        estimates = {
            "Default": cf.fit(formula, table, seed=seed).fittedvalues,
            "Default, `center=0`": cf.fit(formula, table, center=0, seed=seed).fittedvalues,
            "Default, no covariates": cf.fit("log2FoldChange ~ 1 | lfcSE**2", table).fittedvalues,
            '`method="paper"`': cf.fit(formula, table, method="paper", seed=seed).fittedvalues,
            '`lfcShrink(type = "normal")`': table["normal"],
        }
        raw = np.mean((table["log2FoldChange"] - table["other"]) ** 2)
        errors.append({k: np.mean((v - table["other"]) ** 2) / raw for k, v in estimates.items()})
    for name, column in pd.DataFrame(errors).items():
        yield [str(name), f"{column.mean():.3f}", f"{column.min():.2f} to {column.max():.2f}"]


def deseq2_rows(seed: int) -> Iterator[list[str]]:
    """Negative binomial counts with known fold changes, at the airway genes' expression."""
    level = np.exp(cf.datasets.load_airway()["expr"].to_numpy())
    for share, replicates in ((0.1, 3), (0.1, 12), (1.0, 3)):
        rng, n = np.random.default_rng([seed, replicates]), len(level)
        truth = rng.normal(0, 0.03, n) + 0.6 * rng.standard_t(4, n) * (rng.random(n) < share)
        dispersion = ((0.03 + 1.5 / level) * rng.lognormal(0, 0.5, n))[:, None]
        treated = np.repeat([0, 1], replicates)
        mean = level[:, None] * 2 ** np.outer(truth.clip(-10, 10), treated - 0.5)
        names = [f"s{i}" for i in range(len(treated))]
        counts = pd.DataFrame(
            rng.poisson(rng.gamma(1 / dispersion, mean * dispersion)), None, names
        )
        table = run_r(DESEQ2, counts=counts, samples=pd.DataFrame({"treated": treated}, names))
        table = table.assign(truth=truth).dropna(subset="log2FoldChange")
        frame = cf.fit(FORMULA.format(""), table).summary_frame(alpha=0.1)
        ours, theirs = (
            np.mean((e - table["truth"]) ** 2) for e in (frame["mean"], table["normal"])
        )
        covered = table["truth"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean()
        wrong = (frame["mean"] * table["truth"] < 0)[frame["svalue"] < 0.05].mean()
        case = f"{share:.0%}, with {replicates} samples in each group"
        yield [case, f"{ours / theirs:.2f}", f"{covered:.1%}", f"{wrong:.1%}"]


def limma_rows(seed: int) -> Iterator[list[str]]:
    """Variances around a trend, from limma's own prior with 8 degrees of freedom."""
    for name, share in (("limma's own", 0.0), ("5% of them 30 times as large", 0.05)):
        for df in (2, 4, 10):
            rng, n = np.random.default_rng([seed, df]), 20_000
            x = rng.uniform(-2, 2, n)
            truth = np.exp(np.exp(-x / 2)) * 8 / rng.chisquare(8, n)
            truth *= np.where(rng.random(n) < share, 30, 1)
            data = pd.DataFrame({"s2": truth * rng.chisquare(df, n) / df, "df": df, "x": x})
            frame = cf.fit("s2 ~ s(x) | df", data, family="gamma").summary_frame(alpha=0.1)
            estimates = frame["mean"].to_numpy(), run_r(LIMMA, d=data)["squeezed"].to_numpy()
            ours, theirs = (np.mean(np.log(estimate / truth) ** 2) for estimate in estimates)
            covered = (frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"])
            yield [name, str(df), f"{ours / theirs:.2f}", f"{covered.mean():.1%}"]
