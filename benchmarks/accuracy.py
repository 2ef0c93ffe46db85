"""Measure false calls, power, error and coverage, and print the tables of docs/accuracy.md."""

from __future__ import annotations

import argparse

import discovery
import numpy as np
import pandas as pd
from scipy import special, stats
from studies import peers
from studies.pages import markdown, positive, run_sections
from studies.scenarios import Array

import cfmodel as cf

REPLICATIONS = {300: 40, 5000: 5}
T_SCALES = 0.5 * np.sqrt(3 / stats.chi2.ppf(np.linspace(0.005, 0.995, 100), 3))
SQUEEZE = "data.frame(squeezed = squeezeVar(d$s2, d$df, covariate = d$x)$var.post)"


def true_priors(x: Array) -> dict[str, list[Array]]:
    """Weights, means and sds of a normal mixture for each unit; (n, components)."""
    x, rising = x[:, None], special.expit(2 * x)
    priors: dict[str, tuple[Array | float, ...]] = {
        "Normal, around a curve": (1.0, np.sin(2 * x), 0.7),
        "Heavy tails (t, 3 df)": (0.01, np.sin(2 * x), T_SCALES),
        "Spread that follows x": (1.0, 0.0, 0.6 * np.exp(0.6 * x)),
        "Sparse: 85% nearly null": (np.array([0.85, 0.15]), 0.0, np.array([0.02, 2.0])),
        "Two modes, odds that follow x": (np.c_[1 - rising, rising], np.array([-1.5, 1.5]), 0.3),
        "Three modes": (1 / 3, np.array([-3.0, 0.0, 3.0]), 0.3),
    }
    return {name: list(np.broadcast_arrays(*parts, x)[:3]) for name, parts in priors.items()}


def one_trial(shape: str, n: int, rng: np.random.Generator) -> list[float]:
    x, se = rng.uniform(-2, 2, n), rng.uniform(0.3, 1.2, n)
    weights, means, sds = true_priors(x)[shape]
    drawn = np.arange(n), np.argmax(np.log(weights) + rng.gumbel(size=weights.shape), axis=1)
    truth = rng.normal(means[drawn], sds[drawn])
    data = pd.DataFrame({"y": rng.normal(truth, se), "x": x, "se": se})

    y, total = data[["y"]].to_numpy(), sds**2 + se[:, None] ** 2
    shares = special.softmax(np.log(weights) + stats.norm.logpdf(y, means, np.sqrt(total)), axis=1)
    oracle = (shares * (means + sds**2 / total * (y - means))).sum(axis=1)
    frame = cf.fit("y ~ s(x) | se**2", data).summary_frame(alpha=0.1)
    linear = cf.fit("y ~ x | se**2", data, method="linear").fittedvalues
    errors = [
        np.mean(((estimate - truth) / se) ** 2) for estimate in (oracle, frame["mean"], linear)
    ]
    covered = (frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"])
    called = frame["svalue"] < 0.05
    return [*errors, covered.mean(), called.sum(), (frame["mean"] * truth < 0)[called].sum()]


def prior_table(options: argparse.Namespace) -> str:
    rows = []
    for number, shape in enumerate(true_priors(np.zeros(1))):
        for n, count in REPLICATIONS.items():
            rngs = (np.random.default_rng([options.seed, number, n, i]) for i in range(count))
            means = np.mean([one_trial(shape, n, rng) for rng in rngs], axis=0)
            oracle, default, linear, coverage, called, wrong = means
            ratios = [f"{error / oracle:.2f}" for error in (default, linear)]
            rows.append([shape, f"{n:,}", *ratios, f"{coverage:.1%}", f"{wrong / called:.1%}"])
    return markdown(["Prior", "n", "Default", "`linear`", "Coverage", "Wrong signs"], rows)


def simulate_variances(share: float, df: int, seed: int, n: int = 20_000) -> pd.DataFrame:
    """Variances around a trend, from limma's own prior with 8 degrees of freedom."""
    rng = np.random.default_rng([seed, df])
    x = rng.uniform(-2, 2, n)
    truth = np.exp(np.exp(-x / 2)) * 8 / rng.chisquare(8, n)
    truth *= np.where(rng.random(n) < share, 30, 1)
    return pd.DataFrame({"s2": truth * rng.chisquare(df, n) / df, "df": df, "x": x, "truth": truth})


def variance_table(options: argparse.Namespace) -> str:
    priors = {"limma's own": 0.0, "5% of them 30 times as large": 0.05}
    settings = [(name, df) for name in priors for df in (2, 4, 10)]
    tables = [simulate_variances(priors[name], df, options.seed) for name, df in settings]
    by_limma, rows = peers.run_r("limma", SQUEEZE, [{"d": table} for table in tables]), []
    for (name, df), table, limma in zip(settings, tables, by_limma, strict=True):
        frame = cf.fit("s2 ~ s(x) | df", table, family="gamma").summary_frame(alpha=0.1)
        truth, estimates = table["truth"], (frame["mean"], limma["squeezed"].to_numpy())
        ours, theirs = (np.mean(np.log(estimate / truth) ** 2) for estimate in estimates)
        covered = truth.between(frame["mean_ci_lower"], frame["mean_ci_upper"])
        rows.append([name, str(df), f"{ours / theirs:.2f}", f"{covered.mean():.1%}"])
    return markdown(["Prior", "df", "Error / limma's", "Coverage"], rows)


def describe_run(options: argparse.Namespace) -> str:
    return (
        f"The seed is {options.seed}, and each RNA-seq comparison has {options.genes:,} genes.\n"
        f"The peers: {peers.describe('DESeq2', 'limma', 'ashr', 'apeglm')}."
    )


SECTIONS = {
    "run": describe_run,
    "nulls": discovery.null_table,
    "held-out": discovery.held_out_table,
    "counts": discovery.simulated_table,
    "priors": prior_table,
    "variances": variance_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--genes", type=positive, default=6000, help="in a comparison (6000)")
    run_sections(parser, SECTIONS, "accuracy.md")
