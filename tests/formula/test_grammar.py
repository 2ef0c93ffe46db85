import formulaic
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cfmodel._base.units import Term
from cfmodel._formula import parse_formula
from cfmodel.errors import CfModelError, FormulaError


@pytest.mark.parametrize(
    "covariates",
    [
        *("1", "x + g", "x*g", "x:g", "g:h", "g*h", "g/x", "(x + g + h)**2", "x*z - z"),
        *("C(n)", "C(g, contr.sum)*h", "C(g, contr.treatment('b')):x + x", "C(g, Helmert)"),
        *("C(g, levels=['c', 'a', 'b'])", "poly(x, 3):g", "bs(x, df=5)", "cr(x, df=4)"),
        *("cc(x, df=4)", "cr(x, df=4, constraints='center')", "scale(log(x)) + center(z)"),
        *("standardize(x)", "poly(center(x), 2)", "x %in% g", "np.sqrt(x):h:g"),
    ],
)
def test_parametric_terms_match_formulaic_on_new_rows(build, frame, covariates):
    design = build(f"y ~ {covariates}", frame)
    new = frame.iloc[[5, 2, 9]]
    expected = formulaic.model_matrix(covariates, frame).model_spec.get_model_matrix(new)
    assert_allclose(design.evaluate(new)[0].x, expected.to_numpy(float)[:, 1:], atol=1e-12)
    assert [name for term in design.terms for name in term.labels] == list(expected.columns[1:])
    assert design.unsafe_expressions() == []


def test_terms_describe_their_columns(build, frame):
    design = build("y ~ s(log(x),z,k=20L) + factor(g) + x:h + s(n) | v", frame)
    assert design.terms == (
        Term("s(log(x), z, k=20)", "smooth", (0, 1), ("log(x)", "z"), 20),
        Term("C(g)", "factor", (2, 3), ("C(g)[T.b]", "C(g)[T.c]")),
        Term("s(n)", "smooth", (4,), ("n",)),
        Term("x:h", "numeric", (5, 6), ("x:h[u]", "x:h[v]")),
    )
    x = design.evaluate(frame)[0].x
    assert_allclose(x[:, [0, 1, 4]], np.column_stack([np.log(frame.x), frame.z, frame.n]))


def test_spaces_and_chains_of_methods_stay_within_a_term(build, frame):
    design = build("y ~ log (x) +\n `z`.abs().pow(2) + s (x, k = 5)", frame)
    assert [term.name for term in design.terms] == ["log(x)", "z.abs().pow(2)", "s(x, k=5)"]


def test_braces_are_short_for_i(build, frame):
    assert build("y ~ {x + z}", frame).terms == build("y ~ I(x + z)", frame).terms


def test_only_indicators_are_of_kind_factor(build, frame):
    assert build("y ~ g:h", frame).terms[0].kind == "factor"
    assert build("y ~ C(g, contr.sum)", frame).terms[0].kind == "numeric"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", lambda d: d.x * d.x),
        ("x^2 + v", lambda d: d.x * d.x + d.v),
        ("-x^2", lambda d: -d.x * d.x),
        ("0.25 / n", lambda d: 0.25 / d.n),
        ("n**-1", lambda d: 1 / d.n),
        ("(n + 10)^30", lambda d: [float((int(n) + 10) ** 30) for n in d.n]),
        ("x - 1", lambda d: d.x - 1),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("plogis(z)", lambda d: 1 / (1 + np.exp(-d.z))),
        ("qlogis(x / 4)", lambda d: np.log(d.x / (4 - d.x))),
        ("sin(asin(x / 4))", lambda d: d.x / 4),
        ("(x > 2) + (z > 0)", lambda d: (d.x > 2) * 1 + (d.z > 0) * 1),
        ("exp(x > 2)", lambda d: np.where(d.x > 2, np.e, 1)),
        ("I((x > 2) | (g == 'a'))", lambda d: (d.x > 2) | (d.g == "a")),
        ("ifelse(g == '|~^', 0, pmax(x, 2))", lambda d: d.x.clip(lower=2)),
        ("np.isin(g, c('a', 'b'))", lambda d: d.g != "c"),
        ("g.str.startswith('a')", lambda d: d.g == "a"),
        ("pi * Q('x')", lambda d: np.pi * d.x),
    ],
)
def test_arithmetic_means_the_same_in_every_part(units, frame, text, expected):
    expected = np.asarray(expected(frame), dtype=float)
    assert_allclose(units(f"{text} ~ 1", frame).y, expected)
    result = units(f"y ~ I({text}) + s({text}) | {text}", frame)
    assert_allclose(np.column_stack([result.noise, result.x]).T, [expected] * 3)


@pytest.mark.parametrize(
    "name",
    [
        *("gene.length", "lambda", "µ", "log", "s", "k", "np", "C", "pi", "x.1", ".fitted", "X.."),
        *("`a b`", "`a|b~c^2`", "`it's (odd`", "`2020`", "`in`", "`TRUE`", "`factor`", "v0"),
    ],
)
def test_odd_column_names(units, frame, name):
    renamed = frame.rename(columns={"x": name.strip("`")})
    result = units(f"y ~ {name} + s(np.log({name}), k=5) + log({name}) | {name}^2", renamed)
    assert_allclose(result.x.T, [frame.x, np.log(frame.x), np.log(frame.x)])
    assert_allclose(result.noise, frame.x**2)


def test_needed_columns_are_the_tables_own_labels():
    available = ["p", "se", 7, "gene.length", "y", "k"]
    formula = "y ~ s(log(gene.length + a), k=5) + `7` | se^2"
    assert parse_formula(formula, available, {"a": 1}).columns == ["y", "gene.length", 7, "se"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "needs one ~"),
        ("y ~ x | v | v | v", "at most two"),
        ("~ x", "no response"),
        ("y ~ | v", "put 1"),
        ("y ~ x |", "nothing after"),
        ("y ~ s(x", "missing"),
        ("y ~ `x", "never closed"),
        ("y ~ x +", "malformed"),
        ("y ~ x z", "malformed"),
        ("y ~ x | v v", "not a valid expression"),
        ("y ~ .", "Name each covariate"),
        ("y ~ x + (1 | g)", r"C\(g\)"),
        ("y ~ x**2", r"I\(x\*\*2\)"),
        ("y ~ z + log(x)^3", r"I\(log\(x\)\*\*3\)"),
        ("y ~ (x)^2", r"I\(x\*\*2\)"),
        ("y ~ x*x", r"I\(x\*\*2\)"),
        ("y ~ x/1000", r"inside I\(\)"),
        ("y ~ x %% 2", r"inside I\(\)"),
        ("y ~ x + {} z", "no meaning"),
        ("y ~ x/1", r"inside I\(\)"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x - z", "never added"),
        ("y ~ s(x):g", "interaction"),
        ("y ~ s(x)*z", "interaction"),
        ("y ~ log(s(x))", "term of its own"),
        ("y ~ x | s(v)", "term of its own"),
        ("y ~ s(g)", "g is a factor"),
        ("y ~ s(factor(n))", "smooths a factor"),
        ("y ~ s()", "must list covariates"),
        ("y ~ s(x, 10)", "k=20"),
        ("y ~ s(x, x)", "repeats a covariate"),
        ("y ~ s(x, fx=TRUE)", "only options"),
        ("y ~ s(x, by='g')", "unquoted"),
        ("y ~ s(x, by=y)", "repeats the response"),
        ("y ~ s(x, by=poly(z, 2))", "several columns"),
        ("y ~ s(x, bs='cc')", r"cc\(x, df=6\)"),
        ("y ~ s(x, g, bs='fs')", "by=g"),
        ("y ~ s(g, bs=re)", "in quotes"),
        ("y ~ s(g, bs='re', k=5)", "leave k out"),
        ("y ~ s(x, bs='re')", "x holds fractions"),
        ("y ~ s(x) + s(x, bs='cr')", "twice"),
        ("y ~ s(x, k=5, k=6)", "more than once"),
        ("y ~ s(poly(x, 2))", "several columns"),
        ("y ~ s(x, k=n)", "must be a constant"),
        *((f"y ~ s(x, k={k})", "from 3 to 500") for k in (2, 501, 4.5, "'a'", True)),
        ("y ~ x - x.mean()", r"center\(x\)"),
        ("y ~ I(x - np.mean(x))", r"center\(x\)"),
        ("y ~ I(x / x.abs().pow(2).sem())", r"center\(x\)"),
        ("y ~ C(g.duplicated())", "other rows"),
        ("y ~ I(x[::-1])", "other rows"),
        ("y ~ lag(x)", "other rows"),
        ("y ~ x + y", "repeats the response"),
        ("log(x) ~ s(x)", "repeats the response"),
        ("y - z ~ I(y - z)", "repeats the response"),
        ("y ~ 0 + x", "center=0"),
        ("y ~ x:g - 1", "center=0"),
        ("y ~ 0", "center=0"),
        ("1 ~ x", "reads no column"),
        ("y ~ I(2)", "reads no column"),
        ("y ~ I(x > 0 & z > 0)", "parentheses"),
        ("y ~ I(x > 0 & np.isin(g, c('a')))", "parentheses"),
        ("y ~ I(g %in% c('a'))", "np.isin"),
        ("y ~ I(n == '1')", "Remove the quotes"),
        ("y ~ C(g, ref='a')", "does not take"),
        ("y ~ C(g, contr.treatment('q'))", "cannot be evaluated"),
        ("y ~ np.log(x, z)", "takes 1 argument"),
        ("y ~ sqr(x)", r"Did you mean sqrt\(\)"),
        ("y ~ X", "Did you mean x"),
        ("y ~ x | `vv`", "Did you mean v"),
        ("y ~ nothing.like.it", "Their columns are y, v"),
    ],
)
def test_faulty_formulas_are_refused_with_a_cure(build, frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        build(formula, frame)


@pytest.mark.parametrize(
    "covariates",
    [
        "C(id)",
        "C(id % 50):C(id // 50)",
        "C(id % 1500) + C(id // 2)",
        "poly(x, 10**9)",
        "bs(x, df=1000000000)",
        "*".join(f"I(x + {i})" for i in range(40)),
        "(" + "+".join(f"I(x + {i})" for i in range(40)) + ")^9",
    ],
)
def test_huge_designs_are_refused(build, make_frame, covariates):
    with pytest.raises(FormulaError, match="2,000 parametric columns"):
        build(f"y ~ {covariates}", make_frame(2500).assign(id=np.arange(2500)))


def test_the_largest_design_is_accepted(build, make_frame):
    design = build("y ~ C(id)", make_frame(2001).assign(id=np.arange(2001)))
    assert len(design.terms[0].columns) == 2000


def test_the_centres_of_all_smooths_are_limited(build, frame):
    four = " + ".join(f"s(x**{power}, k=500)" for power in range(1, 5))
    assert sum(term.k for term in build(f"y ~ {four}", frame).terms) == 2000
    with pytest.raises(FormulaError, match="2,003 centres in all"):
        build(f"y ~ {four} + s(z, k=3)", frame)


def test_a_factor_may_stand_for_the_intercept(build, frame):
    assert build("y ~ 0 + g + x", frame).terms == build("y ~ g + x", frame).terms


def test_the_noise_part_is_required_or_has_a_default(build, units, frame):
    assert_array_equal(units("y ~ x", frame, noise_default=2.5).noise, np.full(40, 2.5))
    with pytest.raises(FormulaError, match="lacks the sampling variance"):
        build("y ~ x", frame, noise_default=None)


PIECES = [*"xzgn012+-*/:^(),.`'|~={}[] ", "s(", "C(", "I(", "log(", "poly(", "k=", "%in%", "**"]


@pytest.mark.filterwarnings("ignore::cfmodel.CfModelWarning")  # as for C(x - x), with one level
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7))
@example(pieces=["x,0"])
@example(pieces=["x-x"])
def test_any_text_gives_finite_arrays_or_one_of_our_errors(units, make_frame, pieces):
    text = "".join(pieces)
    for formula in (f"y ~ {text}", f"y ~ s({text})", f"y ~ C({text})", f"y ~ x | {text}"):
        try:
            result = units(formula, make_frame())
        except CfModelError:
            continue
        assert np.isfinite(result.x).all()
        assert result.noise.shape == (40,)
