"""Heavy and optional libraries are loaded only when they are needed."""

import subprocess
import sys

import pytest

HEAVY = {"statsmodels", "matplotlib", "rpy2", "dask", "polars", "tqdm"}
FIT = "cfmodel.fit('y ~ 1 | 1', {'y': [0.5, -2.0, 1.0, 3.0, -1.5]})"


def loaded_by(code):
    script = f"import sys, cfmodel; {code}; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return HEAVY & set(run.stdout.split())


@pytest.mark.parametrize("code", ["pass", f"{FIT}.summary_frame()"], ids=["import", "fit"])
def test_nothing_heavy_is_loaded(code):
    assert loaded_by(code) == set()


def test_a_summary_loads_statsmodels():
    assert "statsmodels" in loaded_by(f"{FIT}.summary()")
