"""Install cfmodel as a user would, away from the checkout, and run the README's first example.

The wheel is built from the working tree. The git URL gives the last commit. Where there is R, its
package is installed from the source archive too.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# What the example may not reach: the files that are not Python, and where they are read from.
CHECK_FILES = """
import sys
from pathlib import Path

import cfmodel
from cfmodel import datasets

package = Path(cfmodel.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"cfmodel came from {package}"
for name in ("py.typed", "rbridge/deseq2.R", "_data/README.md"):
    assert (package / name).is_file(), f"The installed package lacks {name}"
assert datasets.load_airway().index.isin(datasets.load_airway_counts()[0].index).all()
"""


def run(*command: str | Path, cwd: Path) -> None:
    environment = os.environ | {"MPLBACKEND": "Agg"}
    environment.pop("PYTHONPATH", None)
    subprocess.run(command, cwd=cwd, env=environment, check=True)


def readme_example() -> str:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    block = re.search(r"^```python\n(.*?)^```", readme, flags=re.MULTILINE | re.DOTALL)
    if block is None:
        sys.exit("README.md has no ```python block to run.")
    return block[1]


def check(url: str, example: str) -> None:
    print(f"Installing from {url}", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "venv", with_pip=True, symlinks=True)
        python = folder / "venv" / "bin" / "python"
        run(python, "-m", "pip", "install", "--quiet", f"cfmodel[plot] @ {url}", cwd=folder)
        run(python, "-c", CHECK_FILES, cwd=folder)
        (folder / "example.py").write_text(example, encoding="utf-8")
        run(python, "example.py", cwd=folder)


def check_r(archive: Path) -> None:
    """The archive lacks the link to the Python code, so installing has to make a copy."""
    folder = archive.parent
    run("tar", "xf", archive, "--strip-components=1", cwd=folder)
    (folder / "library").mkdir()
    run("R", "CMD", "INSTALL", "--library=library", "r_bridge", cwd=folder)
    if not (folder / "library/cfmodel/copied/cfmodel/_reticulate/__init__.py").is_file():
        sys.exit("The R package in the source archive does not carry the Python code.")


def main() -> None:
    example = readme_example()
    with tempfile.TemporaryDirectory() as name:
        # This builds the wheel from the source archive, and so checks that too.
        run(sys.executable, "-m", "build", "--quiet", "--outdir", name, ROOT, cwd=Path(name))
        check(next(Path(name).glob("*.whl")).as_uri(), example)
        if shutil.which("R"):
            check_r(next(Path(name).glob("*.tar.gz")))
    # Older pips reject a named requirement whose URL has no host.
    check(ROOT.as_uri().replace("file://", "git+file://localhost", 1), example)
    print("The README's example runs from the wheel and from the git URL.")


if __name__ == "__main__":
    main()
