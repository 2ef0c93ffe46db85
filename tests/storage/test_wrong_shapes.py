"""A file in which one array has lost a row never gives other numbers in silence."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf

FIXTURES = Path(__file__).parents[1] / "fixtures"


def shortened(source, target):
    """Write `target` once for each array of `source`, with that array cut short."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for name in (name for name in members if name.endswith(".npy")):
        array, stream = np.load(io.BytesIO(members[name])), io.BytesIO()
        if array.ndim and len(array):
            np.save(stream, array[:-1])
            with zipfile.ZipFile(target, "w") as archive:
                for each, content in (members | {name: stream.getvalue()}).items():
                    archive.writestr(each, content)
            yield name


def answers(results):
    return np.r_[results.summary_frame().to_numpy().ravel(), results.bse, results.risk]


def test_todays_format_refuses_every_one(tmp_path):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=90), np.arange(90) % 6
    table = {"x": x, "g": g, "y": rng.normal(np.sin(5 * x) + g), "v": rng.chisquare(4, 90) / 4}
    cf.fit("y ~ s(x) + s(g, bs='re') | v | 4", table).save(tmp_path / "whole")
    tried = 0
    for _ in shortened(tmp_path / "whole", tmp_path / "cut"):
        with pytest.raises(cf.SavedFitError, match="damaged"):
            cf.load(tmp_path / "cut")
        tried += 1
    assert tried > 20


@pytest.mark.parametrize(
    "name", ["v1/gaussian_anchored", "v1/poisson_paper", "v2/gaussian_df", "v2/gaussian_ebcf"]
)
def test_an_older_format_is_refused_or_warned_of_unless_nothing_changes(name, tmp_path):
    source = FIXTURES / f"saved_fits_{name}.cfmodel"
    right, caught = answers(cf.load(source)), 0
    for array in shortened(source, tmp_path / "cut"):
        try:
            # A component with next to no weight can go unnoticed, as it moves next to nothing.
            assert_allclose(answers(cf.load(tmp_path / "cut")), right, atol=1e-4, err_msg=array)
        except (cf.SavedFitError, cf.CfModelWarning):
            caught += 1
    assert caught > 10
