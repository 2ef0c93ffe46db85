"""Tables with more rows than the pilot sample, and tables from other libraries."""

import pickle

import numpy as np
import pandas as pd
import pytest
from robustness.cases import SHRINKING, SOME, distance, error, fit, fit_noting, over, simulate

import cfmodel as cf
from cfmodel._tuning import tables as tuning

FORMULA = "y ~ s(x) + z + group | noise"
RARE = 6
SOME_SHRINKING = [pair for pair in SOME if pair in SHRINKING]


def large_table(family, rows):
    """The first few rows make up a level of their own, which lies far above the others."""
    group = np.r_[["rare"] * RARE, np.resize(["a", "b", "c"], rows - RARE)]
    return simulate(family, rows, shift=2.0 * (group == "rare")).assign(group=group)


@pytest.fixture
def small_pilot(monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.tables.PILOT_ROWS", 500)


def seed_that_misses_the_rare_level(table, family):
    rows = cf.CfModel(FORMULA, table, family=family)._table
    for seed in range(50):
        pilot = rows.sample(lambda units: np.ones(len(units), bool), tuning.PILOT_ROWS, seed)
        if not np.isin(pilot.noise, table["noise"][:RARE]).any():
            return seed
    raise AssertionError("Every pilot held the rare level.")


@over(SHRINKING)
def test_a_pilot_gives_nearly_the_whole_answer(family, method, monkeypatch):
    table = large_table(family, 6000)
    with monkeypatch.context() as patch:
        patch.setattr("cfmodel._tuning.tables.PILOT_ROWS", 1500)
        seed = seed_that_misses_the_rare_level(table, family)
        results, _ = fit_noting(table, family, method, FORMULA, seed=seed)
    whole = fit_noting(table, family, method, FORMULA, seed=seed)[0].summary_frame()
    frame = results.summary_frame()
    gaps = ((frame["mean"] - whole["mean"]) / whole["mean_se"]).abs()
    # The other methods take their tuning from the pilot alone.
    refitted = method in ("anchored", "linear")
    assert np.sqrt(np.mean(gaps**2)) < (0.05 if refitted else 0.5)
    assert gaps[:RARE].max() < (0.75 if refitted else 2)
    assert error(family, frame["mean"], table) < 1.05 * error(family, whole["mean"], table)
    assert results.nobs == len(table)


@over(SOME_SHRINKING)
def test_a_pilot_does_not_depend_on_row_order(family, method, small_pilot):
    table = large_table(family, 1500)
    forward, _ = fit_noting(table, family, method, FORMULA)
    backward, _ = fit_noting(table[::-1], family, method, FORMULA)
    assert distance(backward.summary_frame()[::-1], forward.summary_frame()) < 1e-3


@over(SOME_SHRINKING)
def test_a_wild_row_outside_the_pilot_does_no_harm(family, method, small_pilot):
    table = large_table(family, 3000)
    spoilt = table.copy()
    spoilt.loc[100, "y"], spoilt.loc[200, "z"] = 1e9, 1e9
    results, notes = fit_noting(spoilt, family, method, FORMULA)
    assert "2 rows have" in notes
    assert results.resid[[100, 200]].tolist() == pytest.approx([0, 0], abs=1e-5)
    rest = table.drop([100, 200])
    clean = fit_noting(rest, family, method, FORMULA)[0].fittedvalues
    assert error(family, results.fittedvalues[rest.index], rest) < 1.2 * error(family, clean, rest)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def on_disk(table, folder):
    """The table as three Parquet files; the rare level is in the first alone."""
    dd = pytest.importorskip("dask.dataframe")
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
        table.iloc[rows].to_parquet(folder / f"part{number}.parquet", index=True)
    return dd.read_parquet(folder / "*.parquet")


@over([*SOME, ("poisson", "paper")])
def test_a_cluster_matches_memory(family, method, client, small_pilot, tmp_path):
    table = large_table(family, 1500)
    table.loc[::100, "z"] = np.nan
    table.loc[7, ["y", "noise"]] = 0.0
    results, _ = fit_noting(on_disk(table, tmp_path), family, method, FORMULA)
    expected, _ = fit_noting(table, family, method, FORMULA)
    frame = results.summary_frame().compute()
    pd.testing.assert_frame_equal(
        frame, expected.summary_frame(), rtol=1e-4, check_index_type=False
    )
    pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-4)
    assert results.nobs == expected.nobs


def test_results_stay_lazy(client, tmp_path):
    import dask

    results = fit(on_disk(simulate("gaussian"), tmp_path), "gaussian", "anchored")

    def refuse(*args, **kwargs):
        raise AssertionError("A lazy result was computed.")

    with dask.config.set(scheduler=refuse):
        posterior = results.get_prediction()
        lazy = [results.summary_frame(), results.fittedvalues, results.resid, posterior.svalue()]
        lazy += [posterior.conf_int(), posterior.sample(2), posterior.prob(lower=0)]
        with pytest.raises(AssertionError, match="was computed"):
            lazy[0].compute()
    assert [len(result.compute()) for result in lazy] == [400] * len(lazy)


def test_a_fit_on_a_cluster_saves_pickles_and_predicts(client, tmp_path):
    table = large_table("gaussian", 600)
    lazy = on_disk(table, tmp_path)
    results = fit(lazy, "gaussian", "anchored", FORMULA)
    expected = results.fittedvalues.compute()
    results.save(tmp_path / "fit.cfmodel")
    loaded = cf.load(tmp_path / "fit.cfmodel")
    assert str(loaded.summary()) == str(results.summary())
    np.testing.assert_allclose(loaded.predict(table), expected, rtol=1e-9)
    np.testing.assert_allclose(loaded.predict(lazy).compute(), expected, rtol=1e-9)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(results)).fittedvalues.compute(), expected
    )
    with pytest.raises(cf.DataError, match="saved from a Dask table"):
        loaded.summary_frame()


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow_tables(library):
    family, method = "gaussian", "anchored"
    module, table = pytest.importorskip(library), large_table(family, 200)
    table.loc[10, "z"] = np.nan
    other = module.from_pandas(table) if library == "polars" else module.table(table)
    results, _ = fit_noting(other, family, method, FORMULA)
    expected = fit_noting(table, family, method, FORMULA)[0].summary_frame()
    pd.testing.assert_frame_equal(results.summary_frame(), expected)
    pd.testing.assert_series_equal(results.predict(other), expected["mean"])
