"""Grouping terms and maps, from the formula to their columns of codes."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import cfmodel as cf
from cfmodel._families import get_family
from cfmodel._formula import limits
from cfmodel._tables import dask_design, training
from cfmodel.errors import CfModelWarning, DataError, FormulaError

MAP = "y ~ s(area, bs='mrf', neighbours=edges)"
# 50 has no data, 60 is an island, and 70 and 80 are a component of their own.
LISTS = {10: [20, 30], 20: [30], 30: [50], 60: [], 70: [80]}
IDS = [10, 20, 30, 50, 60, 70, 80]
EDGES = [[0, 1], [0, 2], [1, 2], [2, 3], [5, 6]]
PAIRS = [(20, 10), (10, 20), (10, 30), (30, 20), (50, 30), (60, 60), (70, 80), (70, 80)]
TABLE = pd.DataFrame(PAIRS, columns=["a", "b"])
MATRIX = sparse.coo_array((np.ones(5), np.transpose(EDGES)), shape=(7, 7)).toarray()


@pytest.fixture
def areas():
    return pd.DataFrame({"y": np.arange(8.0), "area": [80, 10, 20, 10, 30, 60, 70, 20]})


def decoded(design, frame):
    term = design.terms[0]
    return [term.levels[int(code)] for code in design.evaluate(frame)[0].x[:, 0]]


@pytest.mark.parametrize(("group", "column"), [("g", "g"), ("n", "n"), ("C(x)", "x")])
def test_a_group_is_one_column_of_codes_in_any_row_order(build, frame, group, column):
    design = build(f'y ~ s({group}, bs="re")', frame)
    (term,) = design.terms
    assert (term.kind, term.columns, term.variable) == ("groups", (0,), group)
    assert term.labels == tuple(f"{group}[{level}]" for level in sorted(set(frame[column])))
    assert decoded(design, frame) == frame[column].tolist()
    assert build(f'y ~ s({group}, bs="re")', frame[::-1]).terms == design.terms


def test_an_unseen_level_has_one_negative_code_in_every_block(build, frame):
    design = build("y ~ s(n, bs='re') + s(m, bs='re')", frame.assign(m=frame.n))
    x = design.evaluate(pd.DataFrame({"y": 0, "n": [9, 8, 9, 1], "m": 9}))[0].x
    alone = design.evaluate(pd.DataFrame({"y": 0, "n": [8.0], "m": 9}))[0].x
    assert x[0, 0] == x[2, 0] != x[1, 0] == alone[0, 0] < 0 == x[3, 0]
    assert 0 > x[0, 1] != x[0, 0]


def test_crossed_factors_have_the_pairs_that_occur(build, frame):
    frame = frame[(frame.g != "a") | (frame.h != "u")]
    design = build("y ~ s(g, h, bs='re')", frame)
    assert design.terms[0].labels[:2] == ("g[b]:h[u]", "g[c]:h[u]")
    assert decoded(design, frame) == list(zip(frame.g, frame.h, strict=True))
    new = pd.DataFrame({"y": 0, "g": list("aadb"), "h": list("uuuw")})
    codes = design.evaluate(new)[0].x[:, 0]
    assert codes[0] == codes[1]
    assert len(set(codes[codes < 0])) == 3


@pytest.mark.parametrize(("inputs", "slope"), [("g, x", "x"), ("x, g", "x"), ("g, by=n", "n")])
def test_a_slope_has_a_column_beside_the_codes(build, frame, inputs, slope):
    design = build(f"y ~ s({inputs}, bs='re')", frame)
    assert (design.terms[0].variable, design.terms[0].labels[0]) == (f"g:{slope}", f"g[a]:{slope}")
    assert decoded(design, frame) == frame.g.tolist()
    assert_array_equal(design.evaluate(frame)[0].x[:, 1], frame[slope])


def test_whole_numbers_give_pairs_and_a_warning_with_both_spellings(build, frame):
    with pytest.warns(CfModelWarning, match=r"s\(g, C\(n\), bs='re'\).*s\(g, by=n, bs='re'\)"):
        design = build("y ~ s(g, n, bs='re')", frame)
    assert design.terms[0].levels == build("y ~ s(g, C(n), bs='re')", frame).terms[0].levels
    with pytest.warns(CfModelWarning, match=r"s\(C\(m\), C\(n\), bs='re'\).*s\(m, by=n, "):
        build("y ~ s(m, n, bs='re')", frame.assign(m=frame.n % 2))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(g, x, z, bs='re')", "both x and z"),
        ("s(g, by=h, bs='re')", "one number"),
        ("s(g, bs='mrf')", "neighbours=edges"),
        ("s(g, neighbours=edges)", "bs='mrf'"),
        ("s(g, bs='mrf', neighbours=edges)", "from the context"),
    ],
)
def test_malformed_terms_are_refused(build, frame, term, message):
    with pytest.raises(FormulaError, match=message):
        build(f"y ~ {term}", frame)


@pytest.mark.parametrize("inputs", ["C(x)", "g, h"])
def test_levels_have_a_limit(build, frame, inputs, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 5)
    with pytest.raises(FormulaError, match="the limit is 5"):
        build(f"y ~ s({inputs}, bs='re')", frame)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LISTS,
        lambda: pd.Series(LISTS),
        lambda: SimpleNamespace(neighbors=LISTS),
        lambda: PAIRS,
        lambda: np.array(PAIRS),
        lambda: TABLE,
        lambda: TABLE.assign(b=TABLE.b.where(TABLE.b != 60)),
        lambda: TABLE.to_dict("list"),
        lambda: pytest.importorskip("polars").DataFrame(TABLE.to_dict("list")),
        lambda: pytest.importorskip("pyarrow").table(TABLE.to_dict("list")),
        lambda: pd.DataFrame(MATRIX, columns=IDS),
        lambda: pd.DataFrame(MATRIX, IDS, map(str, IDS)).iloc[::-1, ::-1],
    ],
)
def test_every_form_of_neighbours_gives_the_same_map(build, areas, make):
    design = build(MAP, areas, {"edges": make()})
    assert (design.terms[0].name, design.terms[0].levels) == ("s(area, bs='mrf')", tuple(IDS))
    assert_array_equal(design.terms[0].edges, EDGES)
    assert decoded(design, areas) == areas.area.tolist()


@pytest.mark.parametrize(
    "matrix", [MATRIX, pd.DataFrame(MATRIX), sparse.csr_array(MATRIX + MATRIX.T)]
)
def test_a_matrix_without_labels_follows_the_levels_of_all_rows(build, matrix):
    frame = pd.DataFrame({"y": [1, 2, 3, np.nan, 5, 6, 7], "area": IDS})
    assert_array_equal(build(MAP, frame, {"edges": matrix}).terms[0].edges, EDGES)
    with pytest.warns(CfModelWarning, match="not the order of the data's rows"):
        assert_array_equal(build(MAP, frame[::-1], {"edges": matrix}).terms[0].edges, EDGES)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (TABLE.map("{:03}".format), "'010' where area has 10"),
        ({str(area): others for area, others in LISTS.items()}, "'10' where area has 10"),
        (EDGES, "row numbers"),
        (TABLE[TABLE.a != 60], "an area that edges lacks: 60. An island"),
        (MATRIX, "7 by 7 matrix, but the data have 6 areas"),
        (MATRIX[:, :6], "7 rows and 6 columns"),
        (pd.DataFrame(MATRIX + np.nan, IDS, IDS), "missing values"),
        (pd.DataFrame(np.subtract.outer(IDS, IDS), IDS, IDS), "distances"),
        (pd.DataFrame(MATRIX, IDS, IDS[::-1]), "in one order"),
        (TABLE.assign(weight=1), "3 columns"),
        ([[1, 2], [0], [0]], "not a list of pairs"),
        ({area: [] for area in IDS}, "No two areas"),
        ("map.gal", "of type str"),
    ],
)
def test_bad_neighbours_are_refused(build, areas, edges, message):
    with pytest.raises(DataError, match=message):
        build(MAP, areas, {"edges": edges})


def test_a_saved_fit_keeps_its_map(areas, tmp_path):
    context = {"edges": SimpleNamespace(neighbors=LISTS)}
    cf.fit(f"{MAP} | 1", areas, context=context, method="mle").save(tmp_path / "fit")
    model = cf.load(tmp_path / "fit").model
    for design in (model._table.design, model._reopened(areas[:5], {})._table.design):
        assert_array_equal(design.terms[0].edges, EDGES)
        assert decoded(design, areas.assign(area=50)) == [50] * 8
        with pytest.raises(DataError, match="level 90"):
            design.evaluate(areas.assign(area=90))


def test_a_dask_table_has_the_levels_of_all_its_rows(monkeypatch):
    dask = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("cfmodel._tuning.tables.DESIGN_ROWS", 50)
    monkeypatch.setattr(dask_design, "FEW_VALUES", 5)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": 0.0, "a": rng.integers(0, 300, 900), "b": rng.choice([*"uvw"], 900)})
    formula = "y ~ s(a, bs='re') + s(b, C(a), bs='re') + s(a, bs='mrf', neighbours=line) | 1"
    context = {"line": [(area, area + 1) for area in range(300)]}
    lazy, whole = (
        cf.CfModel(formula, table, context=context)._table.design
        for table in (dask.from_pandas(data, npartitions=4), data)
    )
    assert lazy.terms == whole.terms
    assert_array_equal(lazy.evaluate(data)[0].x, whole.evaluate(data)[0].x)


def test_training_takes_codes_as_labels_and_can_give_every_row(monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.tables.PILOT_ROWS", 50)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=600), "g": np.arange(600) % 10})
    table = cf.CfModel("y ~ s(g, bs='re') + g | 1", data)._table
    prepared = training.prepare_training(table, get_family("gaussian"), table.design.terms, 0)
    assert prepared.usable.tolist() == [term.kind == "numeric" for term in table.design.terms]
    assert not list(prepared.warn)
    assert len(prepared.pilot) == 200
    assert_array_equal(prepared.all_rows().y, data.y)
