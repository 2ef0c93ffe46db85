"""Run the simulation studies of Sugasawa and Zhao. docs/simulations.md describes them."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
from studies.figures import draw_figures
from studies.pages import fill_page
from studies.running import METHODS, run_trials
from studies.scenarios import Trial, plan_trials
from studies.tables import build_tables

ROOT = Path(__file__).resolve().parents[1]
THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--replications", type=int, default=100, help="of each setting (100; the paper has 500)")
    add("--grid-points", type=int, default=11, help="values of w (11, as in the paper)")
    add("--seed", type=int, default=0, help="of the simulated data (0)")
    add("--workers", type=int, default=os.cpu_count() or 1, help="processes (one for each core)")
    add("--output", type=Path, default=ROOT / "output", help="folder for the results (output/)")
    add(
        "--docs",
        type=Path,
        nargs="?",
        const=ROOT / "docs",
        help="also refresh simulations.md and figures/ in this folder (docs/)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--methods", nargs="+", choices=METHODS, help="run these; keep the others' stored results")
    add("--redraw", action="store_true", help="fit nothing; report on the stored results")
    options = parser.parse_args()
    for name, least in {"replications": 1, "grid_points": 2, "seed": 0, "workers": 1}.items():
        if getattr(options, name) < least:
            parser.error(f"--{name.replace('_', '-')} must be at least {least}.")
    if options.docs and not (options.docs / "simulations.md").is_file():
        parser.error(f"--docs needs a folder that holds simulations.md; {options.docs} does not.")
    return options


def read_results(path: Path) -> pd.DataFrame:
    if not path.is_file():
        sys.exit(f"There are no stored results at {path}. Run the studies first.")
    results = pd.read_csv(path, dtype={"warning": str, "failure": str})
    return results.fillna({"warning": "", "failure": ""})


def results_to_keep(path: Path, trials: list[Trial], rerun: list[str]) -> list[pd.DataFrame]:
    """The other methods' stored results, provided that they come from the same data sets."""
    if not path.is_file() or set(rerun) == set(METHODS):
        return []
    stored = read_results(path)
    if set(stored[list(Trial._fields)].itertuples(index=False, name=None)) != set(trials):
        sys.exit(
            f"{path} holds other data sets. To merge with it, pass --replications "
            f"{stored['replication'].nunique()} --seed {stored['seed'].iloc[0]} --grid-points "
            f"{stored.groupby('family')['w'].nunique().max()}. Or choose another --output."
        )
    return [stored[~stored["method"].isin(rerun)]]


def simulate_and_store(options: argparse.Namespace, path: Path) -> None:
    trials = plan_trials(options.replications, options.grid_points, options.seed)
    methods = [method for method in METHODS if method in (options.methods or METHODS)]
    kept = results_to_keep(path, trials, methods)
    path.parent.mkdir(parents=True, exist_ok=True)
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))  # the workers inherit these
    results = pd.concat([*kept, run_trials(trials, methods, options.workers)])
    # Ten digits survive being read and written again, so a merge changes no stored number.
    results.sort_values([*Trial._fields, "method"]).to_csv(path, index=False, float_format="%.10g")


def report(results: pd.DataFrame, output: Path, docs: Path | None) -> None:
    tables, figures = build_tables(results), draw_figures(results, output)
    text = "\n\n".join(f"## {name}\n\n{table}" for name, table in tables.items())
    (output / "simulations.md").write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nThe raw results, these tables and the figures are in {output}.")
    if docs is None:
        return
    if absent := sorted(set(METHODS) - set(results["method"])):
        sys.exit(f"The docs show every method. Run --methods {' '.join(absent)} first.")
    page = docs / "simulations.md"
    page.write_text(fill_page(page.read_text(encoding="utf-8"), tables), encoding="utf-8")
    (docs / "figures").mkdir(exist_ok=True)
    for figure in figures:
        shutil.copy(figure, docs / "figures")


def main() -> None:
    options = parse_options()
    path = options.output / "simulations.csv.gz"
    if not options.redraw:
        simulate_and_store(options, path)
    results = read_results(path)
    report(results, options.output, options.docs)
    if failures := int((results["failure"] != "").sum()):
        sys.exit(f"{failures} fits failed. The averages leave them out; {path} has the errors.")


if __name__ == "__main__":
    main()
