import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cfmodel.errors import CfModelWarning, DataError, FormulaError, OptionError


@pytest.mark.parametrize(
    "index", [[0] * 40, pd.MultiIndex.from_product([["p", "q"], list(range(10)) * 2])]
)
def test_missing_rows_are_dropped_by_position(build, frame, index):
    frame["g"] = frame.g.astype(object)
    for row, (name, value) in enumerate([("y", np.nan), ("v", np.nan), ("g", None), ("g", pd.NA)]):
        frame.loc[f"r{2 * row}", name] = value
    frame["z"] = np.nan  # unused
    frame.index = index
    result, positions = build("y ~ x + g | v", frame).evaluate(frame)
    assert_array_equal(positions, [1, 3, 5, *range(7, 40)])
    assert_array_equal(result.y, frame.y.to_numpy()[positions])
    assert_array_equal(result.x[:, 1], frame.g.iloc[positions] == "b")


def test_missing_rows_can_be_refused(build, frame):
    frame.loc[["r3", "r8"], "x"] = np.nan
    design = build("y ~ x", frame)
    with pytest.raises(DataError, match=r"x is missing in 2 rows \('r3', 'r8'\)"):
        design.evaluate(frame, missing="raise")
    with pytest.raises(OptionError, match="drop"):
        design.evaluate(frame, missing="none")


def test_no_complete_row(build, frame):
    with pytest.raises(DataError, match="x is missing in 40 of 40"):
        build("y ~ x", frame.assign(x=None))
    with pytest.raises(DataError, match="no rows"):
        build("y ~ x", frame.iloc[:0])


def test_a_deseq2_table_with_an_all_zero_gene(build):
    text = '"",baseMean,log2FoldChange,lfcSE,padj\na,10,1,0.5,NA\nb,0,NA,NA,NA\nc,1,-2,2,0.1\n'
    table = pd.read_csv(io.StringIO(text))
    result, positions = build("log2FoldChange ~ s(log(baseMean)) | lfcSE**2", table).evaluate(table)
    assert_array_equal(positions, [0, 2])
    assert_allclose(result.noise, [0.25, 4])
    assert_allclose(result.x[:, 0], [np.log(10), 0])


@pytest.mark.parametrize(
    "dtype",
    ["Int8", "UInt64", "Float32", "Float64", "int8[pyarrow]", "double[pyarrow]", object, "float32"],
)
def test_numeric_dtypes(units, dtype):
    if "arrow" in str(dtype):
        pytest.importorskip("pyarrow")
    table = pd.DataFrame({"y": [1.0, 2, 3, 4], "n": pd.Series([100, None, 3, 100], dtype=dtype)})
    result = units("y ~ n + C(n) | n * n", table)
    assert_array_equal(result.x, [[100, 1], [3, 0], [100, 1]])
    assert_array_equal(result.noise, [10_000, 9, 10_000])


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_text_dtypes(units, dtype):
    if "arrow" in str(dtype):
        pytest.importorskip("pyarrow")
    table = pd.DataFrame({"y": [1.0, 2, 3], "g": pd.Series(["b", None, "a"], dtype=dtype)})
    assert_array_equal(
        units("y ~ g + I(g == 'a') + exp(g == 'a')", table).x, [[1, 0, 1], [0, 1, np.e]]
    )


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_boolean_dtypes(units, dtype):
    if "arrow" in str(dtype):
        pytest.importorskip("pyarrow")
    table = pd.DataFrame({"y": [1.0, 2, 3], "b": pd.Series([True, None, False], dtype=dtype)})
    assert_array_equal(units("y ~ b + I(~b) + I(b + b)", table).x, [[1, 0, 2], [0, 1, 0]])


def test_arrow_nan_decimal_and_dictionary(units):
    pa = pytest.importorskip("pyarrow")
    table = pa.table(
        {
            "y": [1.0, float("nan"), 3.0, 4.0],
            "d": [Decimal("1.5"), Decimal("2.5"), Decimal("3.5"), None],
            "g": pa.DictionaryArray.from_arrays([0, 0, 1, 1], ["low", "high"]),
        }
    )
    for frame in (table.to_pandas(types_mapper=pd.ArrowDtype), table.to_pandas()):
        assert_array_equal(units("y ~ d + g", frame).x, [[1.5, 0], [3.5, 1]])


def test_categoricals_keep_their_order_and_lose_unused_levels(build, frame):
    frame["g"] = pd.Categorical(frame.g, categories=["unused", "c", "b", "a"])
    frame.loc[frame.g == "b", "y"] = np.nan
    design = build("y ~ g", frame)
    assert design.terms[0].labels == ("g[T.a]",)
    new = pd.DataFrame({"y": [0, 0], "g": pd.Categorical(["a", "c"])})
    assert_array_equal(design.evaluate(new)[0].x, [[1], [0]])


def test_large_integer_labels_stay_distinct(units):
    table = pd.DataFrame({"y": [1.0, 2], "id": [2**60, 2**60 + 1]})
    assert_array_equal(units("y ~ C(id)", table).x, [[0], [1]])


def test_integer_levels_match_floats_in_new_data(build, units, frame):
    new = frame.astype({"n": float})
    assert_array_equal(build("y ~ C(n)", frame).evaluate(new)[0].x, units("y ~ C(n)", frame).x)


def test_an_unseen_level_is_refused(build, frame):
    design = build("y ~ x:g", frame)
    frame.loc["r4", "g"] = "new"
    with pytest.raises(DataError, match="g has the level 'new' in row 'r4'"):
        design.evaluate(frame)


def test_a_factor_with_one_level_is_left_out(build, frame):
    with pytest.warns(CfModelWarning, match="g is left out"):
        design = build("y ~ g + x", frame.assign(g="a"))
    assert [(term.name, term.columns) for term in design.terms] == [("x", (0,))]


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ("a", "a ", "'a' and 'a ', .* spaces.*strip"),
        ("North East", "North\xa0East", r"North\\xa0East.* spaces"),
        ("North East", "North  East", "spaces"),
        ("North East", "northeast", "case and spaces"),
        ("Pacific", "pacific", "case"),
        ("Straße", "STRASSE", "case"),
        ("Qu\u00e9bec", "Que\u0301bec", r"Que\\u0301bec.* Unicode form"),
        ("Ohio", "\ufeffOhio", "Unicode form"),
        ("Hawai'i", "Hawai\u2019i", "Unicode form"),
    ],
)
def test_levels_that_read_alike(build, frame, usual, odd, message):
    frame["g"] = pd.Series([odd] + [usual] * 19 + ["other"] * 20, frame.index, dtype=object)
    for formula in ("y ~ C(g)", "y ~ s(g, bs='re')", "y ~ C(g) + s(x, by=C(g))"):
        with pytest.warns(CfModelWarning, match=message) as caught:
            build(formula, frame)
        assert len(caught) == 1
        with pytest.raises(DataError, match=r"in row 'r0'.*differ only in"):
            build(formula, frame[1:]).evaluate(frame)


def test_only_levels_that_read_alike_and_are_not_listed_warn(build, frame):
    with pytest.warns(CfModelWarning, match="7 and '7'"):
        build("y ~ C(g)", frame.assign(g=[7, "7"] * 20))
    assert build("y ~ g", frame.assign(g=np.resize(["Leon", "León"], 40))).width == 1
    frame["g"] = np.resize(["AA", "Aa", "aa"], 40)
    assert build("y ~ C(g, levels=['AA', 'Aa', 'aa'])", frame).width == 2


@pytest.mark.parametrize(
    ("formula", "subject"),
    [
        ("y ~ s(log(x))", r"term s\(log\(x\)\)"),
        ("y ~ center(log(x))", r"term center\(log\(x\)\)"),
        ("y ~ bs(log(x), df=4)", r"term bs\(log\(x\), df=4\)"),
        ("y ~ I(1 / x):g", r"term I\(1 / x\):g"),
        ("log(x) ~ z", r"response log\(x\)"),
        ("y ~ z | x / x", "noise part x / x"),
        ("y ~ C(x / x + n)", r"x / x \+ n"),
    ],
)
def test_undefined_values_name_the_term_and_rows(units, frame, formula, subject):
    frame.loc[["r0", "r7"], "x"] = 0
    with pytest.raises(DataError, match=rf"{subject} is NaN.* 2 rows \('r0', 'r7'\)"):
        units(formula, frame)


def test_the_family_judges_the_noise(units):
    table = pd.DataFrame({"y": [1, 2, 3], "v": [0, -1, np.inf]})
    assert_array_equal(units("y ~ 1 | v", table).noise, [0, -1, np.inf])


@pytest.mark.parametrize("odd", ["1,5", "n/a", " 2.5\xa0", "1,234.5", "12%", "<0.1", "oops"])
@pytest.mark.parametrize(
    "formula", ["y ~ t", "y ~ s(t)", "y ~ log(t)", "y ~ t:x", "t ~ x", "y ~ x | t", "y ~ I(t > 1)"]
)
def test_numbers_read_as_text_are_refused(build, make_frame, formula, odd):
    frame = make_frame(300)
    frame["t"] = frame.z.astype(str)
    frame.loc["r101", "t"] = odd
    with pytest.raises(DataError, match=r"^t .*text") as caught:
        build(formula, frame)
    assert repr(odd) in str(caught.value)


def test_numeric_text_is_a_factor_only_within_c(build, frame):
    frame["chromosome"] = np.resize(["1", "2", "17", "X"], 40)
    with pytest.raises(DataError, match=r"write C\(chromosome\)"):
        build("y ~ chromosome", frame)
    assert len(build("y ~ C(chromosome)", frame).terms[0].columns) == 3


def test_ranges_are_labels(build, frame):
    frame["age"] = np.resize(["0-4", "5-9", "10-14", "15+"], 40)
    assert build("y ~ age", frame).terms[0].kind == "factor"


def test_text_in_new_data_is_refused(build, frame):
    with pytest.raises(DataError, match=r"x must be numeric.*'1,5'"):
        build("y ~ x", frame).evaluate(frame.assign(x="1,5"))


@pytest.mark.parametrize("formula", ["y ~ t", "y ~ s(t)", "y ~ log(t)", "t ~ x"])
def test_dates_are_refused(build, frame, formula):
    days = pd.date_range("2020-01-01", periods=40)
    for values in (days, days.tz_localize("UTC"), days.date, days - days[0], days.to_period("D")):
        with pytest.raises(DataError, match="t holds dates or times"):
            build(formula, frame.assign(t=values))


def test_duplicate_column_names_matter_only_when_used(build, frame):
    doubled = pd.concat([frame, frame[["z"]]], axis=1)
    assert build("y ~ x", doubled).columns == ("y", "x")
    with pytest.raises(DataError, match="2 columns named z"):
        build("y ~ z", doubled)


def test_new_data_without_a_column(build, frame):
    with pytest.raises(FormulaError, match=r"no column x\. Did you mean `x `"):
        build("y ~ x", frame).evaluate(frame.rename(columns={"x": "x "}))


def test_a_polynomial_needs_more_distinct_values_than_its_degree(build, frame):
    assert len(build("y ~ poly(n, 3)", frame).terms[0].columns) == 3
    with pytest.raises(DataError, match="only 4 distinct values"):
        build("y ~ poly(n, 4)", frame)


def test_a_title_above_the_header_is_named(build):
    with pytest.raises(FormulaError, match="skiprows="):
        build("y ~ x", pd.read_csv(io.StringIO("Report,\ny,x\n1,2\n")))


def test_a_wrong_separator_is_named(build):
    with pytest.raises(FormulaError, match="sep="):
        build("y ~ x", pd.read_csv(io.StringIO("y;x\n1;2\n")))
