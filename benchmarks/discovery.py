"""Gene lists from RNA-seq counts: false calls, power and error, beside DESeq2, ashr and limma."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from studies import peers
from studies.pages import markdown

import cfmodel as cf

CUTS = (0.005, 0.05)
NO_OPTIONS = "`cf.fit` with no options"
# The share of genes that change, and the samples in each group.
SETTINGS = ((0.1, 3), (0.1, 8), (0.6, 3))

DESEQ2_AND_LIMMA = """
samples[] <- lapply(samples, factor)
design <- reformulate(names(samples))
dds <- suppressMessages(DESeq(DESeqDataSetFromMatrix(counts, samples, design), quiet = TRUE))
coef <- "tested_1_vs_0"
res <- results(dds, name = coef, alpha = 0.05)
out <- as.data.frame(res)
out$normal <- lfcShrink(dds, coef, res = res, type = "normal", quiet = TRUE)$log2FoldChange
if (requireNamespace("apeglm", quietly = TRUE)) {
  shrunken <- lfcShrink(dds, coef, res = res, type = "apeglm", svalue = TRUE, quiet = TRUE)
  out[c("apeglm", "apeglm_svalue")] <- list(shrunken$log2FoldChange, shrunken$svalue)
}
kept <- rowSums(counts >= 10) >= 2  # voom needs the lowest counts filtered out
sizes <- sizeFactors(dds) * mean(colSums(counts))
voomed <- limma::voom(counts[kept, ], model.matrix(design, samples), lib.size = sizes)
fit <- limma::eBayes(limma::lmFit(voomed))
top <- limma::topTable(fit, "tested1", Inf, sort.by = "none")
top$se <- fit$stdev.unscaled[, "tested1"] * sqrt(fit$s2.post)
top$df <- fit$df.total
out[kept, paste0("limma_", c("y", "se", "df", "expr", "padj"))] <-
  top[c("logFC", "se", "df", "AveExpr", "adj.P.Val")]
out
"""
ASHR = """
fits <- lapply(c(shrink = "shrink", fdr = "fdr"), function(method) {
  ash(genes$log2FoldChange, genes$lfcSE, mixcompdist = "normal", method = method)$result
})
data.frame(lapply(fits, `[`, c("PosteriorMean", "svalue")), row.names = rownames(genes))
"""


class Answer(NamedTuple):
    estimate: pd.Series
    level: pd.Series | None  # an s-value or an adjusted p-value, if the method has its own
    warned: bool = False  # that the calls rest on the centre, and null= is the cure


class Comparison(NamedTuple):
    counts: pd.DataFrame
    samples: pd.DataFrame  # the last column, `tested`, is 0 or 1


def _fit(formula: str, genes: pd.DataFrame, **options: Any) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = cf.fit(formula, genes, **options).summary_frame()
    return Answer(frame["mean"], frame["svalue"], any("null=" in str(w.message) for w in caught))


def _answers(genes: pd.DataFrame, ashr: pd.DataFrame | None) -> Iterator[tuple[str, Answer]]:
    shrunken = cf.shrink(genes)
    yield "`cf.shrink`", Answer(shrunken["log2FoldChange"], shrunken["svalue"])
    yield NO_OPTIONS, _fit("log2FoldChange ~ s(log(baseMean)) | lfcSE**2", genes)
    if ashr is not None:
        for name, method in (("as `lfcShrink` calls it", "shrink"), ("with its point mass", "fdr")):
            yield f"ashr, {name}", Answer(ashr[f"{method}.PosteriorMean"], ashr[f"{method}.svalue"])
    if "apeglm" in genes:
        yield "apeglm", Answer(genes["apeglm"], genes["apeglm_svalue"])
    yield '`lfcShrink(type = "normal")`', Answer(genes["normal"], None)
    yield "DESeq2's Wald test", Answer(genes["log2FoldChange"], genes["padj"])
    formula = "limma_y ~ s(limma_expr) | limma_se**2 | limma_df"
    yield "`null=0` on limma-voom's table", _fit(formula, genes, null=0, moderated=True)
    yield "limma-voom's t test", Answer(genes["limma_y"], genes["limma_padj"])


def analyse(comparisons: Sequence[Comparison]) -> list[dict[str, Answer]]:
    """Each method's answer to each comparison, for the genes that have any reads in it."""
    tables = peers.run_r("DESeq2", DESEQ2_AND_LIMMA, [each._asdict() for each in comparisons])
    tables = [table[table["baseMean"] > 0] for table in tables]
    by_ashr: Sequence[pd.DataFrame | None] = [None] * len(tables)
    if peers.version("ashr"):
        by_ashr = peers.run_r("ashr", ASHR, [{"genes": table} for table in tables])
    return [dict(_answers(*each)) for each in zip(tables, by_ashr, strict=True)]


def _label(name: str, runs: list[dict[str, Answer]]) -> str:
    warned = sum(run[name].warned for run in runs)
    return f"{name} (it warned in {warned} of {len(runs)})" if name == NO_OPTIONS else name


def _called(answer: Answer, cut: float) -> pd.Series:
    """The estimates of the genes on the list."""
    assert answer.level is not None
    return answer.estimate[answer.level < cut]


def _error(answer: Answer, target: pd.Series) -> float:
    """The mean squared error. A gene that limma's filter left out is taken not to change."""
    return float(((answer.estimate.fillna(0) - target) ** 2).mean())


def _airway(options: argparse.Namespace) -> Comparison:
    counts, samples = cf.datasets.load_airway_counts()
    counts = counts.loc[cf.datasets.load_airway().index]
    counts = counts.sample(min(options.genes, len(counts)), random_state=options.seed)
    return Comparison(counts, samples.assign(dex=(samples["dex"] == "trt") * 1))


def _pairs(samples: pd.DataFrame) -> list[tuple[str, str]]:
    """The six pairs of cell lines. Counted from the other end, they are each other's remainder."""
    return list(combinations(sorted(set(samples["cell"])), 2))


def null_table(options: argparse.Namespace) -> str:
    counts, samples = _airway(options)
    designs = []
    for pair in _pairs(samples)[:3]:
        chosen = samples["cell"].isin(pair)
        for dex in (0, 1):
            designs.append(pd.DataFrame({"tested": chosen * 1})[samples["dex"] == dex])
        designs.append(samples.assign(tested=(chosen ^ (samples["dex"] == 1)) * 1))
    runs = analyse([Comparison(counts[design.index], design) for design in designs])
    rows = []
    for name in (name for name, answer in runs[0].items() if answer.level is not None):
        calls = np.array([[len(_called(run[name], cut)) for cut in CUTS] for run in runs])
        cells = [f"{count:,.0f}" for count in (*calls.mean(axis=0), *calls.max(axis=0))]
        rows.append([_label(name, runs), *cells])
    columns = [f"{kind} calls at {cut}" for kind in ("Mean", "Most") for cut in CUTS]
    return markdown(["Method", *columns], rows)


def held_out_table(options: argparse.Namespace) -> str:
    counts, samples = _airway(options)
    samples = samples.rename(columns={"dex": "tested"})
    halves = [samples[samples["cell"].isin(pair)] for pair in _pairs(samples)]
    runs = analyse([Comparison(counts[half.index], half) for half in halves])
    raw = [run["DESeq2's Wald test"] for run in runs]
    targets = [answer.estimate for answer in reversed(raw)]
    rows = []
    for name in runs[0]:
        answers = [run[name] for run in runs]
        splits = zip(answers, raw, targets, strict=True)
        error = np.mean([_error(ours, other) / _error(own, other) for ours, own, other in splits])
        cells = ["–"] * 2 * len(CUTS)
        for i, cut in enumerate(CUTS if answers[0].level is not None else ()):
            lists = [_called(answer, cut) for answer in answers]
            agreement = pd.concat([a * b for a, b in zip(lists, targets, strict=True)]).dropna()
            size = np.mean([len(each) for each in lists])
            cells[2 * i : 2 * i + 2] = f"{size:,.0f}", _share((agreement < 0).sum(), len(agreement))
        rows.append([_label(name, runs), f"{error:.3f}", *cells])
    columns = [name for cut in CUTS for name in (f"Calls at {cut}", "Reversed")]
    return markdown(["Method", "Error", *columns], rows)


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "–"


def simulate(share: float, replicates: int, n: int, seed: int) -> tuple[Comparison, pd.Series]:
    """Negative binomial counts at the airway genes' expression, and the true fold changes."""
    rng = np.random.default_rng([seed, replicates, round(100 * share)])
    level = rng.choice(cf.datasets.load_airway()["baseMean"].to_numpy(), (n, 1))
    truth = (0.8 * rng.standard_t(4, n)).clip(-10, 10) * (rng.random(n) < share)
    dispersion = (0.03 + 1.5 / level) * rng.lognormal(0, 0.5, (n, 1))
    tested = pd.Series(np.repeat([0, 1], replicates)).rename(lambda i: f"sample{i}")
    mean = level * 2 ** np.outer(truth, tested - 0.5)
    counts = pd.DataFrame(rng.poisson(rng.gamma(1 / dispersion, mean * dispersion)))
    comparison = Comparison(counts.set_axis(tested.index, axis=1), tested.to_frame("tested"))
    return comparison, pd.Series(truth)


def simulated_table(options: argparse.Namespace) -> str:
    made = [simulate(*setting, options.genes, options.seed) for setting in SETTINGS]
    runs, rows = analyse([comparison for comparison, _ in made]), []
    for (share, replicates), (_, truth), run in zip(SETTINGS, made, runs, strict=True):
        setting = f"{share:.0%} change, {replicates} v {replicates}"
        for name, answer in run.items():
            cells = ["–"] * 2 * len(CUTS)
            for i, cut in enumerate(CUTS if answer.level is not None else ()):
                right = (_called(answer, cut) * truth).dropna() > 0
                power = _share(right.sum(), (truth != 0).sum())
                cells[2 * i : 2 * i + 2] = _share((~right).sum(), len(right)), power
            error = _error(answer, truth) / _error(run["`cf.shrink`"], truth)
            rows.append([setting, name, f"{error:.2f}", *cells])
            setting = ""
    columns = [name for cut in CUTS for name in (f"False at {cut}", "Power")]
    return markdown(["Genes and samples", "Method", "Error", *columns], rows, labels=2)
