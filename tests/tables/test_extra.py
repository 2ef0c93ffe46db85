"""What rides with a row in `Units.extra`, and the variants of a family that read it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfmodel as cf
from cfmodel._families.gaussian import Gaussian
from cfmodel._results.model import open_model
from cfmodel._storage import schema
from cfmodel._storage.schema import Record
from cfmodel._tables import open_table


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=400) * 2, "x": rng.normal(size=400), "v": 1.0})
    return frame.assign(a=frame.y + 1, b=frame.x.where(frame.x > 0), n=rng.integers(3, 9, 400))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("size", [0, 50, 1000])
def test_extra_columns_stay_with_their_rows_in_a_sample(data, lazy, size):
    if lazy:
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    table = open_table(
        data,
        "y ~ x | v | n",
        noise_name="sampling variance",
        noise_default=None,
        check=lambda units: [],
        missing="raise",
        context=None,
        extra_columns={"one": "n", "pair": ("a", "b")},
    )
    units = table.sample(lambda units: units.noise > 0, size, 0)
    x = units.x[:, 0]
    assert len(units) == min(size, 400)
    assert_array_equal(units.extra["one"], units.df)
    assert_array_equal(units.extra["pair"].T, [units.y + 1, np.where(x > 0, x, np.nan)])


class Inflated(Gaussian):
    def update(self, units, location, spread):
        return super().update(replace(units, noise=units.extra["noise"]), location, spread)


@dataclass(frozen=True)
class Inflation:
    column: str

    @property
    def columns(self):
        return {"noise": self.column}

    def family(self, plain):
        return Inflated()


def test_a_variant_is_in_force_after_saving_and_for_new_data(data, tmp_path, monkeypatch):
    monkeypatch.setitem(schema.RECORDS, "inflation", Record(Inflation))
    monkeypatch.setitem(schema.TAGS, Inflation, "inflation")
    results = open_model("y ~ x | v", data, "gaussian", "drop", None, {}, Inflation("n")).fit(
        "linear"
    )
    results.save(tmp_path / "fit")
    loaded = cf.load(tmp_path / "fit")
    assert_allclose(loaded.fittedvalues, results.fittedvalues)
    assert_allclose(loaded.predict(data.assign(n=1e-9)), data.y, atol=1e-6)
