"""The default method's accuracy beyond the paper's studies, as Markdown tables."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import accuracy_in_r as in_r
import numpy as np
import pandas as pd
from scipy import special, stats
from speed import print_table
from studies.scenarios import Array

import cfmodel as cf

REPLICATIONS = {300: 100, 5000: 20}
T_SCALES = 0.5 * np.sqrt(3 / stats.chi2.ppf(np.linspace(0.005, 0.995, 100), 3))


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


def prior_rows(seed: int) -> Iterator[list[str]]:
    for number, shape in enumerate(true_priors(np.zeros(1))):
        for n, count in REPLICATIONS.items():
            rngs = (np.random.default_rng([seed, number, n, i]) for i in range(count))
            means = np.mean([one_trial(shape, n, rng) for rng in rngs], axis=0)
            oracle, default, linear, coverage, called, wrong = means
            ratios = [f"{error / oracle:.2f}" for error in (default, linear)]
            yield [shape, f"{n:,}", *ratios, f"{coverage:.1%}", f"{wrong / called:.1%}"]


def main() -> None:
    tables = {
        "priors": (["Prior", "n", "Default", "`linear`", "Coverage", "Wrong signs"], prior_rows),
        "airway": (["Estimate", "Held-out error", "Range"], in_r.airway_rows),
        "deseq2": (["Genes that change", "Error", "Coverage", "Wrong signs"], in_r.deseq2_rows),
        "limma": (["Prior", "df", "Error / limma's", "Coverage"], in_r.limma_rows),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(tables)}; all but one need R")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(tables):
        parser.error(f"There is no part named {', '.join(sorted(unknown))}.")
    for name in options.parts or tables:
        header, rows = tables[name]
        print_table(name, header, rows(options.seed))


if __name__ == "__main__":
    main()
