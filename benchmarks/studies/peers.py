"""Run the R packages that cfmodel is measured beside."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

ASHR_VARIABLE = "CFMODEL_ASHR_RSCRIPT"
# Each job is a folder of tables, which the code sees by name.
_DRIVER = """
work <- function(folder) {
  paths <- list.files(folder, full.names = TRUE)
  tables <- lapply(paths, read.csv, row.names = 1)
  names(tables) <- sub(".csv", "", basename(paths), fixed = TRUE)
  write.csv(eval(code, tables), paste0(folder, ".csv"))
}
done <- parallel::mclapply(list.dirs(recursive = FALSE), work, mc.cores = cores)
for (failure in Filter(function(job) inherits(job, "try-error"), done)) stop(failure)
"""


def rscript(package: str) -> str:
    """ashr is not in Debian, so it may live in an R of its own."""
    return os.environ.get(ASHR_VARIABLE, "Rscript") if package == "ashr" else "Rscript"


@functools.cache
def version(package: str) -> str | None:
    """None if R or the package is missing."""
    if shutil.which(rscript(package)) is None:
        return None
    code = f"cat(format(packageVersion('{package}')))"
    command = [rscript(package), "--no-init-file", "-e", code]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def describe(*packages: str) -> str:
    return ", ".join(f"{package} {version(package) or 'not installed'}" for package in packages)


def run_r(
    package: str, code: str, jobs: Sequence[Mapping[str, pd.DataFrame]]
) -> list[pd.DataFrame]:
    """The data frame that `code` gives for each job. The jobs share one R, and its cores."""
    if version(package) is None:
        raise SystemExit(f"This section needs R with {package}.")
    cores = 1 if os.name == "nt" else os.cpu_count() or 1
    start = f"suppressMessages(library({package}))\ncores <- {cores}\ncode <- quote({{{code}}})"
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for number, tables in enumerate(jobs):
            (root / str(number)).mkdir()
            for variable, table in tables.items():
                table.to_csv(root / str(number) / f"{variable}.csv")
        (root / "run.R").write_text(start + _DRIVER)
        subprocess.run([rscript(package), "--no-init-file", "run.R"], cwd=root, check=True)
        return [pd.read_csv(root / f"{number}.csv", index_col=0) for number in range(len(jobs))]
