"""Lazy tables whose rows come in another order each time that they are read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf

ROWS = pd.DataFrame({"id": np.arange(500), "y": np.random.default_rng(0).normal(0, 3, 500)})


@pytest.fixture(scope="module")
def results():
    return cf.fit("y ~ 1 | 1", ROWS, method="linear")


def test_a_polars_query_is_run_once_by_augment_and_warned_of_elsewhere(results):
    polars = pytest.importorskip("polars")
    query = polars.LazyFrame(ROWS.to_dict("list")).group_by("id").agg(polars.col("y").mean())
    table = results.augment(query).collect().sort("id")
    assert_allclose(table["mean"], results.fittedvalues)
    with pytest.warns(cf.CfModelWarning, match=r"another order.*collect\(\)"):
        results.predict(query)
    assert_allclose(results.predict(query.sort("id")), results.fittedvalues)


def test_a_dask_table_is_shuffled_once_by_augment(results):
    """The order within a shuffled partition depends on which task finished first."""
    parts = pytest.importorskip("dask.dataframe").from_pandas(ROWS.assign(other=1), npartitions=6)
    table = results.augment(parts.shuffle("id", shuffle_method="disk").reset_index(drop=True))
    assert sum("barrier" in str(key) for key in table.optimize(fuse=False).dask) <= 1
    assert_allclose(table.compute().sort_values("id")["mean"], results.fittedvalues)
