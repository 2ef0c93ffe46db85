"""The tables of many districts, areas, years and columns that speed.py times, and their peers."""

from __future__ import annotations

import importlib.util
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from speed_cases import peak_bytes, timed
from studies import peers

import cfmodel as cf

UNITS_PER_DISTRICT = 5
YEARS = 20
PLAIN_PANEL = "s(area, bs='re') + s(year, bs='re')"
SERIES_PANEL = "s(area, bs='re') + s(year, bs='ar1') + s(year, area, bs='ar1')"
_LMER = "lmer(y ~ x + (1 | district), units, weights = 1 / v)"
_NEIGHBOURS = """
units$area <- factor(units$area)
nb <- split(c(edges$to, edges$from) + 1, factor(c(edges$from, edges$to), levels(units$area)))
"""
_GAM = """gam(y ~ x + s(area, bs = "mrf", k = 100, xt = list(nb = nb)), poisson, units,
              offset = log(expected), method = "REML")"""


class Run(NamedTuple):
    seconds: float
    error: float  # squared, as a share of the raw estimates'
    peak: int | None = None  # bytes


def districts(count: int) -> pd.DataFrame:
    rng, size = np.random.default_rng(0), count * UNITS_PER_DISTRICT
    district = np.arange(count).repeat(UNITS_PER_DISTRICT)
    x, v = rng.normal(size=size), rng.uniform(0.5, 2, size)
    truth = 0.5 * x + rng.normal(0, 0.5, count)[district] + rng.normal(0, 0.5, size)
    y = rng.normal(truth, np.sqrt(v))
    return pd.DataFrame({"y": y, "x": x, "v": v, "district": district, "truth": truth, "raw": y})


def planar_map(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Areas and their borders. Risks vary over a few areas' width, and from area to area."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, np.sqrt(count), (count, 2))
    corners = Delaunay(places).simplices
    pairs = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    edges = pd.DataFrame(np.unique(np.sort(pairs), axis=0), columns=["from", "to"])
    waves = np.cos(places @ rng.normal(0, 0.25, (2, 50)) + rng.uniform(0, 2 * np.pi, 50))
    x, expected = rng.normal(size=count), rng.uniform(2, 20, count)
    truth = np.exp(0.2 * x + 0.06 * waves.sum(axis=1) + rng.normal(0, 0.15, count))
    y = rng.poisson(truth * expected)
    columns = {"y": y, "x": x, "expected": expected, "truth": truth, "raw": y / expected}
    return pd.DataFrame({"area": np.arange(count), **columns}), edges


def panel(areas: int) -> pd.DataFrame:
    """Counts whose log rates have a level and a series in each area, and a shared series."""
    rng = np.random.default_rng(0)
    cov = 0.8 ** np.abs(np.subtract.outer(np.arange(YEARS), np.arange(YEARS)))
    shared, *own = rng.multivariate_normal(np.zeros(YEARS), cov, areas + 1)
    link = rng.normal(0, 0.4, (areas, 1)) + 0.2 * shared + 0.3 * np.array(own)
    truth, expected = np.exp(rng.normal(link.ravel(), 0.1)), rng.uniform(2, 20, areas).repeat(YEARS)
    y, (area, year) = rng.poisson(truth * expected), np.divmod(np.arange(areas * YEARS), YEARS)
    columns = {"y": y, "expected": expected, "truth": truth, "raw": y / expected}
    return pd.DataFrame({"area": area, "year": year, **columns})


def wide(rows: int, columns: int) -> pd.DataFrame:
    """Every column has a small effect."""
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(rows, columns)), rng.uniform(0.5, 2, rows)
    truth = rng.normal(x @ rng.normal(0, columns**-0.5, columns), 0.5)
    y = rng.normal(truth, np.sqrt(v))
    return pd.DataFrame(x, copy=False).add_prefix("x_").assign(y=y, v=v, truth=truth, raw=y)


def time_panel(terms: str, areas: int, repeats: int) -> Run:
    return _ours(f"y ~ {terms} | expected", panel(areas), repeats, family="poisson")


def time_pool(rows: int, columns: int, repeats: int) -> Run:
    return _ours("y ~ pool('x_*') | v", wide(rows, columns), repeats)


def time_ridge(rows: int, columns: int, repeats: int) -> Run | None:
    if importlib.util.find_spec("sklearn") is None:
        return None
    ridge = importlib.import_module("sklearn.linear_model").RidgeCV(np.geomspace(1, 1e5, 11))
    units = wide(rows, columns)
    x = units.filter(like="x_").to_numpy()
    runs = [timed(lambda: ridge.fit(x, units["y"]).predict(x)) for _ in range(repeats)]
    return Run(median(seconds for _, seconds in runs), _error(units, runs[0][0]), peak_bytes())


def time_districts(count: int, repeats: int) -> Run:
    return _ours("y ~ x + s(district, bs='re') | v", districts(count), repeats)


def time_map(count: int, repeats: int) -> Run:
    units, edges = planar_map(count)
    formula = "y ~ x + s(area, bs='mrf', neighbours=edges) | expected"
    return _ours(formula, units, repeats, family="poisson", context={"edges": edges})


def time_lmer(count: int, repeats: int) -> Run:
    return _theirs("lme4", "", _LMER, "fitted(fit)", repeats, units=districts(count))


def time_mgcv(count: int, repeats: int) -> Run:
    units, edges = planar_map(count)
    rates = "fitted(fit) / units$expected"
    return _theirs("mgcv", _NEIGHBOURS, _GAM, rates, repeats, units=units, edges=edges)


def _ours(formula: str, units: pd.DataFrame, repeats: int, **options: Any) -> Run:
    runs = [timed(lambda: cf.fit(formula, units, **options).fittedvalues) for _ in range(repeats)]
    return Run(median(seconds for _, seconds in runs), _error(units, runs[0][0]), peak_bytes())


def _theirs(
    package: str, preparation: str, call: str, estimates: str, repeats: int, **tables: pd.DataFrame
) -> Run:
    code = f"""{preparation}
    seconds <- NULL
    for (run in seq_len({repeats})) seconds[run] <- system.time(fit <- {call})[[3]]
    data.frame(seconds = median(seconds), estimate = {estimates})"""
    found = peers.run_r(package, code, [tables])[0]
    return Run(found["seconds"].iloc[0], _error(tables["units"], found["estimate"]))


def _error(units: pd.DataFrame, estimates: Any) -> float:
    errors = np.array([estimates, units["raw"]]) - units["truth"].to_numpy()
    fitted, raw = np.square(errors).mean(axis=1)
    return float(fitted / raw)
