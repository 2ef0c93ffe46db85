import io
import pickle
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from cfmodel._base import progress as _progress
from cfmodel._tables import Reader, dask_design, dask_tasks, reopen_table
from cfmodel._tables.svalues import with_svalue
from cfmodel.errors import DataError

FORMULA = "y ~ s(x) + text + kind + C(batch) | v"
EDGES = [0, 0, 300, 340, 340, 700, 1000]  # two partitions are empty, and one has no complete row


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(scope="module")
def data(rows_of):
    data = rows_of(1000).rename_axis("row")
    data["text"] = np.resize(["m", "z", "q"], 1000)
    data["kind"] = np.resize(["u", "w"], 1000)
    data["batch"] = np.arange(1000) // 150
    data.loc[[951, 957], ["text", "kind"]] = "a"  # the first level, seen late
    data.loc[300:339, "y"] = np.nan
    data.loc[310, "text"] = "only where y is missing"
    data.loc[5, "text"] = None
    return data


@pytest.fixture(scope="module")
def parquet(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for number in range(len(EDGES) - 1):
        part = data.iloc[EDGES[number] : EDGES[number + 1]].astype({"text": "string[pyarrow]"})
        part.astype({"kind": "string"}).to_parquet(folder / f"part.{number}.parquet", index=True)
    frame = dd.read_parquet(folder)
    return frame.assign(kind=frame["kind"].astype("category"))


@pytest.fixture(scope="module")
def pair(table_of, data, parquet):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cfmodel._tuning.tables.DESIGN_ROWS", 60)
        return table_of(data, FORMULA), table_of(parquet, FORMULA)


def refuse(*args, **kwargs):
    raise AssertionError("Something was computed.")


def test_the_design_and_counts_match(pair):
    memory, lazy = pair
    assert (lazy.lazy, lazy.frame.npartitions, lazy.frame["kind"].cat.known) == (True, 6, False)
    assert lazy.design.terms == memory.design.terms
    assert (lazy.n_rows, lazy.n_complete) == (1000, 959)


def test_totals_match_and_keep_the_order_of_rows(pair):
    def sums(units):
        return units.x.T @ (units.x / units.noise[:, None]), units.y.tolist(), 1 / len(units)

    expected, found = (table.total(sums) for table in pair)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
    assert found[1] == expected[1]


def test_collected_frames_and_svalues_are_lazy_and_match(pair):
    def lfsr(units):
        return np.column_stack([np.exp(-np.round(units.y**2, 1) * 40), units.x.sum(axis=1)])

    with dask.config.set(scheduler=refuse):
        expected, found = (with_svalue(table.collect(lfsr, ["lfsr", "x"])) for table in pair)
    pd.testing.assert_frame_equal(found.compute(), expected, rtol=1e-12, atol=0)
    pd.testing.assert_frame_equal(found.partitions[4].compute(), expected[340:700], atol=0)
    hits = found[found.svalue < 1e-9].x.compute()
    pd.testing.assert_series_equal(hits, expected[expected.svalue < 1e-9].x)


def test_new_data_are_not_read_until_used_and_keep_their_divisions(table_of, rows_of, check, stack):
    data = rows_of(50)
    design = table_of(data).design
    data.loc[42, "v"] = -1
    frame = dd.from_pandas(data, npartitions=5)
    with dask.config.set(scheduler=refuse):
        table = reopen_table(frame, Reader(design, check, "drop"))
        found = with_svalue(table.collect(stack, ["lfsr", "v", "x"]))
        draws = table.collect_seeded(lambda units, rng: rng.random((len(units), 1)), ["u"], 0)
    assert found.divisions == draws.divisions == frame.divisions == (0, 10, 20, 30, 40, 49)
    with pytest.raises(DataError, match=r"v is negative in row 42\..*other blocks"):
        found.compute()


@pytest.mark.parametrize("hashes_per_task", [10**6, 400])
@pytest.mark.parametrize("counts", [False, True])
def test_samples_match(table_of, rows_of, stack, monkeypatch, counts, hashes_per_task):
    monkeypatch.setattr("cfmodel._tables.table.HASHES_PER_TASK", hashes_per_task)
    monkeypatch.setattr(dask_tasks, "FAN_IN", 2)
    data = np.ceil(rows_of(1000)) if counts else rows_of(1000)
    data.loc[:200, "x"] = np.nan
    tables = table_of(data), table_of(dd.from_pandas(data, npartitions=6))
    for size in (150, 1000):
        expected, found = (table.sample(lambda units: units.y > -1, size, 3) for table in tables)
        np.testing.assert_array_equal(stack(found), stack(expected))


@pytest.mark.parametrize("seed", [1, None])
def test_draws_differ_between_partitions_and_repeat(pair, seed):
    draws = pair[1].collect_seeded(lambda units, rng: rng.random((len(units), 1)), ["u"], seed)
    whole = draws.compute()
    assert whole.u.nunique() == 959
    pd.testing.assert_frame_equal(draws.compute(), whole)
    pd.testing.assert_frame_equal(draws.partitions[4].compute(), whole[340:700])
    pd.testing.assert_frame_equal(draws.tail(3), whole.tail(3))


def test_faults_are_counted_over_all_partitions(table_of, data, parquet):
    errors = []
    for frame in (data, parquet):
        with pytest.raises(DataError, match="is negative") as caught:
            table_of(frame.assign(v=frame.v - 0.2))
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_a_late_infinity_is_named(table_of, parquet):
    with pytest.raises(DataError, match=r"x is NaN or infinite in .*900.*other blocks"):
        table_of(parquet.assign(x=parquet.x.where(parquet.batch < 6, np.inf)))


@pytest.mark.parametrize("term", ["C(n // 99)", "C(g, contr.treatment('rare'))"])
def test_levels_outside_the_sample_are_found(table_of, rows_of, monkeypatch, term):
    monkeypatch.setattr("cfmodel._tuning.tables.DESIGN_ROWS", 5)
    monkeypatch.setattr(dask_design, "FEW_VALUES", 3)
    data = rows_of(1000).assign(n=np.arange(1000), g="common")
    data.loc[777, "g"] = "rare"
    tables = [table_of(d, f"y ~ {term} | v") for d in (data, dd.from_pandas(data, npartitions=2))]
    assert tables[0].design.terms == tables[1].design.terms


def test_a_factor_of_a_continuous_column_is_not_gathered(table_of, parquet, monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.tables.DESIGN_ROWS", 5)
    monkeypatch.setattr(dask_design, "FEW_VALUES", 3)
    monkeypatch.setattr(dask_design, "MAX_VALUES", 500)
    with dask.config.set(scheduler="sync"), pytest.raises(DataError, match="column of its own"):
        table_of(parquet, "y ~ C(x // 1) | v")


def test_a_small_table_learns_its_transforms_from_every_row(table_of, data, parquet, stack):
    tables = [table_of(frame, "y ~ scale(x) | v") for frame in (data, parquet)]
    expected, found = (table.collect(stack, list("yvx")) for table in tables)
    pd.testing.assert_frame_equal(found.compute(), expected, rtol=1e-12)


def test_no_complete_rows(table_of, parquet):
    with pytest.raises(DataError, match="no complete rows"):
        table_of(parquet.assign(x=np.nan))


@pytest.mark.parametrize("known", [True, False])
def test_declared_level_order_is_kept(table_of, rows_of, known):
    data = rows_of(30).assign(g=pd.Categorical(np.repeat([3, 1, 2], 10), [2, 9, 3, 1]))
    frame = dd.from_pandas(data, npartitions=3)
    frame = frame if known else frame.assign(g=frame.g.cat.as_unknown())
    assert table_of(frame, "y ~ g | v").design.terms == table_of(data, "y ~ g | v").design.terms


def test_a_spline_built_on_a_sample_covers_the_whole_range(table_of, parquet, monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.tables.DESIGN_ROWS", 30)
    assert table_of(parquet, "y ~ bs(x, df=4) | v").n_complete == 960


def test_pickling(pair, parquet):
    table = reopen_table(parquet, Reader(pair[1].design, print, "drop"))
    loaded = pickle.loads(pickle.dumps(table))
    assert loaded.design.terms == table.design.terms
    assert len(loaded.frame) == 1000


def test_progress_on_a_cluster(pair, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", -1)
    assert pair[1].total(lambda units: (len(units),), label="Fitting") == (959,)
    assert "Fitting" in screen.getvalue()
    with pytest.raises(ZeroDivisionError):
        pair[1].total(lambda units: (1 / 0,))


def test_svalues_of_a_single_partition(table_of, rows_of):
    data = rows_of(20)
    tables = table_of(data), table_of(dd.from_pandas(data, npartitions=1))
    expected, found = (with_svalue(t.collect(lambda u: u.x**2 / 99, ["lfsr"])) for t in tables)
    assert found.divisions == (0, 19)
    pd.testing.assert_frame_equal(found.compute(), expected)


def test_columns_can_be_chosen_after_categorize(table_of, rows_of, stack):
    data = rows_of(30).assign(g=list("abc") * 10, unused=0.0)
    frame = dd.from_pandas(data, npartitions=3).categorize(["g"])
    expected, found = (table_of(d, "y ~ g | v").collect(stack, range(4)) for d in (data, frame))
    pd.testing.assert_frame_equal(found.compute(), expected)


def test_extra_columns_reach_their_rows(pair, data, parquet):
    tables = pair[0].with_extra(z=data.batch.to_numpy()), pair[1].with_extra(z=parquet.batch)
    expected, found = (t.collect(lambda u: u.extra["z"][:, None], ["z"]) for t in tables)
    pd.testing.assert_frame_equal(found.compute(), expected)
    assert tables[1].total(lambda units: (units.extra["z"].sum(),)) == (expected.z.sum(),)
