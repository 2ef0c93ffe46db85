"""Coverage and false calls within fifths of the noise and of each covariate.

Each line of the table pools many data sets of one setting, size and model. A fifth is taken within
a data set. The default run takes four minutes; `--rows 3000 --most 20` is a quick one.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from calibration_checks import checks_table
from studies.pages import markdown, positive, run_sections
from studies.scenarios import Array

import cfmodel as cf

ALPHA, CUT = 0.05, 0.05
SIZES = (10, 30, 300, 3000)
LEAST_CALLS = 50  # in a fifth, before its share of false ones is worth reading

Generator = np.random.Generator


class Covariate(NamedTuple):
    term: str
    observe: Callable[[Array, Generator], dict[str, Array]]  # from a standard normal score


def _share(score: Array) -> Array:
    """From a normal score to a nearly uniform number between 0 and 1."""
    return 1 / (1 + np.exp(-1.7 * score))


COVARIATES = {
    "none": Covariate("1", lambda z, rng: {}),
    "linear": Covariate("x", lambda z, rng: {"x": z}),
    "uniform": Covariate("s(x)", lambda z, rng: {"x": _share(z)}),
    "skewed": Covariate("s(x)", lambda z, rng: {"x": np.exp(1.5 * z)}),
    "two": Covariate("s(x) + s(w)", lambda z, rng: {"x": z, "w": rng.uniform(size=len(z))}),
}
# Standard errors and true effects, from the same score.
NOISES: dict[str, Callable[[Array, Generator], Array]] = {
    "even": lambda z, rng: rng.uniform(0.7, 1.3, len(z)),
    "uneven": lambda z, rng: rng.lognormal(0, 0.8, len(z)),
    "follows": lambda z, rng: np.exp(1.5 - 3 * _share(z)),
}
PRIORS: dict[str, Callable[[Array, Generator], Array]] = {
    "normal": lambda z, rng: rng.normal(size=len(z)),
    "narrow": lambda z, rng: rng.normal(0, 0.4, len(z)),
    "heavy": lambda z, rng: 0.7 * rng.standard_t(3, len(z)),
    "lopsided": lambda z, rng: rng.gamma(2, 0.8, len(z)) - 1.6,
    "sparse": lambda z, rng: rng.normal(0, 3, len(z)) * (rng.random(len(z)) < 0.15),
    "peaked": lambda z, rng: (
        rng.normal(0, 3, len(z)) * (rng.random(len(z)) < 0.03 + 0.6 * np.exp(-4 * z**2))
    ),
    "trend": lambda z, rng: rng.normal(1.2 * z, 0.5),
    "wave": lambda z, rng: rng.normal(np.sin(2 * z), 0.6),
    "widening": lambda z, rng: rng.normal(0, 0.3 + 2 * _share(z)),
}
SETTINGS = (
    "normal,uneven,none",
    "narrow,follows,uniform",
    "heavy,even,linear",
    "sparse,follows,uniform",
    "peaked,follows,uniform",
    "trend,even,skewed",
    "widening,uneven,two",
)


def setting(text: str) -> str:
    parts, choices = text.split(","), [list(PRIORS), list(NOISES), list(COVARIATES)]
    if len(parts) != 3 or any(
        part not in known for part, known in zip(parts, choices, strict=True)
    ):
        listed = "; ".join(" ".join(known) for known in choices)
        raise argparse.ArgumentTypeError(f"must be PRIOR,NOISE,COVARIATE, from: {listed}")
    return text


def one_trial(name: str, n: int, null: float | None, rng: Generator) -> pd.DataFrame:
    """What became of each unit, and its fifth of the noise and of each covariate."""
    prior, noise, covariate = name.split(",")
    score = rng.normal(size=n)
    se, truth = NOISES[noise](score, rng), PRIORS[prior](score, rng)
    columns = pd.DataFrame({"se": se, **COVARIATES[covariate].observe(score, rng)})
    data = columns.assign(y=rng.normal(truth, se))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = cf.fit(f"y ~ {COVARIATES[covariate].term} | se**2", data, null=null)
        frame = results.summary_frame(ALPHA)
    called = frame["svalue"] < CUT
    outcomes: dict[str, Any] = {
        "covered": (frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"]),
        "called": called,
        "false": called & (frame["mean"] * truth <= 0),
        "expected": called * frame["lfsr"],
        "warned": bool(caught),
    }
    fifths = ((columns.rank(method="first") - 1) * 5 // n + 1).astype(int).add_prefix("by ")
    return fifths.assign(**outcomes)


class Cell(NamedTuple):
    labels: list[str]
    n: int
    units: pd.DataFrame  # of all the data sets

    def fifths(self) -> pd.DataFrame:
        """A row for each fifth, with the standard error of its coverage over the data sets."""
        tables = {}
        for column in self.units.filter(like="by ").columns:
            groups = self.units.groupby(column)
            by_trial = self.units.groupby([column, "trial"])["covered"].mean().groupby(column)
            table = groups[["called", "false", "expected"]].sum()
            tables[column[3:]] = table.assign(coverage=by_trial.mean(), error=by_trial.sem())
        return pd.concat(tables)

    @property
    def floor(self) -> float:
        """What every fifth should cover."""
        return 0.88 if self.n >= 300 else 0.80


def cells(options: argparse.Namespace) -> Iterator[Cell]:
    nulls: Any = {"with": [0.0], "without": [None], "both": [None, 0.0]}[options.null]
    for name in options.settings:
        for n in options.sizes:
            count = int(np.clip(options.rows // n, 2, options.most))
            seeds = [[options.seed, zlib.crc32(name.encode()), n, i] for i in range(count)]
            for null in nulls:
                trials = (
                    one_trial(name, n, null, np.random.default_rng(seed)).assign(trial=trial)
                    for trial, seed in enumerate(seeds)
                )
                labels = [name.replace(",", ", "), "–" if null is None else "0", f"{n:,}"]
                yield Cell(labels, n, pd.concat(trials))


def _false_share(rows: pd.Series) -> str:
    if rows["called"] < LEAST_CALLS:
        return "–"
    return f"{rows['false'] / rows['called']:.1%} ({rows['expected'] / rows['called']:.1%})"


def _worst(cell: Cell) -> list[str]:
    fifths = cell.fifths().rename(index=str, level=1)
    lowest = fifths.iloc[fifths["coverage"].argmin()]
    cover = f"{lowest['coverage']:.1%} ± {100 * lowest['error']:.1f}"
    counted = fifths[fifths["called"] >= LEAST_CALLS]
    excess = (counted["false"] - counted["expected"]) / counted["called"]
    return [
        *cell.labels,
        f"{cell.units['covered'].mean():.1%}",
        f"**{cover}**" if lowest["coverage"] < cell.floor else cover,
        " ".join(fifths.index[int(fifths["coverage"].argmin())]),
        _false_share(cell.units[["called", "false", "expected"]].sum()),
        _false_share(counted.iloc[excess.argmax()]) if len(counted) else "–",
        f"{cell.units['warned'].mean():.0%}",
    ]


def _every(cell: Cell) -> Iterator[list[str]]:
    for variable, fifths in cell.fifths().groupby(level=0):
        coverages = [f"{value:.1%}" for value in fifths["coverage"]]
        false = [_false_share(row) for _, row in fifths.iterrows()]
        yield [*cell.labels, str(variable), *coverages, *false]


def calibration_table(options: argparse.Namespace) -> str:
    """Bold marks a fifth below its floor. Brackets hold the false share that the lfsr stated."""
    labels = ["Prior, noise, covariate", "`null`", "n"]
    if options.fifths:
        columns = [f"{kind} {fifth}" for kind in ("Coverage", "False") for fifth in range(1, 6)]
        rows = [row for cell in cells(options) for row in _every(cell)]
        return markdown([*labels, "Fifths of", *columns], rows, labels=2)
    columns = ["Coverage", "Lowest fifth", "Which", "False (stated)", "Worst fifth", "Warned"]
    return markdown([*labels, *columns], map(_worst, cells(options)), labels=2)


SECTIONS = {"calibration": calibration_table, "checks": checks_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--settings", nargs="+", type=setting, default=SETTINGS, metavar="PRIOR,NOISE,COVARIATE"
    )
    parser.add_argument("--sizes", nargs="+", type=positive, default=SIZES, metavar="N")
    parser.add_argument("--null", choices=["with", "without", "both"], default="both")
    parser.add_argument(
        "--rows", type=positive, default=30_000, help="over a line's data sets (30,000)"
    )
    parser.add_argument("--most", type=positive, default=150, help="data sets in a line (150)")
    parser.add_argument("--tables", type=positive, default=40, help="checks: for each fault (40)")
    parser.add_argument("--fifths", action="store_true", help="show every fifth, not the worst")
    run_sections(parser, SECTIONS, "calibration.md")
