"""The Python side of the R package. r_bridge/tests drives it from R itself."""

import re
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cfmodel as cf
from cfmodel._reticulate import PROTOCOL, answer
from cfmodel._reticulate.wire import doubles, encode
from cfmodel._reticulate.wording import Wording

R_PACKAGE = Path(__file__).parents[2] / "r_bridge"
R_NA = struct.pack("<Q", 0x7FF00000000007A2)


def variable(number, label, **changes):
    plain = {"name": f"cfvar{number}_", "label": label, "role": "term", "width": 1}
    return {**plain, "logical": False, "contrasts": [], **changes}


def column(values, levels=None, text=False):
    return {
        "values": encode(np.asarray(values))["doubles"],
        "levels": levels,
        "text": text,
        "ordered": False,
    }


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=80), rng.integers(3, size=80)
    return pd.DataFrame({"y": rng.normal(x + g), "x": x, "g": g, "v": rng.uniform(0.1, 0.3, 80)})


@pytest.fixture
def asked(data):
    columns = [
        column(data.y),
        column(np.column_stack([data.x, data.x**2])),
        column(data.g + 1, ["c", "a", "b"]),
        column(data.v),
    ]
    return {
        "formula": "`cfvar1_` ~ `cfvar2_` + `cfvar3_` | `cfvar4_`",
        "variables": [
            variable(1, "y"),
            variable(2, "powers(x)", width=2),
            variable(3, "g"),
            variable(4, "se^2", role="noise"),
        ],
        "table": {"size": len(data), "rows": None, "columns": columns},
        **{"family": "gaussian", "method": "linear", "missing": "drop", "seed": 0.0, "options": []},
    }


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@given(st.lists(st.floats()))
def test_numbers_cross_exactly(values):
    np.testing.assert_array_equal(doubles(encode(np.array(values))["doubles"]), values)


def test_arithmetic_on_rs_na_is_quiet():
    with np.errstate(all="raise"):
        assert np.isnan(doubles(R_NA) + 1).all()


def test_a_fit_is_pythons_fit_under_rs_names(asked, data):
    value = answer("fit", asked)["value"]
    expected = cf.fit("y ~ x + I(x**2) + C(g) | v", data, method="linear")
    np.testing.assert_allclose(doubles(value["fitted"]["doubles"]), expected.fittedvalues)
    assert value["labels"][:5] == ["(Intercept)", "powers(x)1", "powers(x)2", "ga", "gb"]


@pytest.mark.parametrize(
    "action",
    [
        *("fit", "compare", "predict", "posterior", "prob", "quantile", "sample", "mgf", "ranks"),
        *("score", "raw_estimates", "summary", "diagnostics"),
    ],
)
def test_only_plain_values_cross(asked, action):
    more = {
        "saved": answer("fit", asked)["value"]["saved"],
        "problems": [asked],
        "bounds": {"lower": column([0.0])["values"], "upper": None},
        "settings": {"term": "g", "part": None, "alpha": 0.1, "sources": []},
        **{"prior": False, "alpha": 0.1, "threshold": 1.0, "methods": ["linear", "mle"]},
        **{"levels": [0.1], "n": 2.0, "t": [1.0], "imaginary": True, "top": 3.0},
        **{"view": "term", "reference": None},
    }
    reply = answer(action, asked | more)
    assert reply["error"] is None
    plain = {str, int, float, bool, bytearray, type(None)}
    assert {type(leaf) for leaf in leaves(reply["value"])} <= plain
    assert not [leaf for leaf in leaves(reply) if isinstance(leaf, str) and "cfvar" in leaf]


def test_an_error_comes_back_as_data_with_rs_row_number(asked, data):
    asked["table"]["columns"][3] = column(data.v.mask(data.index == 0, -1))
    error = answer("fit", asked)["error"]
    assert error["kind"] == "DataError"
    assert error["message"].startswith("se^2 is negative in row 1.")


def test_a_warning_comes_back_every_time(asked, data):
    asked["table"]["columns"][1] = column(np.column_stack([data.x, 2 * data.x]))
    for _ in range(2):
        (warning,) = answer("fit", asked)["warnings"]
        assert "collinear with other covariates: powers(x)" in warning["message"]


def test_misread_numbers_get_rs_cure(asked, data):
    asked["table"]["columns"][2] = column(data.g + 1, ["1,5", "2,5", "n/a"], text=True)
    message = answer("fit", asked)["error"]["message"]
    assert "read.csv()" in message
    assert "factor(g)" in message
    assert "pd." not in message


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("Write np.nan, inf or True, and see params.", "Write NA, Inf or TRUE, and see coef()."),
        ("Try total(), prob() or sample().", "Try cf_total(), cf_prob() or cf_draws()."),
        ("The table's levels 'True' and 'to inf' are infinite.", None),
    ],
)
def test_code_is_respelt_whatever_the_words_around_it(python, r):
    assert Wording([]).message(python) == (r or python)


def test_stand_ins_are_replaced_once_and_whole():
    wording = Wording([variable(1, "cfvar11_"), variable(11, r"f('\1')", logical=True)])
    assert wording.term("cfvar1_:cfvar11_") == r"cfvar11_:f('\1')"
    assert wording.coefficient("cfvar1_[T.(0,1]]:cfvar11_") == r"cfvar11_(0,1]:f('\1')TRUE"


def test_r_asks_for_the_python_packages_requirements():
    project = (R_PACKAGE.parent / "pyproject.toml").read_text()
    setup = (R_PACKAGE / "R" / "setup.R").read_text()
    ours = re.search(r"^dependencies = \[(.*?)^\]", project, re.MULTILINE | re.DOTALL)[1]
    theirs = re.search(r"^python_requirements <- c\((.*?)^\)", setup, re.MULTILINE | re.DOTALL)[1]
    assert re.findall('"(.*?)"', theirs) == re.findall('"(.*?)"', ours)
    assert "python_version <- " + re.search("requires-python = (.*)", project)[1] in setup


def test_the_two_packages_are_one_release():
    assert f"protocol <- {PROTOCOL}L" in (R_PACKAGE / "R" / "setup.R").read_text()
    version = re.search(r"^Version: (.*)", (R_PACKAGE / "DESCRIPTION").read_text(), re.MULTILINE)
    assert version[1] == cf.__version__
