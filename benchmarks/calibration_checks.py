"""How often the check of a formula finds each kind of fault, and how often it cries wolf."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special
from studies.pages import markdown

import cfmodel as cf

FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
SIZES = (300, 3000)
NONE = "Nothing"
# What `y ~ x + z` lacks, and the term that supplies it.
FAULTS = {
    NONE: "",
    "A wave in x, which the noise follows": "s(x)",
    "A parabola in z": "s(z)",
    "The product of x and z": "s(x, z)",
    "A centre that follows the noise": "s(log(v))",
    "A spread that follows the noise": "s(log(v))",
}


def simulate(fault: int, family: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The column `along` is the one in whose fifths the fault does its harm."""
    x, (z, level, own) = rng.uniform(size=n), rng.normal(size=(3, n))
    se = np.exp(2 * x - 1 + 0.1 * level if fault == 1 else 0.8 * level)
    link, along = [
        (x + z / 2 + rng.standard_t(5, n), level),
        (2 * np.sin(6 * x) + 0.4 * own, x),
        (z * z + 0.4 * own, z),
        (4 * (x - 0.5) * z + 0.4 * own, (x - 0.5) * z),
        (0.4 * level + 0.4 * own, level),
        (se * own, level),
    ][fault]
    if family == "gaussian":
        truth, v, y = link, se**2, rng.normal(link, se)
    elif family == "poisson":
        truth, v = np.exp(link.clip(-10, 10) / 4), 16 / se**2
        y = rng.poisson(truth * v)
    elif family == "binomial":
        truth, v = special.expit(link / 3 - 1), np.ceil(40 / se**2).astype(int)
        y = rng.binomial(v, truth)
    else:
        truth, v = np.exp(link.clip(-10, 10) / 3), np.ceil(20 / se**2)
        y = truth * rng.chisquare(v) / v
    return pd.DataFrame({"y": y, "v": v, "x": x, "z": z, "truth": truth, "along": along})


def judge(table: pd.DataFrame, family: str, term: str) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = cf.fit("y ~ x + z | v", table, family=family)
    found = results.check().dropna()
    found = found[found["advice"] == term] if term else found
    lower, upper = results.get_prediction().conf_int().to_numpy().T
    fifths = pd.qcut(table["along"], 5, labels=False)
    return {
        "true": table["truth"].between(lower, upper).groupby(fifths).mean().min(),
        "found": len(found) > 0,
        "stated": found["coverage"].min(),
        "warned": any(getattr(each.message, "code", "") == "lack_of_fit" for each in caught),
    }


def checks_table(options: argparse.Namespace) -> str:
    rows = []
    for fault, (name, term) in enumerate(FAULTS.items()):
        for n in SIZES:
            rng = np.random.default_rng([options.seed, fault, n])
            families = np.resize(FAMILIES, options.tables * (5 if name == NONE else 1))
            runs = [judge(simulate(fault, family, n, rng), family, term) for family in families]
            shares = pd.DataFrame(runs).mean()
            cells = ["–" if np.isnan(share) else f"{share:.0%}" for share in shares]
            rows.append([name, f"{n:,}", str(len(runs)), *cells])
    header = ["The formula lacks", "n", "Tables", "Worst fifth", "Found", "`coverage`", "Warned"]
    return markdown(header, rows)
