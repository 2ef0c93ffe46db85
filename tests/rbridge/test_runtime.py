"""Starting R leaves the process usable, and a user who lacks part of R is told the cure."""

import os
import subprocess
import sys

import pytest

from cfmodel.rbridge._runtime import r_version, rpy2_requirement

CALL = """
import pandas as pd
from cfmodel import errors, rbridge
counts, samples = pd.DataFrame({"a": [1]}), pd.DataFrame({"x": [1]}, index=["a"])
try:
    rbridge.deseq2(counts, samples, design="~ x", contrast="x")
except errors.DependencyError as error:
    print(error)
"""

needs_sh = pytest.mark.skipif(os.name == "nt", reason="The stand-in for R is a shell script")


def python_says(code, **variables):
    """Run `code` in a new process, since R cannot be unloaded from this one."""
    environment = {name: value for name, value in os.environ.items() if name != "R_HOME"}
    environment |= {name: str(value) for name, value in variables.items()}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def stand_in_for_r(folder, version):
    folder.mkdir(exist_ok=True)
    (folder / "R").write_text(f"#!/bin/sh\necho 'R version {version} (2022-11-10)'\n")
    (folder / "R").chmod(0o755)
    return folder


def test_importing_the_bridge_does_not_import_rpy2():
    assert python_says("import sys, cfmodel.rbridge; print('rpy2' in sys.modules)") == "False\n"


@needs_sh
@pytest.mark.parametrize(
    ("version", "requirement"),
    [("4.2.2", "rpy2==3.5.17"), ("4.5.0", "rpy2>=3.6"), ("4.10.1", "rpy2>=3.6")],
)
def test_rpy2_is_chosen_to_fit_the_r_in_r_home(tmp_path, monkeypatch, version, requirement):
    stand_in_for_r(tmp_path / "bin", version)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert rpy2_requirement(r_version()) == requirement


@needs_sh
def test_without_r(tmp_path):
    assert "needs R, and there is none on the PATH. Install R" in python_says(CALL, PATH=tmp_path)
    assert f"none under R_HOME ({tmp_path})" in python_says(CALL, R_HOME=tmp_path)


@needs_sh
def test_without_rpy2(tmp_path):
    hide = "import sys; sys.modules['rpy2'] = None"
    said = python_says(hide + CALL, PATH=stand_in_for_r(tmp_path, "4.2.2"))
    assert 'needs rpy2. Install it with: pip install "rpy2==3.5.17"' in said


@needs_sh
def test_with_an_rpy2_too_new_for_r(tmp_path):
    (tmp_path / "rpy2").mkdir()
    (tmp_path / "rpy2" / "__init__.py").write_text("raise AttributeError('R_getVar not found')")
    said = python_says(CALL, PATH=stand_in_for_r(tmp_path, "4.2.2"), PYTHONPATH=tmp_path)
    assert "does not work with R 4.2 (R_getVar not found)" in said
    assert 'pip install "rpy2==3.5.17"' in said


@pytest.mark.r(rpy2=True)
def test_without_deseq2(tmp_path):
    # An R whose only library is an empty folder.
    hide = f"""
from rpy2 import robjects
robjects.r('assign(".lib.loc", "{tmp_path.as_posix()}", envir = environment(.libPaths))')
"""
    assert 'BiocManager::install("DESeq2")' in python_says(hide + CALL)


@pytest.mark.r(rpy2=True)
@pytest.mark.parametrize("loader_path", [None, "/opt/mine"])
def test_starting_r_leaves_the_process_as_it_was(loader_path, monkeypatch):
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    if loader_path:
        monkeypatch.setenv("LD_LIBRARY_PATH", loader_path)
    code = """
import locale, os, signal, subprocess, sys
from cfmodel.rbridge._runtime import start_r

def state():
    child = "import os, sys; print(os.environ.get('LD_LIBRARY_PATH'), sys.version)"
    return (
        subprocess.check_output([sys.executable, "-c", child]),
        os.environ.get("LD_LIBRARY_PATH"),
        locale.setlocale(locale.LC_TIME),
        signal.getsignal(signal.SIGINT),
    )

signal.signal(signal.SIGINT, lambda *_: None)
before = state()
r = start_r()
assert state() == before, (state(), before)
# R still finds its own compiled modules and packages.
print(r.r("solve(matrix(4))[1] * ncol(splines::bs(1:9, df = 4))")[0])
"""
    assert python_says(code, LC_ALL="C.UTF-8") == "1.0\n"


@pytest.mark.r("reticulate")
def test_under_reticulate_rpy2_is_never_imported(tmp_path):
    (tmp_path / "call.py").write_text(CALL + "import sys; print('rpy2' in sys.modules, flush=True)")
    run = subprocess.run(
        ["Rscript", "-e", "invisible(reticulate::py_run_file('call.py', convert = FALSE))"],
        cwd=tmp_path,
        env=os.environ | {"RETICULATE_PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "cannot run inside R through reticulate" in run.stdout
    assert run.stdout.split()[-1] == "False"
