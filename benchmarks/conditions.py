"""Effects in several conditions: time, error and false calls beside mashr, and large tables."""

from __future__ import annotations

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from speed_cases import peak_bytes
from studies import peers
from studies.pages import markdown, positive, run_sections

import cfmodel as cf

# The recipe of mashr's guide to data-driven covariances, with its simple null correlation.
MASHR = """
library(mashr)
started <- proc.time()
plain <- mash_set_data(as.matrix(y), as.matrix(se))
data <- mash_update_data(plain, V = estimate_null_correlation_simple(plain))
strong <- get_significant_results(mash_1by1(data), 0.05)
patterns <- c(cov_canonical(data), cov_ed(data, cov_pca(data, 5, strong), strong))
fit <- mash(data, patterns, verbose = FALSE)
seconds <- sum((proc.time() - started)[1:2])
data.frame(mean = c(t(get_pm(fit))), lfsr = c(t(get_lfsr(fit))), seconds = seconds)
"""


def simulate(
    units: int, size: int, seed: int, scattered: bool = False, control: bool = False
) -> pd.DataFrame:
    """70% of the units are null. The others act in every condition, or in one third of them.

    If `scattered`, each of them acts in a random half of the conditions. With a shared `control`,
    the noise has a correlation of a half.
    """
    rng = np.random.default_rng(seed)
    supports = np.vstack([np.ones(size), np.arange(size) % 3 == np.arange(3)[:, None]])
    acts = rng.random((units, size)) < 0.5 if scattered else supports[rng.integers(4, size=units)]
    effects = rng.normal(0, 2.5, (units, 1)) + rng.normal(0, 0.5, (units, size))
    theta = (effects * acts * (rng.random((units, 1)) < 0.3)).ravel()
    se = rng.uniform(0.6, 1.4, len(theta))
    gene, condition = np.divmod(np.arange(len(theta)), size)
    columns = {"gene": gene, "condition": condition, "x": rng.normal(size=units).repeat(size)}
    noise = rng.normal(size=len(theta))
    if control:
        noise = (noise + rng.normal(size=units).repeat(size)) / np.sqrt(2)
    return pd.DataFrame(columns | {"y": theta + se * noise, "se": se, "theta": theta})


def ours(data: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Every row's estimate and interval, and the processor's seconds."""
    started = time.process_time()
    results = cf.fit("y ~ s(x) | se**2", data, unit="gene", across="condition", null=0)
    return results.summary_frame(), time.process_time() - started


def scores(found: pd.DataFrame, theta: pd.Series) -> np.ndarray:
    """The mean squared error, and the calls and the false calls at s < 0.05."""
    mean, order = found["mean"].to_numpy(), np.argsort(found["lfsr"].to_numpy())
    rates = np.cumsum(found["lfsr"].to_numpy()[order]) / np.arange(1, len(order) + 1)
    wrong = (mean * theta.to_numpy() <= 0)[order[rates < 0.05]]
    return np.array([np.mean((mean - theta.to_numpy()) ** 2), len(wrong), wrong.sum()])


def cells(error: float, calls: float, false: float) -> list[str]:
    return [f"{error:.3f}", f"{calls:,.0f}", f"{false / calls:.1%}"]


def beside_mashr(options: argparse.Namespace) -> str:
    ours(simulate(100, 3, options.seed))  # neither package is timed while it loads
    rows = []
    for size, control in ((10, False), (10, True), (15, False)):
        data = simulate(2000, size, options.seed, control=control)
        design = f"{size}, with one control" if control else str(size)
        job = {name: pd.DataFrame(data[name].to_numpy().reshape(-1, size)) for name in ("y", "se")}
        (peer,) = peers.run_r("ashr", MASHR, [job])
        fits = {"mashr": (peer, peer["seconds"].iloc[0]), "cfmodel": ours(data)}
        for name, (found, seconds) in fits.items():
            rows.append([design, name, f"{seconds:.2f}", *cells(*scores(found, data["theta"]))])
    return markdown(["Conditions", "Fit", "Seconds", "MSE", "Calls", "False"], rows, labels=2)


def hard_cases(options: argparse.Namespace) -> str:
    rows = []
    for kind, units, size in (
        *(("Four patterns", units, 6) for units in (50, 200, 2000)),
        *(("A random half", units, size) for units, size in ((50, 6), (2000, 6), (2000, 15))),
        ("A random half, with one control", 2000, 6),
    ):
        seeds = options.seed + np.arange(options.reps * (1 if units > 200 else 10))
        studies = (simulate(units, size, seed, "half" in kind, "control" in kind) for seed in seeds)
        found = np.mean([scores(ours(data)[0], data["theta"]) for data in studies], axis=0)
        rows.append([kind, f"{units:,}", str(size), *cells(*found)])
    return markdown(["Where effects occur", "Units", "Conditions", "MSE", "Calls", "False"], rows)


def totals(options: argparse.Namespace) -> str:
    rows = []
    for null in (0, None):
        covered: dict[str, list[bool]] = {}
        for seed in options.seed + np.arange(10 * options.reps):
            data = simulate(500, 6, seed)
            if null is None:  # every unit has effects, in part shared
                rng, noise = np.random.default_rng([seed, 1]), data["y"] - data["theta"]
                theta = rng.normal(size=500).repeat(6) + rng.normal(data["x"], 0.5)
                data = data.assign(theta=theta, y=theta + noise)
            results = cf.fit("y ~ x | se**2", data, unit="gene", across="condition", null=null)
            posterior, z = results.get_prediction(), data["y"] / data["se"]
            mean = posterior.predicted_mean
            for name, by, chosen in (
                ("Each condition", "condition", data["gene"] >= 0),
                ("Each unit", "gene", data["gene"] < 50),
                ("Top tenth by z", "condition", z > z.quantile(0.9)),
                ("Top tenth by mean", "condition", mean > mean.quantile(0.9)),
            ):
                truth = data["theta"][chosen].groupby(data[by]).sum()
                ends = posterior.total(by, chosen).conf_int(0.1).loc[truth.index]
                covered.setdefault(name, []).extend(truth.between(ends["lower"], ends["upper"]))
        shares = (f"{np.mean(each):.0%}" for each in covered.values())
        rows.append(["Without a null" if null is None else "With a null", *shares])
    return markdown(["Fit", *covered], rows)


def _large_row(units: int, size: int, seed: int) -> list[str]:
    data = simulate(units, size, seed)
    found, seconds = ours(data)
    measured = [f"{units:,}", str(size), f"{seconds:.0f}", f"{peak_bytes() / 1e9:.1f}"]
    return [*measured, *cells(*scores(found, data["theta"]))]


def large(options: argparse.Namespace) -> str:
    rows = []
    for units, size in ((1_000_000, 5), (20_000, 50)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_large_row, units, size, options.seed).result())
    header = ["Units", "Conditions", "Seconds", "Peak GB", "MSE", "Calls", "False"]
    return markdown(header, rows, labels=0)


SECTIONS = {"mashr": beside_mashr, "large": large, "totals": totals, "hard": hard_cases}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--reps", type=positive, default=4, help="studies of 2,000 units (4)")
    run_sections(parser, SECTIONS, "conditions.md")
