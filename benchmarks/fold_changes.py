"""Fold changes from counts: speed beside DESeq2, growth with the table, and false calls.

    python benchmarks/fold_changes.py [speed] [scale] [cells] [calls] [departures]

`speed` takes a minute or two, and `scale`, `cells` and `calls` about three each. `speed` needs R
with DESeq2, and also times apeglm where that is installed. `calls` needs rpy2 too. `departures`
takes half a minute, and needs no R.
"""

from __future__ import annotations

import argparse
import multiprocessing
import subprocess
import time
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import sparse
from speed_cases import peak_bytes

import cfmodel as cf

CONTRAST = ("group", "b", "a")
SHAPES = [  # genes, samples, and whether they are paired
    (15_000, 100, False),
    (60_000, 100, False),
    (60_000, 500, False),
    (60_000, 200, True),
]
DESEQ2 = """
suppressMessages(library(DESeq2))
files <- commandArgs(TRUE)
counts <- as.matrix(read.csv(files[1], row.names = 1))
samples <- read.csv(files[2], row.names = 1, stringsAsFactors = TRUE)
dds <- DESeqDataSetFromMatrix(counts, samples, ~ cell + dex)
seconds <- function(code) with(as.list(system.time(code)), cat(elapsed, user.self + sys.self, ""))
seconds(dds <- DESeq(dds, quiet = TRUE))
if (requireNamespace("apeglm", quietly = TRUE)) {
  seconds(lfcShrink(dds, coef = length(resultsNames(dds)), type = "apeglm", quiet = TRUE))
}
"""


def timed(counts: pd.DataFrame, samples: pd.DataFrame, design: str, contrast: object) -> np.ndarray:
    """Elapsed and processor seconds for the fit, with every interval and s-value."""
    start = np.array([time.perf_counter(), time.process_time()])
    cf.fit_fold_changes(counts, samples, design=design, contrast=contrast).summary_frame()
    return np.array([time.perf_counter(), time.process_time()]) - start


def speed() -> pd.DataFrame:
    """The paired airway counts; the best of three runs."""
    counts, samples = cf.datasets.load_airway_counts()
    ours = [timed(counts, samples, "~ cell + dex", ("dex", "trt", "untrt")) for _ in range(3)]
    with TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("deseq2.R", "counts.csv", "samples.csv")]
        files[0].write_text(DESEQ2)
        counts.to_csv(files[1])
        samples.to_csv(files[2])
        runs = [subprocess.check_output(["Rscript", *files], text=True).split() for _ in range(3)]
    theirs = np.array(runs, dtype=float).min(axis=0).reshape(-1, 2).cumsum(axis=0)
    names = ["fit_fold_changes", "DESeq()", "DESeq() and apeglm"][: 1 + len(theirs)]
    table = pd.DataFrame([np.min(ours, axis=0), *theirs], names, ["seconds", "CPU seconds"])
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0])


def simulate(
    genes: int, count: int, paired: bool, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """A fifth of the genes change. Dispersions fall with expression, and scatter about that."""
    rng, side = np.random.default_rng(seed), np.repeat([-0.5, 0.5], count // 2)
    samples = pd.DataFrame({"group": np.where(side > 0, "b", "a")}).rename(index="s{}".format)
    samples["pair"] = [f"p{number % (count // 2)}" for number in range(count)]
    truth = rng.laplace(0, 0.7, genes) * (rng.random(genes) < 0.2)
    level = np.exp(rng.uniform(-1, 9, genes))
    size = 1 / ((0.05 + 0.5 / np.sqrt(level)) * rng.lognormal(0, 0.6, genes))
    columns = {}
    for pair in range(count // 2):
        own = level * rng.lognormal(0, 0.4 * paired, genes)
        for number in (pair, pair + count // 2):
            mean = own * 2 ** (truth * side[number]) * rng.lognormal(0, 0.2)
            columns[f"s{number}"] = rng.negative_binomial(size, size / (size + mean)).astype("i4")
    return pd.DataFrame(columns), samples, truth


def _one_shape(genes: int, count: int, paired: bool) -> list[float]:
    counts, samples, _ = simulate(genes, count, paired)
    seconds = timed(counts, samples, "~ pair + group" if paired else "~ group", CONTRAST)
    return [*seconds, peak_bytes() / 1e9]


def scale() -> pd.DataFrame:
    """Each shape runs in a process of its own, whose peak memory includes the counts."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(_one_shape, SHAPES, chunksize=1)
    index = pd.MultiIndex.from_tuples(SHAPES, names=["genes", "samples", "paired"])
    return pd.DataFrame(rows, index, ["seconds", "CPU seconds", "peak GB"])


def _sparse_cells(genes: int, count: int) -> list[float]:
    """A tenth of the genes change, and the second group of cells is three times as deep."""
    rng, group = np.random.default_rng(0), np.arange(count) >= count // 2
    truth = rng.laplace(0, 0.7, genes) * (rng.random(genes) < 0.1)
    level, depth = rng.lognormal(-3.5, 1.8, genes), rng.lognormal(0, 0.4, count) * 3**group
    blocks = []
    for some in np.array_split(np.arange(genes), 100):
        mean = np.outer(level[some], depth) * 2 ** np.outer(truth[some], group)
        blocks.append(sparse.csr_array(rng.poisson(rng.gamma(2, mean / 2))))
    counts, samples = sparse.vstack(blocks), pd.DataFrame({"group": np.where(group, "b", "a")})
    start = time.process_time()
    fit = cf.fit_fold_changes(counts, samples, design="~ group", contrast=CONTRAST)
    called = fit.summary_frame()["svalue"] < 0.05
    false = (fit.fittedvalues * truth <= 0)[called].mean()
    filled = counts.nnz / (genes * count)
    return [filled, time.process_time() - start, peak_bytes() / 1e9, called.sum(), false]


def cells(genes: int = 20_000, count: int = 2000) -> pd.DataFrame:
    """A sparse matrix, in a process of its own. Its peak memory must stay under 2 GB."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        row = pool.apply(_sparse_cells, (genes, count))
    columns = ["share not zero", "CPU seconds", "peak GB", "calls at 0.05", "false"]
    return pd.DataFrame([row], [f"{genes:,} genes, {count:,} cells"], columns)


def calls(repeats: int = 5) -> pd.DataFrame:
    """A call is false if the gene does not change, or changes the other way."""
    rows = []
    for count, paired in ((4, False), (6, False), (6, True), (12, False)):
        label = f"{count // 2} pairs" if paired else f"{count // 2} v {count // 2}"
        design = "~ pair + group" if paired else "~ group"
        for seed in range(repeats):
            counts, samples, truth = simulate(5000, count, paired, seed)
            own = cf.fit_fold_changes(counts, samples, design=design, contrast=CONTRAST)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cf.CfModelWarning)
                table = cf.shrink(
                    cf.rbridge.deseq2(counts, samples, design=design, contrast=CONTRAST)
                )
            table["mean"] = table["log2FoldChange"]
            for route, frame in (("counts", own.summary_frame()), ("table", table)):
                false, error = frame["mean"] * truth <= 0, ((frame["mean"] - truth) ** 2).mean()
                strict, loose = frame["svalue"] < 0.005, frame["svalue"] < 0.05
                tallies = [each.sum() for each in (strict, strict & false, loose, loose & false)]
                rows.append([label, route, *tallies, error])
    names = [
        "design",
        "route",
        "calls at 0.005",
        "false at 0.005",
        "calls at 0.05",
        "false at 0.05",
    ]
    means = pd.DataFrame(rows, columns=[*names, "MSE"]).groupby(names[:2], sort=False).mean()
    for cut in ("0.005", "0.05"):
        means[f"false at {cut}"] /= means[f"calls at {cut}"]
    return means


def departures(genes: int = 5000, repeats: int = 5) -> pd.DataFrame:
    """Calls at s < 0.05 when the counts depart from the model. A quarter of genes change."""
    settings = {  # the groups' sizes, the second's dispersion over the first's, and the share up
        "long tails, 30 v 30": ((30, 30), None, 0.5),
        "long tails, 40 v 5": ((40, 5), None, 0.5),
        "a noisy group, 12 v 4": ((12, 4), 4, 0.5),
        "a noisy group, 4 v 4": ((4, 4), 4, 0.5),
        "all one way, 3 v 3": ((3, 3), 1, 1),
        "all one way, 10 v 10": ((10, 10), 1, 1),
    }
    rows = []
    for (label, (sizes, ratio, up)), seed in product(settings.items(), range(repeats)):
        rng, group = np.random.default_rng(seed), np.repeat([0, 1], sizes)
        truth = rng.exponential(0.8, genes) * (rng.random(genes) < 0.25)
        truth *= np.where(rng.random(genes) < up, 1, -1)
        mean = 2 ** (rng.uniform(2, 12, (genes, 1)) + np.outer(truth, group))
        scatter = rng.lognormal(0, 0.6, (genes, 1))
        if ratio is None:
            mean *= rng.lognormal(0, np.sqrt(np.log1p(0.5 * scatter)), mean.shape)
        else:
            dispersion = 0.1 * scatter * ratio**group
            mean *= rng.gamma(1 / dispersion, dispersion)
        samples = pd.DataFrame({"group": np.where(group, "b", "a")})
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            fit = cf.fit_fold_changes(
                rng.poisson(mean), samples, design="~ group", contrast=CONTRAST
            )
        called = fit.get_prediction().svalue() < 0.05
        rows.append(
            [label, called.sum(), (fit.fittedvalues * truth <= 0)[called].sum(), bool(seen)]
        )
    table = pd.DataFrame(rows, columns=["setting", "calls", "false", "warned"])
    means = table.groupby("setting", sort=False).mean()
    return means.assign(false=means["false"] / means["calls"])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (speed, scale, cells, calls, departures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    for name in parser.parse_args().parts:
        if name not in parts:
            parser.error(f"There is no part {name!r}.")
        print(parts[name]().round(3).to_string(), end="\n\n", flush=True)
