"""The calls of cfmodel that speed.py times."""

from __future__ import annotations

import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import special

import cfmodel as cf

T = TypeVar("T")

AIRWAY_FORMULA = "y ~ s(expr) + gene_length | sigma2"
FORMULA = "y ~ s(x1) + s(x2) | noise"
FAMILIES = ("gaussian", "poisson", "gamma", "binomial")
NULLS = {"gaussian": 0, "poisson": 1, "gamma": 1, "binomial": 0.5}
WARM_UP_ROWS = 2000


class Timing(NamedTuple):
    fit: float
    frame: float

    @property
    def total(self) -> float:
        return self.fit + self.frame


class LargeRun(NamedTuple):
    timing: Timing
    peaks: tuple[int, int, int]  # bytes: with the table made, after the fit, at the end
    error: float  # shows that the quick answer is also a good one


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Keep the caches and the peak memory of one measurement out of the next."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def simulate(family: str, rows: int, *, sparse: bool = False) -> pd.DataFrame:
    """Heavy-tailed true values, whose centre follows x1 and whose spread follows x2.

    If they are `sparse`, three in four are at the family's null.
    """
    rng = np.random.default_rng(0)
    x1, x2 = rng.uniform(-2, 2, rows), rng.normal(size=rows)
    truth = np.sin(x1) + 0.5 * np.exp(0.4 * np.tanh(x2)) * rng.standard_t(5, rows)
    if sparse:
        truth *= 2 * (rng.random(rows) < 0.25)
    if family == "gaussian":
        noise = rng.uniform(0.3, 1.7, rows)
        y = rng.normal(truth, np.sqrt(noise))
    elif family == "binomial":
        truth, noise = special.expit(truth), rng.integers(5, 50, rows).astype(float)
        y = rng.binomial(noise.astype(int), truth).astype(float)
    else:
        truth, noise = np.exp(0.5 * truth.clip(-8, 8)), rng.uniform(4, 16, rows)
        if family == "poisson":
            y = rng.poisson(truth * noise).astype(float)
        else:
            y = truth * rng.chisquare(noise) / noise
    return pd.DataFrame({"y": y, "noise": noise, "x1": x1, "x2": x2, "truth": truth}, copy=False)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    start = perf_counter()
    return call(), perf_counter() - start


def time_fit(formula: str, table: pd.DataFrame, **options: Any) -> Timing:
    results, fit = timed(lambda: cf.fit(formula, table, **options))
    return Timing(fit, timed(results.summary_frame)[1])


def time_sides(family: str, rows: int) -> list[float]:
    """A fit with a null and its table, with equal sides and then with learnt ones."""
    table, options = simulate(family, rows, sparse=True), {"family": family, "null": NULLS[family]}
    time_fit(FORMULA, table.head(WARM_UP_ROWS), **options)
    return [time_fit(FORMULA, table, sides=sides, **options).total for sides in ("equal", "learn")]


def time_airway(calls: int, options: dict[str, Any]) -> list[Timing]:
    genes = cf.datasets.load_airway()
    return [time_fit(AIRWAY_FORMULA, genes, **options) for _ in range(calls)]


def time_sizes(family: str, method: str, sizes: Sequence[int]) -> list[Timing]:
    # Without a warm-up, first-call costs would flatter the ratio.
    return [
        time_fit(FORMULA, simulate(family, rows), family=family, method=method)
        for rows in (WARM_UP_ROWS, *sizes)
    ][1:]


def peak_bytes() -> int:
    """Of this process alone. On Linux, `ru_maxrss` starts from the parent's peak."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def time_large(family: str, method: str, rows: int) -> LargeRun:
    table = simulate(family, rows)
    before = peak_bytes()
    results, fit = timed(lambda: cf.fit(FORMULA, table, family=family, method=method))
    fitted = peak_bytes()
    frame, summary = timed(results.summary_frame)
    peaks = before, fitted, peak_bytes()
    raw = table["y"] / table["noise"] if family in ("poisson", "binomial") else table["y"]
    ours, theirs = (np.square(values - table["truth"]).mean() for values in (frame["mean"], raw))
    return LargeRun(Timing(fit, summary), peaks, float(ours / theirs))


def time_ranks(rows: int) -> tuple[float, float, int, float]:
    """The seconds of `ranks` and of `prob_top`, the peak bytes, and the intervals' coverage."""
    table = simulate("gaussian", rows)
    posterior = cf.fit(FORMULA, table).get_prediction()
    ranks, ranking = timed(posterior.ranks)
    _, top = timed(lambda: posterior.prob_top(100))
    peak = peak_bytes()
    covered = table["truth"].rank(ascending=False).between(ranks["lower"], ranks["upper"])
    return ranking, top, peak, float(covered.mean())


def time_totals(rows: int, regions: Sequence[int]) -> list[float]:
    """The seconds of the fit, and of weighted totals with their intervals for so many regions."""
    table, rng = simulate("gaussian", rows), np.random.default_rng(1)
    results, fit = timed(lambda: cf.fit(FORMULA, table))
    people = rng.lognormal(size=rows)

    def time_total(by: Any) -> float:
        return timed(lambda: results.get_prediction().total(by, people).summary_frame())[1]

    return [fit, *(time_total(rng.integers(count, size=rows)) for count in regions)]
