import pickle

import numpy as np
import pandas as pd
import pytest

from cfmodel._storage import read_archive, write_archive
from cfmodel._tables import Reader, blocks, reopen_table
from cfmodel._tables.svalues import with_svalue
from cfmodel.errors import DataError

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture(params=["cached", "evaluated by block"])
def either_way(request, monkeypatch):
    if request.param != "cached":
        monkeypatch.setattr("cfmodel._tables.table.CACHED_NUMBERS", 0)


@pytest.fixture
def data(rows_of):
    data = rows_of(100)
    data.loc[[0, 70, 99], "x"] = np.nan
    data.loc[14:50, "y"] = np.nan  # whole blocks
    data["unused"] = np.nan
    data.index = pd.MultiIndex.from_arrays([data.index % 3, ["a"] * 100], names=["i", "j"])
    return data


def no_problems(units):
    return []


@pytest.mark.usefixtures("either_way")
class TestEitherWay:
    def test_total_adds_over_complete_rows(self, table_of, data):
        table = table_of(data)
        sizes, moments = table.total(lambda u: ([len(u)], u.x.T @ (u.y / u.noise)))
        complete = data[["y", "v", "x"]].dropna()
        assert (table.n_rows, table.n_complete, sum(sizes)) == (100, 60, 60)
        assert 0 < min(sizes) <= max(sizes) <= 16
        assert moments == pytest.approx([(complete.x * complete.y / complete.v).sum()])

    def test_collect_keeps_labels_and_order(self, table_of, data, stack):
        expected = data[["y", "v", "x"]].copy()
        expected[expected.isna().any(axis=1).to_numpy()] = np.nan
        pd.testing.assert_frame_equal(table_of(data).collect(stack, ["y", "v", "x"]), expected)

    def test_faults_are_counted_over_all_blocks(self, table_of, rows_of):
        data = rows_of(100).rename(index="g{}".format)
        data.iloc[3::10, 1] = -1.0
        data.iloc[3, 0] = np.nan
        with pytest.raises(DataError) as caught:
            table_of(data)
        assert str(caught.value) == (
            "v is negative in 9 rows ('g13', 'g23', 'g33', 'g43', 'g53', ...). Give variances."
        )

    def test_missing_values_can_be_refused(self, table_of, data):
        with pytest.raises(DataError, match="missing"):
            table_of(data, missing="raise")

    def test_later_changes_do_not_reach_the_table(self, table_of, stack):
        values, labels = np.arange(1.0, 13).reshape(4, 3), np.arange(4)
        data = pd.DataFrame(values, pd.Index(labels, copy=False), ["y", "v", "x"], copy=False)
        expected = pd.DataFrame(values.copy(), labels.copy(), ["y", "v", "x"])
        table = table_of(data)
        values[:], labels[:], data.index.name = 0, 0, "renamed"
        table.collect(stack, list("yvx")).index.name = "renamed"
        pd.testing.assert_frame_equal(table.collect(stack, list("yvx")), expected)

    def test_units_cannot_be_written_to(self, table_of, data):
        with pytest.raises(ValueError, match="read-only"):
            table_of(data).total(lambda units: units.y.fill(0))

    def test_pickling(self, table_of, data, stack):
        table = reopen_table(data, Reader(table_of(data).design, no_problems, "drop"))
        loaded = pickle.loads(pickle.dumps(table))
        assert loaded.collect(stack, range(3)).equals(table.collect(stack, range(3)))

    @pytest.mark.parametrize("rows", [slice(0), slice(20, 30)])
    def test_new_data_with_no_complete_rows(self, table_of, data, stack, check, rows):
        table = reopen_table(data.iloc[rows], Reader(table_of(data).design, check, "drop"))
        found = with_svalue(table.collect(stack, ["lfsr", "b", "c"]))
        assert found.index.equals(data.index[rows])
        assert found.isna().all(axis=None)
        assert table.sample(lambda units: units.y > 0, 5, 0).x.shape == (0, 1)
        with pytest.raises(DataError, match="no complete rows"):
            table.total(lambda units: (1,))


def test_only_needed_columns_are_kept(table_of, data):
    assert sorted(table_of(data).frame) == ["v", "x", "y"]


def test_wide_designs_get_shorter_blocks(table_of, rows_of, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 50)
    table = table_of(rows_of(60).assign(g=np.arange(60) % 11), "y ~ C(g) | v")
    assert table.total(lambda units: ([units.x.shape],)) == ([(5, 10)] * 12,)


def test_a_saved_table_reopens_with_the_same_units(table_of, data, check, stack, tmp_path):
    table = table_of(data.assign(g=np.resize(["a", "b"], 100)), "y ~ s(x) + g + scale(v) | v**2")
    write_archive(tmp_path / "fit", {"design": table.design, "rows": table.frame})
    saved = read_archive(tmp_path / "fit")
    loaded = reopen_table(saved["rows"], Reader(saved["design"], check, "drop"))
    pd.testing.assert_frame_equal(loaded.collect(stack, range(5)), table.collect(stack, range(5)))


def test_complex_values(table_of, data):
    found = table_of(data).collect(lambda units: 1j * units.x, [0.5], dtype=complex)
    np.testing.assert_array_equal(found[0.5], (1j * data.x).where(data.y.notna().to_numpy()))


def test_a_result_of_the_wrong_shape_is_not_broadcast(table_of, data):
    with pytest.raises(ValueError, match="Expected shape"):
        table_of(data).collect(lambda units: units.x, ["a", "b"])


def test_each_block_has_its_own_reproducible_draws(table_of, rows_of):
    table = table_of(rows_of(64))

    def draws(seed):
        return table.collect_seeded(lambda units, rng: rng.random((len(units), 1)), [0], seed)[0]

    assert draws(1).equals(draws(1))
    assert pd.concat([draws(1), draws(2), draws(None), draws(None)]).is_unique


def test_values_beside_the_table_reach_their_rows(table_of, rows_of, small_blocks):
    data = rows_of(100).mask(lambda d: d.x > 1)
    table = table_of(data).with_extra(z=data[["y"]].to_numpy())
    frame = table.collect(lambda units: units.x + units.extra["z"], ["sum"])
    np.testing.assert_array_equal(frame["sum"], data.x + data.y)
