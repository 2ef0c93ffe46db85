"""Run each release's test programs, in Python and in R, on that release's own code.

The tests run the same programs on today's code. Run this after adding to one, since a call that
its release never accepted proves nothing. It needs the git history, and R with DESeq2.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASES = {"0.1.0": "31f6763", "0.2.0": "f68b1da", "0.3.0": "8729666", "0.4.0": "b309c58"}


def check(version: str, commit: str, folder: Path) -> None:
    environment = os.environ | {
        "PYTHONPATH": str(folder),
        "R_LIBS": str(folder / "library"),
        "RETICULATE_PYTHON": sys.executable,
        "MPLBACKEND": "Agg",
    }

    def run(*command: str | Path) -> None:
        subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)

    run("git", "-C", ROOT, "archive", "--output", folder / "release.tar", commit)
    run("tar", "xf", "release.tar")
    run(sys.executable, "-c", f"import cfmodel; assert cfmodel.__version__ == {version!r}")
    run(sys.executable, ROOT / f"tests/released/program_{version.replace('.', '_')}.py")
    (folder / "library").mkdir()
    run("R", "CMD", "INSTALL", "--no-docs", "r_bridge")
    run("Rscript", ROOT / f"r_bridge/tests/testthat/programs/release-{version}.R")
    print(f"The programs for {version} run on commit {commit}.", flush=True)


if __name__ == "__main__":
    for version, commit in RELEASES.items():
        with tempfile.TemporaryDirectory() as name:
            check(version, commit, Path(name))
