import dataclasses
import pickle
import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cfmodel._base.units import join_units
from cfmodel._storage.schema import TAGS
from cfmodel.errors import DataError, FormulaError

RICH = "y ~ s(scale(x), z) + g*h + poly(z, 2):C(n, contr.sum) + bs(x, df=4) + cr(v, df=3) | v^2"


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 40), max_size=4), st.sets(st.integers(0, 39), max_size=8))
def test_blocks_give_the_same_as_the_whole(build, make_frame, cuts, holes):
    frame = make_frame()
    frame.iloc[sorted(holes), 2] = np.nan
    design = build(RICH, frame)
    whole, positions = design.evaluate(frame)
    edges = [0, *sorted(cuts), 40]
    parts = [design.evaluate(frame.iloc[a:b]) for a, b in pairwise(edges)]
    assert_allclose(join_units([part for part, _ in parts]).x, whole.x, atol=1e-14)
    found = [at + start for (_, at), start in zip(parts, edges, strict=False)]
    assert_array_equal(np.concatenate(found), positions)


def test_state_comes_from_complete_rows_only(units, frame):
    frame.loc["r0", ["y", "x"]] = np.nan, 1e6
    assert_allclose(units("y ~ center(x)", frame).x[:, 0], frame.x[1:] - frame.x[1:].mean())


def test_a_design_is_plain_data_and_pickles(build, frame):
    frame["bin"] = pd.cut(frame.x, 3)
    design = build(RICH.replace("~", "~ bin + I(x > cut) +"), frame, context={"cut": np.int64(2)})

    def is_plain(value):
        if type(value) in TAGS:
            return all(map(is_plain, vars(value).values()))
        if type(value) is dict:
            return all(type(key) is str and is_plain(item) for key, item in value.items())
        if type(value) in (list, tuple):
            return all(map(is_plain, value))
        return type(value) in (str, int, float, bool, type(None), np.ndarray)

    assert is_plain(design)
    copy = pickle.loads(pickle.dumps(design))
    assert_array_equal(copy.evaluate(frame)[0].x, design.evaluate(frame)[0].x)


def test_the_callers_data_are_neither_shared_nor_changed(units, frame):
    def vandal(column):
        column.iloc[:] = 0.0
        return column

    before = frame.copy(deep=True)
    result = units("y ~ vandal(x) + x | v", frame, context={"vandal": vandal})
    pd.testing.assert_frame_equal(frame, before)
    assert_array_equal(result.x[:, 1], before.x)
    for array, name in ((result.y, "y"), (result.noise, "v"), (result.x, "x")):
        assert not np.shares_memory(array, frame[name].to_numpy())


def test_learning_builds_no_wide_matrix(build, make_frame):
    frame = make_frame(100_000).reset_index(drop=True).assign(id=np.arange(100_000) % 1000)
    tracemalloc.start()
    try:
        build("y ~ C(id) + s(x)", frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * 8 * len(frame)


def test_levels_of_the_whole_table(build, make_frame):
    whole = make_frame(200)
    sample = whole[(whole.g != "a") & (whole.n > 1) & (whole.x < 2)]
    formula = "y ~ g + C(n) + C(n // 2) + C(x > 2) + z"
    columns = build(formula, whole).factor_columns
    assert columns == ("g", "n")
    distinct = {
        frozenset([name]): pd.DataFrame({name: [*whole[name].unique(), None]}, dtype=object)
        for name in columns
    }
    design = build(formula, sample, distinct=distinct)
    assert design.terms == build(formula, whole).terms
    assert_array_equal(design.evaluate(whole)[0].x, build(formula, whole).evaluate(whole)[0].x)


def test_only_the_explicit_context_is_seen(build, frame):
    cutoff = 2
    with pytest.raises(FormulaError, match="no column cutoff"):
        build("y ~ I(x > cutoff)", frame)
    context = {"cutoff": cutoff, "x": 0, "size": 7, "unused": object()}
    design = build("y ~ I(x > cutoff) + s(z, k=size)", frame, context=context)
    assert design.context == {"cutoff": 2, "size": 7}
    assert design.terms[1].k == 7
    assert_array_equal(design.evaluate(frame)[0].x[:, 0], frame.x > 2)


def test_numpy_in_the_context_changes_nothing(build, frame):
    design = build("y ~ np.log(x)", frame, context={"np": np})
    assert design.context == {}
    assert design.unsafe_expressions() == []


def test_a_lost_context_function_is_not_replaced_by_ours(build, frame):
    design = build("y ~ log(x)", frame, context={"log": np.log2})
    assert_allclose(design.evaluate(frame)[0].x[:, 0], np.log2(frame.x))
    with pytest.raises(FormulaError, match="needs log"):
        dataclasses.replace(design, context={}).evaluate(frame)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x.rank(),
        lambda x: x.clip(upper=x.quantile(0.99)),
        lambda x: pd.qcut(x, 3),
        lambda x: x.iloc[0],
    ],
)
def test_own_functions_must_be_row_wise(build, frame, function):
    with pytest.raises(FormulaError, match="other rows"):
        build("y ~ f(x)", frame, context={"f": function})


@pytest.mark.parametrize("n", [40, 200])
@pytest.mark.parametrize("formula", ["y ~ w", "y ~ I(x * w)", "y ~ x | w"])
def test_values_for_each_row_belong_in_the_data(build, make_frame, formula, n):
    with pytest.raises(FormulaError, match="as a column"):
        build(formula, make_frame(n), context={"w": np.arange(n, dtype=float)})


def test_a_spline_basis_refuses_rows_beyond_its_range(build, frame):
    with pytest.raises(DataError, match="extrapolation"):
        build("y ~ bs(x, df=4)", frame).evaluate(frame.assign(x=99.0))


@pytest.mark.parametrize(
    "text",
    ["x.abs()", "np.load(x)", "open(x)", "x[0]", "(lambda: x)()", "scale(x, _state=1)", "log(*x)"],
)
def test_code_outside_the_allowlist_is_reported_wherever_it_lies(build, frame, text):
    design = build("y ~ C(n) + s(x) | v", frame)

    def edited(variable):
        expression = dataclasses.replace(variable.expression, text=text, columns=("x",))
        return dataclasses.replace(variable, expression=expression)

    factor, smooth = design.variables
    for change in (
        {"response_variable": edited(design.response_variable)},
        {"noise_variable": edited(design.noise_variable)},
        {"variables": (edited(factor), smooth)},
        {"variables": (factor, edited(smooth))},
    ):
        assert dataclasses.replace(design, **change).unsafe_expressions() == [text]


def test_context_functions_are_unsafe_and_are_not_run_to_find_out(build, frame):
    calls = []
    context = {"log": lambda x: calls.append(1) or x, "a": 2}
    design = build("y ~ log(x) + I(z * a)", frame, context=context)
    calls.clear()
    assert design.unsafe_expressions() == ["log(x)"]
    assert calls == []
