import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cfmodel._tables import Reader, reopen_table
from cfmodel.errors import DataError, FormulaError

FORMULA = "y ~ C(k) + flag + text + dose + d | v"
LEVELS = ["low", "high"]
COLUMNS = {
    "y": [0.5, None, 1.5, 2.0, -1.0, 0.0, 3.0, 1.0, 2.5, 4.0],
    "v": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
    "k": [1, 2, None, 2, 3, 1, 3, 2, 1, 2],
    "flag": [True, False, True, None, False, True, False, True, False, False],
    "text": ["b", "a", "b", "a", None, "c", "a", "c", "b", "a"],
    "dose": ["high", "low", "low", "high", "low", None, "low", "high", "high", "low"],
    "d": [decimal.Decimal(i) / 4 for i in range(10)],
}


def as_polars():
    return pl.DataFrame(COLUMNS, schema_overrides={"dose": pl.Enum(LEVELS), "text": pl.Categorical})


def as_arrow():
    dose = pa.array(pd.Categorical(COLUMNS["dose"], LEVELS))
    table = pa.table({**COLUMNS, "dose": dose})
    return pa.concat_tables([table[:4], table[4:]])


@pytest.mark.parametrize(
    "make",
    [
        as_polars,
        lambda: as_polars().with_columns(pl.col("text").cast(pl.String)).lazy(),
        lambda: as_polars().to_dict(),
        as_arrow,
        lambda: as_arrow().combine_chunks().to_batches()[0],
    ],
    ids=["polars", "lazy polars", "polars columns", "arrow", "arrow batch"],
)
def test_other_libraries_give_the_pandas_answer(table_of, stack, make):
    kinds = {"k": "Int64", "flag": "boolean", "dose": pd.CategoricalDtype(LEVELS), "d": float}
    expected, found = (table_of(d, FORMULA) for d in (pd.DataFrame(COLUMNS).astype(kinds), make()))
    labels = ["y", "v", *(label for term in expected.design.terms for label in term.labels)]
    assert found.design.terms == expected.design.terms
    assert found.n_complete == 5
    pd.testing.assert_frame_equal(found.collect(stack, labels), expected.collect(stack, labels))


def test_polars_needs_no_pyarrow_and_nothing_optional_is_imported():
    script = """
import sys
sys.modules["pyarrow"] = None
from cfmodel._tables import open_table
assert not {"dask", "polars", "tqdm"} & set(sys.modules)
import polars as pl
data = pl.DataFrame({"y": [1, None, 3, 4], "g": ["a", "b", "b", None]}).cast({"g": pl.Categorical})
table = open_table(
    data, "y ~ g", noise_name="n", noise_default=1, check=lambda u: [], missing="drop", context=None
)
print(table.n_complete)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "2\n", result.stderr


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, pa.table])
def test_columns_are_copied(table_of, wrap):
    columns = {name: np.arange(1.0, 5) for name in "yvx"}
    table = table_of(wrap(columns))
    columns["y"][:] = 0
    assert table.frame.y.tolist() == [1, 2, 3, 4]


def test_a_dict_keeps_the_labels_of_its_series(table_of):
    y = pd.Series([1.0, 2, 3], index=["b", "a", "b"])
    table = table_of({"y": y, "v": 2, "x": (4, 5, 7), "unused": [1]})
    expected = pd.DataFrame({"y": y, "v": 2, "x": [4, 5, 7]})
    pd.testing.assert_frame_equal(table.frame, expected, check_like=True)


def test_masked_entries_are_missing(table_of):
    y = np.ma.array([1.0, 2, 3], mask=[False, True, False])
    assert table_of({"y": y, "v": 1, "x": [1, 2, 4]}).n_complete == 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("genes.csv", "not str. Read or convert"),
        (np.ones((3, 3)), "not ndarray"),
        (pd.Series([1.0]), "not Series"),
        ({"y": [1, 2], "v": [1, 2, 3], "x": [1, 2]}, "differ in length.*'v' has 3"),
        ({"y": np.ones((2, 2)), "v": 1, "x": [1, 2]}, "'y' is not a flat sequence"),
        ({"y": {1, 2}, "v": 1, "x": [1, 2]}, "'y' is not a flat sequence"),
        (pl.DataFrame({"y": [[1]], "v": [1], "x": [1]}), "'y' is not a flat sequence"),
        (pa.table({"y": [[1]], "v": [1], "x": [1]}), "'y' is not a flat sequence"),
        ({"y": pd.Series([1, 2]), "v": 1, "x": pd.Series([1, 2], [1, 0])}, "different row labels"),
        (pd.DataFrame([[1, 2, 3, 4]], columns=list("yvxx")), "2 columns named x"),
        (pd.DataFrame({("y", "a"): [1]}), "several levels"),
    ],
)
def test_unusable_data(table_of, data, message):
    with pytest.raises(DataError, match=message):
        table_of(data)


def test_new_data_that_lack_a_column_get_a_suggestion(table_of, rows_of, check):
    data = rows_of(9).rename(columns={"x": "length"})
    design = table_of(data, "y ~ length | v").design
    with pytest.raises(FormulaError, match=r"no column length.*Did you mean Length"):
        reopen_table(data.rename(columns={"length": "Length"}), Reader(design, check, "drop"))
