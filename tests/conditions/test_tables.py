"""Long tables: their order, their gaps, new data, saving, Dask and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conditions.studies import ACROSS, fit, fit_either, metrics, scattered, two_blocks
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfmodel as cf
from cfmodel._tables import blocks
from cfmodel.errors import DataError, FormulaError, OptionError

DATA = two_blocks(300)
NAMES = ["t0", "t1", "t2", "t3"]


@pytest.fixture(scope="module", params=[0, None])
def null(request):
    return request.param


@pytest.fixture(scope="module")
def results(null):
    return fit_either(DATA, null)


def test_order_names_and_blocks_do_not_matter(results, null, monkeypatch):
    expected = results.summary_frame()
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_frame_equal(fit_either(shuffled, null).summary_frame().sort_index(), expected)
    renamed = DATA.assign(
        tissue=DATA["tissue"].map(dict(zip(NAMES, "cadb", strict=True))),
        gene="g" + DATA["gene"].astype(str),
    )
    assert_frame_equal(fit_either(renamed, null).summary_frame(), expected, atol=1e-5)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 101)
    assert_frame_equal(results.get_prediction(shuffled).summary_frame().sort_index(), expected)


def test_the_order_of_conditions_that_share_a_control_moves_only_rounding():
    data = scattered(300, 4, correlation=0.5)
    renamed = data.assign(tissue=data["tissue"].map(dict(zip(NAMES, "cadb", strict=True))))
    assert_allclose(fit(renamed, null=0).fittedvalues, fit(data, null=0).fittedvalues, 0, 1e-11)


def test_units_of_measurement_do_not_matter(results, null):
    scaled = fit_either(DATA.assign(y=DATA["y"] * 1e-40, se=DATA["se"] * 1e-40), null)
    assert_allclose(scaled.fittedvalues * 1e40, results.fittedvalues, atol=1e-6)
    moved = fit_either(DATA.assign(y=DATA["y"] + 5), None if null is None else 5)
    assert_allclose(moved.fittedvalues - 5, results.fittedvalues, atol=1e-4)


def test_a_lacking_condition_is_predicted_from_the_others(results):
    new = pd.DataFrame({"gene": "new", "tissue": NAMES[:2], "x": 0.0, "y": [7, np.nan], "se": 1.0})
    assert np.isnan(results.predict(new)[1])
    asked = results.predict(new.assign(se=[1, np.inf]))
    assert asked[0] == pytest.approx(results.predict(new[:1])[0])
    assert 4 < asked[1] < 7


def test_gaps_and_exact_rows_in_the_fitted_table(null):
    data = DATA.copy()
    data.loc[0, ["y", "se"]] = np.nan, np.inf
    data.loc[5, "y"], data.loc[10, "se"], data.loc[15, "tissue"] = np.nan, 0, None
    frame = fit_either(data, null).summary_frame()
    assert frame.index[frame["mean"].isna()].tolist() == [5, 15]
    assert frame.loc[10, ["mean", "mean_se"]].tolist() == [data.loc[10, "y"], 0]
    with pytest.raises(DataError, match="y is missing"):
        fit_either(data, null, missing="raise")


def test_saving_and_pickling_keep_everything(results, tmp_path):
    results.save(tmp_path / "fit")
    for again in (cf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert_frame_equal(again.augment(DATA[:50]), results.augment(DATA[:50]))
        assert_frame_equal(again.patterns(), results.patterns())
        assert again.summary().as_text() == results.summary().as_text()


def test_the_summary_is_the_same_before_and_after_the_frame():
    first, second = fit(DATA, null=0), fit(DATA, null=0)
    assert_frame_equal(first.summary_frame(0.2), second.get_prediction().summary_frame(0.2))
    assert first.summary().as_text() == second.summary().as_text()


def test_moderated_variances_are_saved(tmp_path):
    data = DATA.assign(s2=DATA["se"] ** 2 * np.random.default_rng(0).chisquare(6, len(DATA)) / 6)
    results = fit(data, "y ~ 1 | s2 | 6", null=0)
    results.save(tmp_path / "fit")
    assert_frame_equal(cf.load(tmp_path / "fit").summary_frame(), results.summary_frame())


def test_a_dask_table_whose_units_straddle_partitions():
    dask = pytest.importorskip("dask")
    dd = pytest.importorskip("dask.dataframe")
    shuffled, results = DATA.sample(frac=1, random_state=0), fit(DATA, null=0)
    with dask.config.set(scheduler="synchronous"):
        lazy = fit(dd.from_pandas(shuffled, npartitions=3, sort=False), null=0)
        assert_frame_equal(
            lazy.summary_frame().compute(), results.summary_frame().loc[shuffled.index]
        )
        own, other = (each.get_prediction().contrast("t0", "t2") for each in (lazy, results))
        assert_frame_equal(own.conf_int().compute().sort_index(), other.conf_int())
        assert_frame_equal(lazy.sharing(), results.sharing(), check_index_type=False)


def test_plots_are_drawn(results):
    figure = pytest.importorskip("matplotlib.figure")
    image = results.plot_sharing(ax=figure.Figure().subplots()).images[0]
    assert_allclose(image.get_array(), results.sharing())
    ax = results.plot_patterns(ax=figure.Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == NAMES
    points = results.plot_shrinkage(ax=figure.Figure().subplots()).collections
    drawn = np.concatenate([each.get_offsets()[:, 1] for each in points])
    assert_allclose(np.sort(drawn), np.sort(results.fittedvalues))


def test_a_correlation_is_read_by_its_labels():
    given = pd.DataFrame(np.eye(4), NAMES, NAMES)
    given.loc["t0", "t3"] = given.loc["t3", "t0"] = 0.2
    found = fit(DATA, null=0, correlation=given.iloc[[2, 0, 3, 1], ::-1]).correlation
    assert_frame_equal(found, given, check_names=False)
    assert cf.fit("y ~ 1 | se**2", DATA, method="mle").correlation is None


@pytest.mark.parametrize("jitter", [0, 1e-5])
def test_a_duplicated_condition_adds_nothing(jitter):
    copy = DATA[DATA["tissue"] == "t0"].assign(tissue="copy")
    copy["y"] += np.random.default_rng(0).normal(0, jitter, len(copy))
    data = pd.concat([DATA, copy], ignore_index=True)
    results = fit(data, null=0)
    assert results.correlation.loc["t0", "copy"] > 0.99
    assert (results.fittedvalues - fit(DATA, null=0).fittedvalues).abs().mean() < 0.05
    with pytest.warns(cf.CfModelWarning, match="'copy' and 't0' agree more closely"):
        assert np.isfinite(fit(data).fittedvalues).all()


def test_a_condition_that_sums_others_is_warned_of():
    first, second = (DATA[DATA["tissue"] == name].reset_index() for name in ("t0", "t2"))
    both = first.assign(tissue="both", y=first["y"] + second["y"], se=1.4)
    with pytest.warns(cf.CfModelWarning, match="'both', 't0', 't2', one is a sum"):
        fit(pd.concat([DATA, both], ignore_index=True), null=0)


def test_noise_that_is_not_as_stated_is_warned_of():
    with pytest.warns(cf.CfModelWarning, match="Give correlation="):
        fit(metrics(600, correlation=0.7))
    with pytest.warns(cf.CfModelWarning, match="'t0', 't1', 't2', 't3' vary less"):
        fit(DATA, "y ~ 1 | 9 * se**2", null=0)


def test_an_absurd_estimate_spoils_no_other_unit(results, null):
    with pytest.warns(cf.CfModelWarning, match="far beyond"):
        found = fit_either(DATA.assign(y=DATA["y"].mask(DATA.index == 0, 1e12)), null).fittedvalues
    assert found[0] == pytest.approx(1e12, rel=1e-5)
    assert (found - results.fittedvalues)[4:].abs().mean() < 0.03


def labelled(matrix, names=NAMES):
    return {"correlation": pd.DataFrame(matrix, names, names)}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": pd.concat([DATA, DATA[5:6]])}, DataError, "gene 1 is more than once in .* 't1'"),
        ({"formula": "y ~ log(se) | se**2"}, DataError, r"log\(se\) varies within gene 0"),
        ({"formula": "y ~ tissue | se**2"}, DataError, "tissue itself needs no term"),
        ({"formula": "y ~ offset(x) | se**2"}, FormulaError, "Subtract it from the response"),
        ({"unit": "tissue", "across": "gene"}, DataError, "300 conditions, and the limit is 100"),
        ({"across": None}, OptionError, "go together"),
        ({"across": "tisue"}, FormulaError, "tissue"),
        ({"unit": None, "across": None, "correlation": 0}, OptionError, "needs unit= and across="),
        ({"family": "poisson"}, OptionError, "is for family='gaussian'"),
        ({"method": "linear"}, OptionError, "needs the default method"),
        ({"null": "x"}, OptionError, "Subtract x from the response"),
        ({"null": 0, "sides": "learn"}, OptionError, "Leave sides= out"),
        ({"J": 3}, OptionError, "no option 'J'"),
        ({"data": DATA.query("tissue != 't0' or gene < 2")}, DataError, "'t0' has 2 usable rows"),
        ({"data": DATA.assign(se=0.0)}, DataError, "'t0' has 0 usable rows"),
        ({"correlation": np.eye(4)}, OptionError, "labelled by tissue"),
        ({"correlation": -0.5}, OptionError, "above -0.33"),
        (labelled(np.eye(4), [*NAMES[:3], "liver"]), OptionError, "'t3' is missing"),
        (labelled(np.ones((4, 4))), OptionError, "not positive definite"),
        (labelled(2 * np.eye(4)), OptionError, "ones on its diagonal"),
        (labelled(np.tri(4)), OptionError, "not symmetric"),
    ],
)
def test_bad_input_names_its_cure(change, error, message):
    with pytest.raises(error, match=message):
        cf.fit(**{"formula": "y ~ x | se**2", "data": DATA, **ACROSS, **change})


def test_bad_questions_name_their_cure(results):
    posterior, plain = results.get_prediction(), cf.fit("y ~ 1 | se**2", DATA, method="mle")
    with pytest.raises(OptionError, match="tissue has no 'liver'"):
        posterior.contrast("t0", "liver")
    with pytest.raises(OptionError, match="two different conditions"):
        posterior.contrast("t0", "t0")
    with pytest.raises(DataError, match="'liver', which the fit has not seen"):
        results.predict(DATA[:1].assign(tissue="liver"))
    with pytest.raises(OptionError, match="unit= and across="):
        plain.patterns()
    with pytest.raises(OptionError, match="Give unit= with the data"):
        plain.model.fit(**ACROSS)
