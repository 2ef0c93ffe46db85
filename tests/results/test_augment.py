import numpy as np
import pandas as pd
import pytest
import simulated

import cfmodel as cf

DATA = simulated.units(n=50)
DATA.loc[3, "y"] = np.nan
KINDS = {
    "pandas": ("pandas", lambda _, rows: rows.set_axis([0] * len(rows)), lambda table: table),
    "dict": ("pandas", lambda _, rows: rows.to_dict("list"), pd.DataFrame),
    "polars": ("polars", lambda pl, rows: pl.from_pandas(rows), lambda table: table.to_pandas()),
    "lazy": (
        "polars",
        lambda pl, rows: pl.from_pandas(rows).lazy(),
        lambda t: t.collect().to_pandas(),
    ),
    "arrow": ("pyarrow", lambda pa, rows: pa.table(rows), lambda table: table.to_pandas()),
    "dask": ("dask.dataframe", lambda dd, rows: dd.from_pandas(rows, 3), lambda t: t.compute()),
}


@pytest.fixture(scope="module")
def results():
    return cf.fit("y ~ x | noise", DATA, method="linear")


@pytest.mark.parametrize("kind", KINDS)
def test_results_follow_the_rows_of_a_sorted_table(results, kind):
    package, make, to_pandas = KINDS[kind]
    expected = DATA.join(results.summary_frame(0.2)).sort_values("x", ignore_index=True)
    table = make(pytest.importorskip(package), expected[DATA.columns])
    wider = results.augment(table, 0.2)
    assert type(wider) is type(table)
    pd.testing.assert_frame_equal(to_pandas(wider).reset_index(drop=True), expected)
    assert list(to_pandas(table)) == list(DATA)


def test_a_dropped_row_is_null_in_polars_where_nan_would_sort_first(results):
    table = pytest.importorskip("polars").from_pandas(DATA)
    assert results.augment(table)["mean"].is_null().arg_true().to_list() == [3]


def test_no_column_is_overwritten(results):
    data = DATA.assign(mean=1.0)
    with pytest.raises(cf.OptionError, match=r"'mean' already.*prefix="):
        results.augment(data)
    assert results.augment(data, prefix="eb_")["eb_mean"].equals(results.fittedvalues)
