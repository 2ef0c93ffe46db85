"""The R harness itself: comparisons with R mean nothing if it garbles data or skips quietly."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_r import run_r


@pytest.mark.r
def test_a_frame_comes_back_bit_for_bit():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=200) * 10.0 ** rng.integers(-200, 200, size=200)
    numbers[:4] = np.nan, np.inf, -np.inf, 0.0
    frame = pd.DataFrame(
        {"odd name": numbers, "text": ["17", "NA", 'a,"b"', "007"] * 50, "flag": numbers > 0},
        index=[f"row{number}" for number in range(200)],
    )
    pd.testing.assert_frame_equal(run_r("d", d=frame), frame, check_exact=True)


@pytest.mark.r
def test_categories_keep_their_order():
    frame = pd.DataFrame({"g": pd.Categorical(["a", "b"], categories=["b", "a"])})
    assert run_r("levels(d$g)", d=frame)["value"].tolist() == ["b", "a"]


@pytest.mark.r
def test_an_error_in_r_is_raised_with_its_message():
    with pytest.raises(RuntimeError, match="no such luck"):
        run_r("stop('no such luck')")


@pytest.mark.parametrize(("required", "status"), [("0", 0), ("1", 1)])
def test_a_test_without_r_skips_unless_r_is_required(tmp_path, required, status):
    test = tmp_path / "test_needs_r.py"
    test.write_text("import pytest\n@pytest.mark.r('metafor')\ndef test_it(): assert False\n")
    environment = os.environ | {
        "PATH": str(tmp_path),
        "PYTHONPATH": str(Path(__file__).parent),
        "CFMODEL_REQUIRE_R": required,
    }
    command = [sys.executable, "-m", "pytest", "-p", "conftest", "-rs", test.name]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == status
    assert "R is not installed" in run.stdout
