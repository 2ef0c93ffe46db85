import html
import re
from unittest.mock import Mock

import numpy as np
import pytest
import simulated
from statsmodels.iolib.summary import Summary

import cfmodel as cf
from cfmodel._report.summary import tally_sums


def cells(text, label):
    """What follows `label` on each line that starts with it."""
    return [line[len(label) :].split() for line in text.splitlines() if line.startswith(label)]


@pytest.mark.parametrize(("family", "method"), simulated.FAMILIES_AND_METHODS)
def test_every_fit_has_a_summary_in_three_forms(family, method):
    data = simulated.units(family)
    data.loc[:2, "x"] = np.nan
    results = cf.fit("y ~ s(x) + unrelated | noise", data, family=family, method=method)
    summary = results.summary()
    text = str(summary)
    assert isinstance(summary, Summary)
    assert cells(text, "No. observations:") == [["397"]]
    assert cells(text, "Dropped (missing):") == [["3"]]
    assert float(cells(text, "Risk / raw risk:")[0][0]) == pytest.approx(results.risk, abs=1e-3)
    assert not re.search(r"\b(nan|inf)\b", text)
    assert max(map(len, text.splitlines())) <= 80
    for form in (summary.as_html(), summary._repr_html_(), summary.as_latex()):
        assert f"{results.risk:.3f}" in form
        assert method in form


def test_the_summary_says_which_covariates_matter_and_how_hard_the_fit_shrinks():
    data = simulated.units(n=1000)
    results = cf.fit("y ~ s(x) + unrelated | noise", data)
    text, error = results.summary(alpha=0.1).as_text(), np.sqrt(data.noise)
    assert cells(text, "s(x)")[0][::2] == ["location", "<2e-16"]
    term, *_, coefficient = cells(text, "unrelated")
    assert float(term[-1]) > 0.001
    expected = [results.params, results.bse, *results.conf_int(0.1).T.to_numpy()]
    place = results.params.index.get_loc("unrelated")
    shown = [float(coefficient[i]) for i in (0, 1, 3, 4)]
    assert shown == pytest.approx([np.asarray(column)[place] for column in expected], rel=1e-3)
    move, sd = results.resid.abs() / error, results.get_prediction().se_mean / error
    assert float(cells(text, "Mean shift from raw:")[0][0]) == pytest.approx(move.mean(), abs=0.006)
    assert float(cells(text, "Mean posterior sd:")[0][0]) == pytest.approx(sd.mean(), abs=0.006)


def test_floored_variances_are_counted():
    data = simulated.units()
    results = cf.fit("y ~ x | noise", data, method="paper", epsilon=0.5)
    floored = np.isclose(results.get_prediction().se_mean ** 2, 0.5 * data.noise, rtol=1e-9).sum()
    assert 0 < floored < len(data)
    assert cells(str(results.summary()), "Variances raised to a minimum:") == [[str(floored)]]


def test_a_warning_from_the_fit_is_repeated():
    with pytest.warns(cf.CfModelWarning, match="twin"):
        results = cf.fit("y ~ x + twin | noise", simulated.units().eval("twin = 2 * x"))
    assert re.search(r"Warning: .*twin", str(results.summary()), re.DOTALL)


def test_markup_in_names_stays_text():
    name, level = "<b>a&b_c 5% #1 ~$^", r"<script>\input{x}"
    data = simulated.units().rename(columns={"x": name})
    data["group"] = np.where(data.unrelated > 0, level, "!plain")
    summary = cf.fit(f"y ~ `{name}` + group | noise", data).summary()
    assert name in str(summary)
    assert level in str(summary)
    for page in (summary.as_html(), summary._repr_html_()):
        assert set(re.findall(r"<(\w+)", page)) <= {"table", "caption", "tr", "th", "td", "p"}
        assert name in html.unescape(page)
    for source in (summary.as_latex(), summary._repr_latex_()):
        assert r"\textless{}b\textgreater{}a\&b\_c 5\% \#1" in source
        assert r"\textbackslash{}input\{x\}" in source
        assert not re.search(r"(?<!\\)[%#_~^]|\\input", source)


@pytest.mark.parametrize(
    ("terms", "method", "noted"),
    [("s(x)", "anchored", True), ("x", "anchored", False), ("s(x)", "linear", False)],
)
def test_an_intercept_whose_slope_is_hidden_has_a_note(terms, method, noted):
    results = cf.fit(f"y ~ {terms} | noise", simulated.units("gaussian"), method=method)
    assert ("The Intercept is not a typical value" in str(results.summary())) == noted


@pytest.mark.parametrize(("null", "part"), [(None, "spike"), (0, "null")])
def test_the_terms_act_on_a_null_only_where_there_is_one(null, part):
    results = cf.fit("y ~ s(expr) | sigma2", cf.datasets.load_airway().head(500), null=null)
    parts = set(re.findall(r"^s\(expr\) +(\w+)", str(results.summary()), flags=re.MULTILINE))
    assert parts & {"spike", "null"} == {part}


@pytest.mark.parametrize(
    ("family", "shift", "null", "passes"),
    [
        ("gaussian", 0, None, 0),
        ("gaussian", 0, 0.5, 0),
        ("gaussian", 0, "unrelated", 0),
        ("gaussian", 50, None, 1),  # the reference is then the average
        ("poisson", 0, 1, 0),
        ("poisson", 0, None, 1),
    ],
)
def test_the_frames_pass_serves_the_summary(monkeypatch, family, shift, null, passes):
    data = simulated.units(family).eval(f"y = y + {shift}")
    data.loc[:2, "x"] = np.nan
    alone, after = (cf.fit("y ~ x | noise", data, family=family, null=null) for _ in range(2))
    expected, elsewhere = str(alone.summary()), str(alone.summary(reference=2))
    assert after.summary_frame().equals(alone.get_prediction().summary_frame())
    counted = Mock(wraps=tally_sums)
    monkeypatch.setattr("cfmodel._results.results.tally_sums", counted)
    assert (str(after.summary()), counted.call_count) == (expected, passes)
    assert str(after.summary(reference=2)) == elsewhere
