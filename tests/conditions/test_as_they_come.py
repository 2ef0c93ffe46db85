"""Tables with placeholders, slips in their labels, rare conditions and noise that is shared."""

import warnings

import numpy as np
import pytest
from conditions.studies import fit, long_table, metrics, two_blocks
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfmodel as cf
from cfmodel._tuning import conditions as tuning

DATA = two_blocks(300, correlation=0.5)
GAP = np.random.default_rng(1).random(len(DATA)) < np.where(DATA["tissue"] == "t0", 0.6, 0.25)


def warned(data, *args, **options):
    """The fit, and its warnings' texts by their codes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(data, *args, **options)
    return results, {each.message.code: str(each.message) for each in caught}


def with_gaps(y, se, data=DATA):
    return data.assign(y=data["y"].mask(GAP, y), se=data["se"].mask(GAP, se))


@pytest.fixture(scope="module")
def gappy():
    return fit(with_gaps(np.nan, np.inf), null=0)


@pytest.mark.parametrize(
    ("y", "se", "codes"),
    [
        (0, 10, []),
        (0, 1e6, []),
        (DATA["y"], 1e3, []),
        (0, 0, ["zeros_as_gaps"]),
        (0, 1, ["zeros_as_gaps"]),
    ],
)
def test_a_placeholder_is_a_gap(gappy, y, se, codes):
    results, found = warned(with_gaps(y, se), null=0)
    assert list(found) == codes
    assert_frame_equal(results.summary_frame(), gappy.summary_frame())
    assert_frame_equal(results.correlation, gappy.correlation)
    own, expected = results.get_prediction(), gappy.get_prediction()
    assert_allclose(own.contrast("t0", "t2").se_mean, expected.contrast("t0", "t2").se_mean)
    assert_allclose(own.total("tissue").se_mean, expected.total("tissue").se_mean)
    assert f"With no information: {GAP.sum()}" in " ".join(results.summary().as_text().split())


def test_placeholders_in_new_data_are_gaps_too(tmp_path):
    fit(DATA, null=0).save(tmp_path / "fit")
    results = cf.load(tmp_path / "fit")
    assert_allclose(results.predict(with_gaps(0, 100)), results.predict(with_gaps(0, np.inf)))


def test_gaps_do_not_enter_the_variances_or_the_centres():
    data = metrics(400)
    data["se"] *= np.sqrt(np.random.default_rng(0).chisquare(6, len(data)) / 6)
    huge, infinite = (
        fit(with_gaps(0, se, data), "y ~ x | se**2 | 6", correlation=0) for se in (1e3, np.inf)
    )
    assert_frame_equal(huge.summary_frame(), infinite.summary_frame())


@pytest.mark.parametrize("digits", [0, 1])
def test_rounded_zeros_are_estimates(digits):
    results = fit(DATA.assign(y=DATA["y"].round(digits)), null=0)
    assert "With no information" not in results.summary().as_text()


def test_noise_that_may_be_shared_is_warned_of():
    rng = np.random.default_rng(0)
    shared = long_table(rng.normal(0, 1, (60, 1)) * np.ones(4), 1.0, rng, correlation=0.5)
    assert "correlated_noise" in warned(shared, "y ~ 1 | se**2")[1]
    fit(shared, "y ~ 1 | se**2", correlation=0.5)
    fit(long_table(rng.normal(0, 1, (300, 4)), 1.0, rng), "y ~ 1 | se**2")  # unrelated metrics
    fit(
        long_table(rng.normal(size=(300, 1)) + rng.normal(size=(300, 3)), 0.05, rng),
        "y ~ 1 | se**2",
    )


@pytest.mark.parametrize("leak", [0, 0.12])
def test_calls_that_rest_on_other_conditions_are_warned_of(leak):
    rng = np.random.default_rng(0)
    data = long_table(np.outer(rng.normal(0, 5, 1000), [leak, 1, 0.7]), 1.0, rng, correlation=0.5)
    found = warned(data, "y ~ 1 | se**2", null=0, correlation=0.5)[1]
    assert list(found) == ["borrowed_calls"] * (leak > 0)
    assert leak == 0 or "in tissue 't0' rest on" in found["borrowed_calls"]


def renamed(rename, rows=DATA["tissue"] == "t1"):
    labels = "g" + DATA["gene"].astype(str)
    return DATA.assign(gene=labels.mask(rows, rename(labels)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (renamed(lambda g: g + " "), "differ only in spaces"),
        (renamed(lambda g: g.str.upper(), DATA.index % 40 == 1), "differ only in case"),
        (renamed(lambda g: g + ".1"), "No gene in tissue 't1' is in any other"),
        (DATA.assign(tissue=DATA["tissue"].replace("t1", "T0")), "two conditions"),
    ],
)
def test_labels_that_are_nearly_the_same_are_warned_of(data, message):
    with pytest.warns(cf.CfModelWarning, match=message):
        fit(data, null=0)


def test_labels_that_meet_in_a_condition_are_meant_to_differ():
    labels = np.where(DATA["gene"] % 2, "a", "A") + (DATA["gene"] // 2).astype(str).to_numpy(object)
    assert fit(DATA.assign(gene=labels)[~GAP], null=0).nobs == (~GAP).sum()


@pytest.mark.parametrize("null", [0, None])
def test_a_rare_condition_survives_the_sampling(null, monkeypatch):
    data = two_blocks(3000, 3)
    data = data[(data["tissue"] != "t2") | (data["gene"] < 10)]
    monkeypatch.setattr(tuning, "MOST_UNITS", 300)
    monkeypatch.setattr(tuning, "CONDITION_UNITS", 20)
    results = fit(data, "y ~ 1 | se**2", null=null, correlation=0)
    assert np.isfinite(results.fittedvalues).all()
    assert 300 < int(results._fit.report.details["Learnt from"].split()[0]) <= 310


def test_each_conditions_rows_get_the_checks_of_a_plain_fit():
    data = metrics()
    data[["y", "se"]] *= np.where(data[["tissue"]] == "t2", 1e4, 1)  # it would hide the code
    coded = data.assign(y=data["y"].mask(data.index % 30 == 0, -999))
    assert "In tissue 't0': 20 rows have -999" in warned(coded, correlation=0)[1]["missing_code"]
    ratios = DATA.assign(y=np.exp(DATA["y"] / 10), se=DATA["se"] / 10)
    assert "The like holds in tissue 't1'" in warned(ratios, null=0)[1]["null_out_of_reach"]
    far = data.assign(x=data["x"].mask(data["gene"] == 0, 1e6))
    assert "1 unit has a covariate" in warned(far, correlation=0)[1]["outlying_rows"]


def faulty(code):
    """A formula, and a table whose condition t0 has this fault."""
    rng, data = np.random.default_rng(0), metrics(400)
    data = data.assign(g=data["gene"] // 10, df=6.0, v=data["se"] ** 2)
    formula, own, count = "y ~ x | v", data["tissue"] == "t0", 400
    if code in ("zero_variance", "already_moderated"):
        formula = "y ~ x | v | df"
        data["v"] *= rng.chisquare(6, len(data)) / 6
    rows, few = data[own].copy(), np.arange(count) < 4
    rate = rng.binomial(20, rng.beta(3, 9, count)) / 20
    changes = {
        "outlying_rows": {"y": rows["y"].mask(rows["gene"] == 0, 1e7)},
        "missing_code": {"v": rows["v"].mask(few, 99)},
        "false_zeros": {"y": np.where(few, 1, rate / 2), "v": np.where(few, 0, 0.01)},
        "wrong_scale": {"y": rate.clip(0.05), "v": rate.clip(0.05) * (1 - rate.clip(0.05)) / 20},
        "selected": {"y": (rows["y"] - 2).where((rows["y"] - 2).abs() > 1.96 * rows["se"])},
        "shared_noise": {"y": rng.normal(0, 3, 40).repeat(10) + rng.normal(0, 0.5, count)},
        "zero_variance": {"v": rows["v"].mask(few, 0)},
        "already_moderated": {"v": 1.0},
        "collinear": {},
    }
    data.loc[own] = rows.assign(**changes[code])
    formulas = {"shared_noise": "y ~ s(g, bs='re') | v", "collinear": "y ~ x + I(2 * x) | v"}
    return formulas.get(code, formula), data


@pytest.mark.parametrize(
    "code",
    [
        "outlying_rows",
        "missing_code",
        "false_zeros",
        "wrong_scale",
        "selected",
        "shared_noise",
        "zero_variance",
        "already_moderated",
        "collinear",
    ],
)
def test_a_fault_that_a_plain_fit_finds_is_found_in_one_condition(code):
    formula, data = faulty(code)
    with pytest.warns(cf.CfModelWarning) as caught:
        cf.fit(formula, data[data["tissue"] == "t0"])
    assert code in [each.message.code for each in caught]
    text = warned(data, formula, correlation=0)[1][code]
    assert code == "collinear" or (text.startswith("In tissue 't0'") and "The like" not in text)


def test_a_dask_table_has_the_same_gaps(gappy):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        results = fit(dd.from_pandas(with_gaps(0, 1e3), npartitions=2), null=0)
        assert_allclose(results.fittedvalues.compute(), gappy.fittedvalues)
