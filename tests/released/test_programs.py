"""A program written for a release keeps working. It may draw new warnings.

scripts/check_released_programs.py shows that each runs on the release that it was written for.
"""

import runpy
from pathlib import Path

import pytest

PROGRAMS = sorted(Path(__file__).parent.glob("program_*.py"))


@pytest.mark.filterwarnings("ignore::cfmodel.CfModelWarning")
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_released_program_passes_its_own_assertions(program, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(program))
    finally:
        pyplot.close("all")
