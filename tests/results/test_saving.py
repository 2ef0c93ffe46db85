"""Saved and pickled fits give the answers of the original, and run no code unasked."""

import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.make_saved_fits import FORMULA, make_table, write_saved_fits
from robustness.cases import PAIRS, fit_noting, over, simulate

import cfmodel as cf
from cfmodel._storage import archive
from cfmodel._storage.schema import RECORDS

# The simulated effects do have a centre that is not zero.
pytestmark = pytest.mark.filterwarnings("ignore:.*s-value under:cfmodel.CfModelWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.cfmodel"


def answers(results, new):
    posterior = results.get_prediction()
    return [
        results.summary_frame(),
        results.get_prediction(new).summary_frame(),
        results.resid,
        results.params,
        results.cov_params(),
        results.edf,
        results.cv_results,
        results.score_function(),
        *results.design_matrices(),
        posterior.sample(2),
        posterior.mgf(-0.01),
        pd.Series([results.nobs, results.risk, results.converged, results.method, repr(results)]),
        pd.Series(str(results.summary())),
    ]


def assert_same(results, original, new):
    for ours, theirs in zip(answers(results, new), answers(original, new), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(theirs), check_exact=True)


@over(PAIRS)
def test_round_trips_are_whole_and_exact(family, method, path):
    table = make_table(family, 200)
    results, _ = fit_noting(table, family, method, FORMULA)
    new, fresh = table[5:20].assign(x=0.25), pickle.dumps(results)
    results.save(path)
    loaded = cf.load(path)
    assert_same(loaded, results, new)
    # By now the results hold whatever they cache.
    for pickled in (fresh, pickle.dumps(results), pickle.dumps(loaded)):
        assert_same(pickle.loads(pickled), results, new)
    loaded.save(again := path.with_name("again"))
    assert again.read_bytes() == path.read_bytes()


def assert_gives_its_frame(file):
    expected = pd.read_csv(file.with_suffix(".csv"), index_col=0)
    frame = cf.load(file).summary_frame()
    assert (list(frame), list(frame.index)) == (list(expected), list(expected.index))
    np.testing.assert_allclose(frame, expected, rtol=1e-6, atol=1e-12)


def test_the_fixture_script_covers_every_family_method_and_saved_class(tmp_path):
    write_saved_fits(tmp_path / "fits")
    tags, files = set(), sorted((tmp_path / "fits").glob("*.cfmodel"))
    for file in files:
        assert_gives_its_frame(file)
        with zipfile.ZipFile(file) as members:
            document = members.read(archive.DOCUMENT).decode()
        tags.update(re.findall(r'"record","parts":\["([\w.]+)"', document))
    assert {tuple(file.stem.split("_")) for file in files} >= set(PAIRS)
    assert tags == set(RECORDS)


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_files_of_every_format_version_still_load(version):
    files = sorted(
        (Path(__file__).parents[1] / f"fixtures/saved_fits_v{version}").glob("*.cfmodel")
    )
    assert files, "Run tests/fixtures/make_saved_fits.py for a new format."
    for file in files:
        assert_gives_its_frame(file)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_the_index_and_dtypes_survive(backend, path):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    table = make_table("gaussian", 80)[4:].convert_dtypes(dtype_backend=backend)
    table["group"] = pd.Categorical(table["group"], ["b", "a"])
    days = pd.date_range("2020-01-01", periods=38, tz="UTC").repeat(2)
    table.index = pd.MultiIndex.from_arrays([days, ["same"] * 76], names=["day", None])
    results = cf.fit(FORMULA, table)
    results.save(str(path))
    assert_same(cf.load(str(path)), results, table[:5])


def test_only_the_columns_in_the_formula_are_saved(path):
    cf.fit("y ~ x | noise", simulate("gaussian").assign(patient="confidential")).save(path)
    assert b"confidential" not in path.read_bytes()


def test_a_loaded_fit_still_refuses_missing_values(path):
    table = simulate("gaussian")
    cf.fit("y ~ x | noise", table, missing="raise").save(path)
    with pytest.raises(cf.DataError, match="x"):
        cf.load(path).predict(table.assign(x=np.nan))


def test_truncated_newer_and_partial_files_are_refused(path, monkeypatch):
    results = cf.fit("y ~ x | noise", simulate("gaussian"))
    results.save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(cf.SavedFitError, match="truncated"):
        cf.load(path)
    with monkeypatch.context() as future:
        future.setattr(archive, "VERSION", archive.VERSION + 1)
        results.save(path)
    with pytest.raises(cf.SavedFitError, match="newer"):
        cf.load(path)
    archive.write_archive(path, {"design": None})
    with pytest.raises(cf.SavedFitError, match="whole fit"):
        cf.load(path)


def test_a_formula_that_runs_code_needs_trust(path):
    table = simulate("gaussian")
    results = cf.fit("y ~ I(x.clip(-1, 1)) | noise", table)
    results.save(path)
    with pytest.raises(cf.SavedFitError, match=r"x\.clip.*trusted=True"):
        cf.load(path)
    with pytest.raises(cf.OptionError, match="trusted"):
        cf.load(path, trusted="no")
    assert_same(cf.load(path, trusted=True), results, table[:5])


def test_functions_from_the_context_are_passed_again(path):
    table, calls = simulate("gaussian"), []

    def bend(values):
        calls.append(len(values))
        return np.sin(values)

    results = cf.fit("y ~ bend(x) + I(z > cut) | noise", table, context={"bend": bend, "cut": 0})
    results.save(path)
    calls.clear()
    with pytest.raises(cf.SavedFitError, match="trusted=True"):
        cf.load(path, context={"bend": bend})
    assert calls == []
    with pytest.raises(cf.SavedFitError, match=r"uses bend.*context="):
        cf.load(path, trusted=True)
    with pytest.raises(cf.SavedFitError, match="same context"):
        cf.load(path, trusted=True, context={"bend": np.cos})
    loaded = cf.load(path, trusted=True, context={"bend": bend, "cut": 1, "unused": "private"})
    assert_same(loaded, results, table[:5])
    loaded.save(path)
    assert b"private" not in path.read_bytes()


def test_constants_from_the_context_need_no_trust(path):
    table = simulate("gaussian")
    results = cf.fit("y ~ s(x, k=k) | noise * inflation", table, context={"k": 6, "inflation": 1.1})
    results.save(path)
    assert_same(cf.load(path), results, table[:5])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_risk_that_was_never_read_is_saved_and_pickled(family, path):
    table = make_table(family, 5000)[4:]
    saved, pickled, read = (cf.fit("y ~ x | noise", table, family=family) for _ in range(3))
    assert not isinstance(saved._fit.report.loss, np.ndarray)
    saved.save(path)
    assert cf.load(path).risk == pickle.loads(pickle.dumps(pickled)).risk == read.risk > 0
