"""The same fits from R and from Python, by processor time."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from studies import peers
from studies.pages import markdown

import cfmodel as cf

IN_R = """
fit <- function() as.data.frame(cfmodel({formula}, rows{options}))
fit()
data.frame(seconds = replicate({repeats}, sum(system.time(fit())[1:2])))
"""


def cases() -> Iterator[tuple[str, str, pd.DataFrame, dict[str, Any]]]:
    genes, formula = cf.datasets.load_airway(), "y ~ s(expr) + gene_length | sigma2"
    yield "Airway", formula, genes, {}
    yield "Airway, `null=0`", formula, genes, {"null": 0}
    rng, units, conditions = np.random.default_rng(0), 5000, 10
    effects = (rng.normal(0, 2, units) * (rng.random(units) < 0.3)).repeat(conditions)
    unit, condition = np.divmod(np.arange(len(effects)), conditions)
    long = pd.DataFrame({"y": rng.normal(effects), "v": 1.0, "gene": unit, "tissue": condition})
    options = {"unit": "gene", "across": "tissue", "null": 0}
    yield f"{units:,} units in {conditions} conditions", "y ~ 1 | v", long, options


def in_python(formula: str, rows: pd.DataFrame, options: dict[str, Any]) -> tuple[float, float]:
    start = process_time()
    results = cf.fit(formula, rows, **options)
    fitted = process_time()
    results.summary_frame(), results.summary()
    return fitted - start, process_time() - start


def from_r(options: argparse.Namespace) -> str:
    os.environ.setdefault("RETICULATE_PYTHON", sys.executable)
    lines = []
    for name, formula, rows, settings in cases():
        written = "".join(f", {key} = {value!r}" for key, value in settings.items())
        code = IN_R.format(formula=formula, options=written, repeats=options.repeats)
        r = peers.run_r("cfmodel", code, [{"rows": rows}])[0]["seconds"].median()
        _, *runs = (in_python(formula, rows, settings) for _ in range(1 + options.repeats))
        fit, whole = np.median(runs, axis=0)
        lines.append([name, *(f"{each:.2f} s" for each in (fit, whole, r)), f"{r / whole:.2f}"])
    header = ("Table", "Python's fit", "With `summary_frame()` and `summary()`", "R", "R over that")
    return markdown(header, lines)
