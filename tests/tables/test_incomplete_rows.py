"""The df part, censored rows and unsampled units, in memory and on Dask."""

import numpy as np
import pandas as pd
import pytest

from cfmodel._base.units import Problem
from cfmodel._families import get_family
from cfmodel._tables import open_covariates, open_new, open_table
from cfmodel.errors import DataError, FormulaError

GAUSSIAN, POISSON = get_family("gaussian"), get_family("poisson")
NAN, INF = np.nan, np.inf


@pytest.fixture(params=["pandas", "dask"])
def given(request):
    if request.param == "pandas":
        return pd.DataFrame
    dd = pytest.importorskip("dask.dataframe")
    return lambda data: dd.from_pandas(pd.DataFrame(data), npartitions=2)


def opened(data, formula, family=GAUSSIAN, **options):
    options = {"check": family.checks.problems, "missing": "drop", "context": None} | options
    return open_table(data, formula, noise_name=family.noise_name, noise_default=1.0, **options)


def values(table):
    def stack(units):
        return np.column_stack([units.y, units.noise, units.x])

    frame = table.collect(stack, range(2 + table.design.width))
    return (frame.compute() if table.lazy else frame).to_numpy()


def everything(units):
    return np.ones(len(units), bool)


@pytest.mark.parametrize("size", [20, 500])
def test_df_stays_with_its_row_in_a_sample(given, rows_of, size):
    table = opened(given(rows_of(200)), "y ~ x | v | 2 * v + 1")
    sample = table.sample(everything, size, 0)
    assert table.design.df == "2 * v + 1"
    assert sample.x.shape == (min(size, 200), 1)
    np.testing.assert_array_equal(sample.df, 2 * sample.noise + 1)


def test_a_fault_in_df_names_that_part(given):
    def check(units):
        return [Problem(units.df <= 0, "df", "is not positive", "Correct it.")]

    with pytest.raises(DataError, match="n - 1 is not positive in row 1"):
        opened(given({"y": [1.0, 2.0], "n": [3, 1]}), "y ~ 1 | 1 | n - 1", check=check)


def test_censored_rows_are_kept_with_their_levels(given):
    data = {"y": [12, NAN, 30, NAN, NAN], "e": [1, 2, 3, NAN, 5], "g": list("aabbc")}
    plain = opened(given(data), "y ~ g | e", POISSON)
    table = opened(plain.frame, "y ~ g | e", POISSON, censored=True)
    assert (plain.n_complete, plain.n_missing_response) == (2, 2)
    assert (table.n_complete, table.n_missing_response) == (4, 2)
    expected = [[12, 1, 0, 0], [NAN, 2, 0, 0], [30, 3, 1, 0], [NAN] * 4, [NAN, 5, 0, 1]]
    np.testing.assert_array_equal(values(table), expected)


def test_censored_rows_are_sampled_like_any_other(given, rows_of):
    data = rows_of(400).assign(y=np.resize([NAN, 3.0], 400))
    sample = opened(given(data), "y ~ x | v", POISSON, censored=True).sample(everything, 100, 0)
    assert 35 < np.isnan(sample.y).sum() < 65


@pytest.mark.parametrize(("family", "vague"), [(GAUSSIAN, INF), (POISSON, 0)])
def test_unsampled_units_in_new_data(given, family, vague):
    design = opened({"y": [1, 2], "v": [1, 2], "x": [1, 2]}, "y ~ x | v", family).design

    def read(data, how=open_new):
        return values(how(given(data), design, family, missing="drop"))

    unsampled = [[NAN, vague, 5], [NAN, vague, 6]]
    np.testing.assert_array_equal(read({"x": [5, 6], "area": ["a", "b"]}), unsampled)
    np.testing.assert_array_equal(read({"x": [5, 6], "v": vague}), unsampled)
    np.testing.assert_array_equal(read({"x": [5, 6], "y": 1, "v": 1}, open_covariates), unsampled)
    mixed = {"y": [NAN, NAN, 3], "v": [vague, 1, 1], "x": [5, 6, 7]}
    np.testing.assert_array_equal(read(mixed), [unsampled[0], [NAN] * 3, [3, 1, 7]])
    for data, absent in [
        ({"x": [5, 6], "v": 1}, "y"),
        ({"x": [5, 6], "y": 1}, "v"),
        ({"x": [5, 6], "Y": 1, "V": 1}, "y"),
        ({"x": [5, 6], "y_new": 1}, "y"),
        ({"z": [5, 6]}, "x"),
    ]:
        with pytest.raises(FormulaError, match=f"no column {absent}"):
            read(data)


def test_unsampled_units_without_covariates_are_counted():
    design = opened({"y": [1, 2]}, "y ~ 1 | 1").design
    assert open_new({"area": list("abc")}, design, GAUSSIAN, missing="raise").n_complete == 3


def test_an_exact_row_needs_no_covariates(given):
    data = {"y": [0, 1, 2, 3], "v": [0, 1, 1, 0], "m": [0, 1, 1, 1], "g": list("abab")}
    table = opened(given(data), "y ~ s(log(m)) + g | v", missing="raise")
    np.testing.assert_array_equal(values(table)[[0, 3]], [[0, 0, NAN, NAN], [3, 0, 0, 1]])
    assert table.sample(everything, 9, 0).y.tolist() == [1, 2, 3]
    assert table.total(lambda units: (len(units),)) == (3,)
    for formula, family in [("y ~ log(m) | v", POISSON), ("y ~ log(m) | v | 3", GAUSSIAN)]:
        with pytest.raises(DataError, match="infinite in row 0"):
            opened(given(data), formula, family)


@pytest.mark.parametrize("formula", ["t ~ g | 1", "y ~ g + t | 1", "y ~ g | t**2"])
def test_an_error_quotes_the_bad_cell_or_none(given, formula):
    data = pd.DataFrame({"y": 1.0, "g": [*"aba", None], "t": ["1.5", " 2e1", "", "-"]})
    with pytest.raises(DataError, match=r"^t .* such as '-' in row 3\."):
        opened(given(data), formula)
    with pytest.raises(DataError, match=r"^t .* its numbers as text\. Convert"):
        opened(given(data[:3]), formula)


def test_a_fits_own_rows_are_read_leniently_for_their_prior(given):
    data = given({"y": [1, 2, NAN, NAN, NAN], "m": [1, 1, 1, 0, 1], "g": list("abbbc")})
    design = opened(data, "y ~ log(m) + C(g, contr.sum)").design
    x = values(open_covariates(data, design, GAUSSIAN, missing="drop", lenient=True))[:, 3]
    np.testing.assert_array_equal(x, [1, -1, -1, NAN, NAN])


def test_reopening_keeps_the_constants_that_options_read():
    data = {"y": [1, 2, NAN], "x": [1, 2, 3]}
    table = opened(data, "y ~ s(x, k=size)", POISSON, context={"size": 5})
    again = opened(table.frame, "y ~ s(x, k=size)", POISSON, context=table.design.context)
    assert again.design.terms[0].k == 5
