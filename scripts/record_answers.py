"""Record a wide set of answers, or show which of them a change has moved.

    python scripts/record_answers.py --save before.npz
    python scripts/record_answers.py --against before.npz [NAME ...]

It uses only the public interface, so PYTHONPATH can point it at an earlier release. A NAME picks
the fits whose names contain it. Those that begin with "saved" are the released formats' files.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import cfmodel as cf

FIXTURES = Path(__file__).resolve().parent.parent / "tests" / "fixtures"
POISSON, GAMMA, BINOMIAL = ({"family": name} for name in ("poisson", "gamma", "binomial"))
MAP = "s(g, bs='mrf', neighbours=edges)"
ACROSS = {"unit": "unit", "across": "tissue"}
# The rows, the formula and the options.
FITS: dict[str, tuple[int, str, dict[str, Any]]] = {
    "gaussian": (400, "y ~ s(x) + z | v", {}),
    "gaussian_small": (15, "y ~ 1 | v", {}),
    "gaussian_large": (12_000, "y ~ s(x) | v", {}),
    "gaussian_center": (400, "sparse ~ x | v", {"center": 0}),
    "gaussian_null": (400, "sparse ~ s(x) | v", {"null": 0}),
    "gaussian_df": (400, "sparse ~ x | s2 | 6", {"null": 0}),
    "poisson": (400, "cases ~ s(x) | n", POISSON),
    "poisson_censored": (400, "shown ~ x | n", POISSON | {"censored": (0, 4)}),
    "gamma": (400, "s2 ~ x | 6", GAMMA),
    "binomial": (400, "hits ~ s(x) | n", BINOMIAL),
    "binomial_fractional": (200, "I(0.7 * hits) ~ x | 0.7 * n", BINOMIAL | {"fractional": True}),
    "groups_gaussian": (400, "y ~ x + s(g, bs='re') | v", {}),
    "groups_null": (400, "sparse ~ s(g, bs='re') | v", {"null": 0}),
    "groups_map": (400, f"cases ~ {MAP} | n", POISSON),
    "method_paper": (300, "y ~ s(x) | v", {"method": "paper"}),
    "method_linear": (300, "hits ~ x | n", BINOMIAL | {"method": "linear"}),
    "method_deconv": (300, "y ~ 1 | v", {"method": "deconv"}),
    "method_ebcf": (300, "y ~ x | v", {"method": "ebcf"}),
    "conditions_null": (900, "sparse ~ 1 | v", ACROSS | {"null": 0}),
    "conditions_centres": (900, "y ~ 1 | v", ACROSS),
}
QUESTIONS: dict[str, Callable[[Any], Any]] = {
    "frame": lambda fit: fit.summary_frame(),
    "params": lambda fit: [fit.params, fit.bse],
    "risk": lambda fit: [fit.risk, fit.risk_se],
    "prior": lambda fit: fit.get_prior().conf_int(),
    "diagnostics": lambda fit: fit.diagnostics(),
    "variances": lambda fit: fit.variance_components(),
    "total": lambda fit: fit.get_prediction().total().summary_frame(),
    "ranks": lambda fit: fit.get_prediction().ranks(),
    "mgf": lambda fit: fit.get_prediction().mgf(-0.01),
    "draws": lambda fit: fit.get_prediction().sample(2),
}


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(rows)
    x, z, g = rng.uniform(size=rows), rng.normal(size=rows), rng.integers(0, 20, rows)
    v, n = rng.uniform(0.05, 0.5, rows), rng.integers(5, 60, rows)
    link = np.sin(4 * x) + rng.normal(0, 0.4, 20)[g] + rng.choice([-0.8, 0.8], rows)
    effect = rng.normal(0, 2, rows) * (rng.uniform(size=rows) < x)
    table = pd.DataFrame({"x": x, "z": z, "g": g, "v": v, "n": n})
    table["y"], table["sparse"] = rng.normal([link, effect], np.sqrt(v))
    table["s2"] = v * rng.chisquare(6, rows) / 6
    table["cases"] = rng.poisson(n * np.exp(link - 1))
    table["shown"] = table["cases"].where(table["cases"] > 4)
    table["hits"] = rng.binomial(n, special.expit(link))
    table["unit"], table["tissue"] = np.divmod(np.arange(rows), 3)
    return table


def fit_counts() -> Any:
    counts, samples = cf.datasets.load_airway_counts()
    contrast = ("dex", "trt", "untrt")
    return cf.fit_fold_changes(counts.head(600), samples, design="~ cell + dex", contrast=contrast)


def fits() -> Iterator[tuple[str, Callable[[], Any]]]:
    context = {"edges": [(level, level + 1) for level in range(19)]}
    for name, (rows, formula, options) in FITS.items():
        yield name, partial(cf.fit, formula, simulate(rows), context=context, **options)
    yield "counts", fit_counts
    for path in sorted(FIXTURES.glob("saved_fits_v*/*.cfmodel")):
        yield f"saved_{path.parent.name[-2:]}_{path.stem}", partial(cf.load, path)


def answers(names: list[str]) -> Iterator[tuple[str, Any]]:
    for name, make in fits():
        if names and not any(part in name for part in names):
            continue
        fit = make()
        for question, ask in QUESTIONS.items():
            try:
                found = pd.DataFrame(ask(fit)).select_dtypes("number").to_numpy(float)
            except cf.CfModelError:  # a refusal is an answer too
                found = np.zeros((0, 0))
            yield f"{name}/{question}", found


def describe_change(before: Any, after: Any) -> str | None:
    if before.shape != after.shape:
        return f"shape {before.shape} became {after.shape}"
    same = np.isclose(before, after, rtol=1e-8, atol=1e-10, equal_nan=True)
    if same.all():
        return None
    return f"{np.mean(~same):.0%} moved, by up to {np.abs(after - before)[~same].max():.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--save", type=Path)
    action.add_argument("--against", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cf.CfModelWarning)
    found = dict(answers(options.names))
    if options.save:
        np.savez_compressed(options.save, **found)
        return
    before = np.load(options.against)
    changes = {key: describe_change(before[key], found[key]) for key in found if key in before}
    moved = [f"{key}: {change}" for key, change in changes.items() if change]
    print(*moved, f"{len(moved)} of {len(changes)} answers moved.", sep="\n")


if __name__ == "__main__":
    main()
