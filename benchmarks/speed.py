"""Time cfmodel, beside its peers where it has any, and print Markdown tables.

Times are by the wall clock, so run this on a machine that is otherwise idle.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median

import speed_cases as cases
import speed_peers as peers

PARTS = ("airway", "import", "scaling", "large")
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


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as it comes, since one may take a minute."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def seconds(value: float) -> str:
    return f"{value:.{2 if value < 10 else 1}f} s"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def report_machine() -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    limits = [f"{name}={os.environ[name]}" for name in THREAD_LIMITS if name in os.environ]
    packages = [f"{name} {version(name)}" for name in ("cfmodel", "numpy", "scipy", "pandas")]
    rows = [
        ("Hardware", f"{processor()}, {os.cpu_count()} logical cores, {memory:.0f} GB"),
        ("Load average at the start", f"{os.getloadavg()[0]:.1f}"),
        ("Thread limits", ", ".join(limits) or "none"),
        (
            "Software",
            ", ".join([f"{platform.system()}, Python {platform.python_version()}", *packages]),
        ),
    ]
    print_table("Machine", ("Item", "Value"), rows)


def report_airway(options: argparse.Namespace) -> None:
    first, *warm = cases.in_fresh_process(cases.time_airway, 1 + 3 * options.repeats)
    typical = median(run.total for run in warm)
    fit = median(run.fit for run in warm)

    def rows() -> Iterable[Sequence[str]]:
        work = "Fit and `summary_frame()`"
        split = f"{work}, median of {len(warm)} later calls (the fit takes {seconds(fit)})"
        yield "cfmodel", split, seconds(typical), "1"
        yield "cfmodel", f"{work}, first call", seconds(first.total), f"{first.total / typical:.1f}"
        for name in options.peers:
            peer = peers.time_peer(name, options.repeats, options.cap)
            if peer.seconds is None:
                yield peer.name, peer.work, "missing", ""
            else:
                bound = "over " if peer.capped else ""
                ratio = f"{bound}{peer.seconds / typical:.1f}"
                yield peer.name, peer.work, bound + seconds(peer.seconds), ratio

    title = f"Airway: `{cases.AIRWAY_FORMULA}`"
    print_table(title, ("Package", "Work timed", "Time", "Times cfmodel's"), rows())


def report_import(options: argparse.Namespace) -> None:
    command = [sys.executable, "-c", IMPORT_SCRIPT]
    # The first run may have bytecode to compile.
    _, *runs = (
        subprocess.check_output(command, text=True).split() for _ in range(1 + options.repeats)
    )
    shared, whole = (seconds(median(float(run[i]) for run in runs)) for i in (0, 1))
    loaded = ", ".join(name for name in OPTIONAL_MODULES if name in runs[0]) or "none"
    header = (
        "`import cfmodel`",
        "Of which NumPy and pandas",
        f"Loaded of {', '.join(OPTIONAL_MODULES)}",
    )
    print_table(f"Import: median of {len(runs)} fresh processes", header, [(whole, shared, loaded)])


def report_scaling(options: argparse.Namespace) -> None:
    sizes = (options.scaling_rows, 10 * options.scaling_rows)

    def row(family: str, method: str) -> Sequence[str]:
        small, large = cases.in_fresh_process(cases.time_sizes, family, method, sizes)
        times = (small.fit, small.frame, large.fit, large.frame)
        return family, method, *map(seconds, times), f"{large.total / small.total:.1f}"

    steps = [f"{step}, {size:,} rows" for size in sizes for step in ("Fit", "`summary_frame()`")]
    print_table(
        f"Ten times the rows: `{cases.FORMULA}`",
        ("Family", "Method", *steps, "Ratio of totals"),
        (row(family, method) for family in cases.FAMILIES for method in ("anchored", "paper")),
    )


def report_large(options: argparse.Namespace) -> None:
    def row(family: str) -> Sequence[str]:
        run = cases.in_fresh_process(cases.time_large, family, options.method, options.large_rows)
        peaks = (f"{peak / 1e9:.2f} GB" for peak in run.peaks)
        return (
            family,
            seconds(run.timing.fit),
            seconds(run.timing.frame),
            *peaks,
            f"{run.error:.2f}",
        )

    peaks = [f"Peak memory {when}" for when in ("before", "after the fit", "at the end")]
    print_table(
        f"{options.large_rows:,} rows: `{cases.FORMULA}`, method {options.method}",
        ("Family", "Fit", "`summary_frame()`", *peaks, "Squared error, as a share of the raw"),
        map(row, options.families),
    )


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", default=list(PARTS), help="the parts to run")
    add("--repeats", type=positive, default=3, help="airway, import: runs in a median")
    add("--peers", nargs="*", choices=peers.PEERS, default=peers.PEERS, help="airway: the peers")
    add("--cap", type=positive, default=60, help="airway: seconds before ashrink is stopped")
    add("--scaling-rows", type=positive, default=100_000, help="scaling: the smaller size")
    add("--large-rows", type=positive, default=10_000_000, help="large: the size")
    add("--families", nargs="+", choices=cases.FAMILIES, default=["gaussian"], help="large")
    add("--method", default="anchored", help="large: the method")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    return options


def main() -> None:
    options = parse_options()
    reports = (report_airway, report_import, report_scaling, report_large)
    report_machine()
    for part, report in zip(PARTS, reports, strict=True):
        if part in options.parts:
            report(options)


if __name__ == "__main__":
    main()
