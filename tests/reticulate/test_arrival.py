"""However the R package arrives, it carries the Python code or refuses to install."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LINK = "r_bridge/inst/python/cfmodel"
pytestmark = pytest.mark.r("reticulate", "generics")


@pytest.fixture
def checkout(tmp_path):
    """A checkout as git makes it with core.symlinks=false, where a link is a line of text."""
    skip = shutil.ignore_patterns("__pycache__", "python", "copied", "tests")
    for folder in ("cfmodel", "r_bridge"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skip)
    (tmp_path / LINK).parent.mkdir()
    (tmp_path / LINK).write_text("../../../cfmodel")
    (tmp_path / "library").mkdir()
    return tmp_path


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def install(checkout, source="r_bridge"):
    quick = ("--no-docs", "--no-byte-compile", "--no-test-load")
    return run("R", "CMD", "INSTALL", *quick, "--library=library", source, cwd=checkout)


def carried_code(checkout):
    ask = "library(cfmodel, lib.loc = 'library'); cat(dirname(cfmodel:::carried_source()))"
    return code_in(checkout / run("Rscript", "-e", ask, cwd=checkout).stdout)


def code_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.py")}


def test_a_checkout_without_links_installs_its_present_code(checkout):
    assert run("Rscript", "bootstrap.R", cwd=checkout / "r_bridge").returncode == 0
    (checkout / "cfmodel/errors.py").write_text("# edited since the copy was made")
    assert install(checkout).returncode == 0
    assert carried_code(checkout) == code_in(checkout / "cfmodel")


def test_a_tarball_built_without_links_carries_the_code(checkout):
    run("Rscript", "bootstrap.R", cwd=checkout / "r_bridge")
    run("R", "CMD", "build", "r_bridge", cwd=checkout)
    shutil.rmtree(checkout / "cfmodel")
    assert install(checkout, next(checkout.glob("*.tar.gz"))).returncode == 0
    assert carried_code(checkout) == code_in(ROOT / "cfmodel")


@pytest.mark.parametrize("beside", ["nothing", "another release"])
def test_the_r_folder_alone_stops_with_the_cure(checkout, beside):
    (checkout / LINK).unlink()
    (checkout / LINK).symlink_to("../../../cfmodel")
    if beside == "nothing":
        shutil.rmtree(checkout / "cfmodel")
    else:
        (checkout / "cfmodel/__init__.py").write_text('__version__ = "0.2.0"\n')
    attempt = install(checkout)
    assert attempt.returncode != 0
    assert "Get the whole repository" in attempt.stderr
    assert not (checkout / "library/cfmodel").exists()
