import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cfmodel._tables import blocks, sampling


def everything(units):
    return np.ones(len(units), bool)


@pytest.fixture(autouse=True, scope="module")
def several_blocks_and_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_ROWS", 700)
        patch.setattr(sampling, "KEY_BATCH", 900)
        yield


@pytest.fixture(scope="module")
def tables(rows_of):
    plain = rows_of(3000)
    outlying = plain.copy()
    outlying.loc[0], outlying.loc[1], outlying.loc[2:400, "v"] = 1e200, [-1e15, 0, -1e15], np.inf
    counts = plain.assign(y=np.floor(plain.v), v=1.0, x=np.sign(plain.x))
    spread = plain.assign(v=10 ** (12 * stats.norm.cdf(plain.x) - 6))
    return {
        "plain": plain,
        "outlying": outlying,
        "counts": counts,
        "spread": spread,
        "few": plain[:230],
    }


def test_all_kept_rows_come_back_in_order_when_they_fit(table_of, tables, stack):
    data = tables["plain"]
    expected = data[data.y > 1].to_numpy()
    found = table_of(data).sample(lambda units: units.y > 1, len(expected), 0)
    np.testing.assert_array_equal(stack(found), expected)


def test_a_sample_holds_distinct_kept_rows(table_of, tables, stack):
    data = tables["plain"]
    kept = set(data[data.y > 1].itertuples(index=False, name=None))
    found = stack(table_of(data).sample(lambda units: units.y > 1, len(kept) - 1, 0))
    assert len(found) == len(kept) - 1
    assert len(kept - set(map(tuple, found))) == 1


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(["plain", "outlying", "counts", "spread", "few"]),
    powers=st.tuples(*[st.floats(-9, 9)] * 3),
    shift=st.floats(-1000, 1000),
    seed=st.integers(0, 2**32),
)
def test_order_and_units_do_not_change_the_sample(
    table_of, tables, stack, name, powers, shift, seed
):
    scale, shift = 10 ** np.array(powers), np.array([0, 0, shift])
    data = tables[name]
    changed = (data.sample(frac=1, random_state=seed % 99) + shift) * scale
    expected = (stack(table_of(data).sample(everything, 200, seed)) + shift) * scale
    np.testing.assert_array_equal(stack(table_of(changed).sample(everything, 200, seed)), expected)


def test_every_row_is_equally_likely(table_of):
    table = table_of({"y": np.arange(40.0), "v": 1.0, "x": np.arange(40) % 2})
    chosen = np.concatenate([table.sample(everything, 10, seed).y for seed in range(400)])
    counts = np.bincount(chosen.astype(int), minlength=40)
    statistic = ((counts - 100) ** 2).sum() / (100 * 0.75 * 40 / 39)
    assert 0.001 < stats.chi2.cdf(statistic, 39) < 0.999


def test_identical_rows_are_sampled_in_proportion(table_of):
    sizes = np.array([7000, 2000, 900, 100])
    y = np.repeat(np.arange(4.0), sizes)
    found = table_of({"y": y, "v": 1.0}, "y ~ 1 | v").sample(everything, 2000, 0)
    counts = np.bincount(found.y.astype(int))
    assert stats.chisquare(counts, sizes / 5).pvalue > 0.001


def test_rows_closer_than_the_rounding_are_sampled_evenly_in_any_order(table_of):
    y = np.concatenate([1 + np.arange(2000) * 1e-12, np.linspace(-50, 50, 1000)])
    data = pd.DataFrame({"y": y, "v": 1.0})
    found, backwards = (
        table_of(rows, "y ~ 1 | v").sample(everything, 600, 0).y for rows in (data, data[::-1])
    )
    np.testing.assert_array_equal(found, backwards)
    assert len(set(found)) == 600
    assert stats.kstest((found[abs(found - 1) < 1e-6] - 1) / 2e-9, "uniform").pvalue > 0.001


def test_outlying_values_do_not_collapse_the_hashes(table_of, tables):
    units = table_of(tables["outlying"]).sample(everything, 3000, 0)
    _, ends = sampling.find_ends(everything, units)
    hasher = sampling.Hasher.from_ends(ends, everything, 0)
    assert len(set(hasher(units))) == 3000
