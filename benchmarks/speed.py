"""Time cfmodel, beside its peers where it has any, and print the tables of docs/speed.md.

Times are by the wall clock, so run this on a machine that is otherwise idle.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median

import speed_cases as cases
import speed_groups as grouped
from speed_peers import PEERS, time_peer
from speed_r import from_r
from studies import peers
from studies.pages import markdown, positive, run_sections

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
OPTIONAL_MODULES = ("statsmodels", "matplotlib", "rpy2", "dask")
IMPORT_SCRIPT = """
import sys, time
start = time.perf_counter()
import numpy, pandas
middle = time.perf_counter()
import cfmodel
print(middle - start, time.perf_counter() - start, *sys.modules)
"""


def seconds(value: float) -> str:
    return f"{value:.{2 if value < 10 else 1}f} s"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def machine(options: argparse.Namespace) -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    limits = [f"{name}={os.environ[name]}" for name in THREAD_LIMITS if name in os.environ]
    packages = [f"{name} {version(name)}" for name in ("cfmodel", "numpy", "scipy", "pandas")]
    python = f"{platform.system()}, Python {platform.python_version()}"
    rows = [
        ("Hardware", f"{processor()}, {os.cpu_count()} logical cores, {memory:.0f} GB"),
        ("Load average at the start", f"{os.getloadavg()[0]:.1f}"),
        ("Thread limits", ", ".join(limits) or "none"),
        ("Software", ", ".join([python, *packages])),
    ]
    return markdown(("Item", "Value"), rows, labels=2)


def airway(options: argparse.Namespace) -> str:
    rows, ours = [], []
    for name, settings in (("cfmodel", {}), ("cfmodel, `null=0`", {"null": 0})):
        first, *warm = cases.in_fresh_process(cases.time_airway, 1 + 10 * options.repeats, settings)
        ours.append(median(run.total for run in warm))
        work = f"Fit and `summary_frame()`; the first call takes {seconds(first.total)}"
        rows.append([name, work, seconds(ours[-1]), "", ""])
    for package in options.peers:
        for peer in time_peer(package, options.repeats):
            if peer.seconds is None:
                rows.append([peer.name, peer.work, "–", "–", "–"])
            else:
                ratios = [f"{peer.seconds / each:.1f}" for each in ours]
                rows.append([peer.name, peer.work, seconds(peer.seconds), *ratios])
    header = ("Package", "Work timed", "Time", "Times cfmodel's", "Times that with `null=0`")
    return markdown(header, rows, labels=2)


def importing(options: argparse.Namespace) -> str:
    command = [sys.executable, "-c", IMPORT_SCRIPT]
    # The first run may have bytecode to compile.
    _, *runs = (
        subprocess.check_output(command, text=True).split() for _ in range(1 + options.repeats)
    )
    shared, whole = (seconds(median(float(run[i]) for run in runs)) for i in (0, 1))
    loaded = ", ".join(name for name in OPTIONAL_MODULES if name in runs[0]) or "none"
    return (
        f"`import cfmodel` takes {whole}, of which NumPy and pandas take {shared}.\n"
        f"Of {', '.join(OPTIONAL_MODULES)}, it loads {loaded}."
    )


def scaling(options: argparse.Namespace) -> str:
    sizes = (options.rows // 10, options.rows)

    def row(family: str) -> Sequence[str]:
        small, large = cases.in_fresh_process(cases.time_sizes, family, options.method, sizes)
        ratios = (large.frame / large.fit, large.total / small.total)
        return family, *map(seconds, (*small, *large)), *(f"{ratio:.1f}" for ratio in ratios)

    steps = [step for size in sizes for step in (f"Fit, {size:,} rows", "`summary_frame()`")]
    header = ("Family", *steps, "The last over its fit", "Ratio of totals")
    return markdown(header, map(row, options.families))


def nulls(options: argparse.Namespace) -> str:
    rows, first = [], 0.0
    for family in options.families:
        equal, learnt = cases.in_fresh_process(cases.time_sides, family, options.rows)
        first = first or equal
        times = seconds(equal), f"{equal / first:.1f}", seconds(learnt), f"{learnt / equal:.1f}"
        rows.append([family, f"{options.rows:,}", *times])
    header = ("Family", "Rows", "`null=`", "Over the first", '`sides="learn"`', "Over `null=`")
    return markdown(header, rows)


def large(options: argparse.Namespace) -> str:
    def row(family: str) -> Sequence[str]:
        run = cases.in_fresh_process(cases.time_large, family, options.method, options.large_rows)
        cells = (*map(seconds, run.timing), *map(gigabytes, run.peaks), f"{run.error:.2f}")
        return family, f"{options.large_rows:,}", *cells

    peaks = ("Memory before", "After the fit", "At the end")
    header = ("Family", "Rows", "Fit", "`summary_frame()`", *peaks, "Error / raw")
    return markdown(header, map(row, options.families))


def ranks(options: argparse.Namespace) -> str:
    ranking, top, peak, coverage = cases.in_fresh_process(cases.time_ranks, options.rows)
    row = (f"{options.rows:,}", seconds(ranking), seconds(top), gigabytes(peak), f"{coverage:.1%}")
    header = ("Units", "`ranks()`", "`prob_top(100)`", "Peak memory", "True ranks in 95% intervals")
    return markdown(header, [row])


def beside(size: str, runs: Sequence[tuple[str, int, grouped.Run | None]]) -> str:
    """Each time is set against the first, which is a peer's. A peer that is missing has None."""
    rows, peer = [], runs[0][2]
    for name, count, run in runs:
        cells = ["–"] * 4
        if run:
            ratio = f"{run.seconds / peer.seconds:.2f}" if peer else "–"
            memory = gigabytes(run.peak) if run.peak else "–"
            cells = [seconds(run.seconds), ratio, memory, f"{run.error:.2f}"]
        rows.append([name, f"{count:,}", *cells])
    return markdown(("Package", size, "Time", "Over the first", "Peak memory", "Error / raw"), rows)


def districts(options: argparse.Namespace) -> str:
    count, repeats = options.districts, options.repeats
    lmer = grouped.time_lmer(count, repeats) if peers.version("lme4") else None
    ours = cases.in_fresh_process(grouped.time_districts, count, repeats)
    return beside("Districts", [(peers.describe("lme4"), count, lmer), ("cfmodel", count, ours)])


def maps(options: argparse.Namespace) -> str:
    gam = grouped.time_mgcv(options.areas, 1) if peers.version("mgcv") else None
    ours = [
        ("cfmodel", count, cases.in_fresh_process(grouped.time_map, count, options.repeats))
        for count in (options.areas, 10 * options.areas)
    ]
    return beside("Areas", [(f"{peers.describe('mgcv')}, k = 100", options.areas, gam), *ours])


def years(options: argparse.Namespace) -> str:
    def run(name: str, terms: str, areas: int) -> tuple[str, int, grouped.Run]:
        return (
            name,
            areas,
            cases.in_fresh_process(grouped.time_panel, terms, areas, options.repeats),
        )

    plain = run("cfmodel, `re` terms alone", grouped.PLAIN_PANEL, options.areas)
    sizes = (options.areas // 4, options.areas)
    series = [run("cfmodel, with `ar1` terms", grouped.SERIES_PANEL, areas) for areas in sizes]
    return beside(f"Areas, over {grouped.YEARS} years", [plain, *series])


def pools(options: argparse.Namespace) -> str:
    columns, rows = options.columns, 20 * options.columns
    timers = [("scikit-learn's `RidgeCV`", grouped.time_ridge, rows)]
    timers += [("cfmodel", grouped.time_pool, size) for size in (rows, 2 * rows)]
    runs = [
        (name, size, cases.in_fresh_process(timer, size, columns, options.repeats))
        for name, timer, size in timers
    ]
    return beside(f"Rows, of {columns:,} columns", runs)


def totals(options: argparse.Namespace) -> str:
    regions = (50, 10_000)
    times = cases.in_fresh_process(cases.time_totals, options.rows, regions)
    header = ("Units", "Fit", *(f"Totals for {count:,} regions" for count in regions))
    return markdown(header, [(f"{options.rows:,}", *map(seconds, times))])


SECTIONS = {
    "machine": machine,
    "airway": airway,
    "import": importing,
    "districts": districts,
    "maps": maps,
    "years": years,
    "pools": pools,
    "scaling": scaling,
    "nulls": nulls,
    "r": from_r,
    "ranks": ranks,
    "totals": totals,
    "large": large,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--repeats", type=positive, default=3, help="runs in a median, where one is taken (3)")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="airway: the R packages (all)")
    add("--districts", type=positive, default=10_000, help="districts: their number (10,000)")
    add("--areas", type=positive, default=3000, help="maps, years: the areas (3,000)")
    add("--columns", type=positive, default=1000, help="pools: their number (1,000)")
    add("--rows", type=positive, default=1_000_000, help="scaling to totals: size (a million)")
    add("--large-rows", type=positive, default=10_000_000, help="large: the size (ten million)")
    add("--families", nargs="+", choices=cases.FAMILIES, default=cases.FAMILIES, help="(all)")
    add("--method", default="anchored", help="scaling, large: the method (anchored)")
    run_sections(parser, SECTIONS, "speed.md")
