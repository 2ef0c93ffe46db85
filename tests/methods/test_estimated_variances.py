"""A formula's df part, from the table to the results."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from live_r import run_r
from scipy import stats

import cfmodel as cf


def genes(size=600, df=4.0, seed=0):
    rng = np.random.default_rng(seed)
    x, theta = rng.normal(size=size), rng.normal(0, 2, size) * (rng.random(size) < 0.2)
    variance = np.exp(0.7 * x) * 6 / rng.chisquare(6, size)
    estimated = variance * rng.chisquare(df, size) / df
    y = rng.normal(theta, np.sqrt(variance))
    return pd.DataFrame({"y": y, "x": x, "s2": estimated, "df": df, "v": variance, "theta": theta})


def moderated(results):
    return results._fit.prepared(results.model._table.sample(lambda u: u.y == u.y, 10**6, 0))


@pytest.fixture(scope="module")
def fitted():
    data = genes()
    return data, cf.fit("y ~ x | s2 | df", data)


@pytest.mark.r("limma")
def test_moderation_agrees_with_limma_under_its_own_prior():
    data = genes(3000)
    ours = moderated(cf.fit("y ~ x | s2 | 4", data, center=0))
    code = "s <- limma::squeezeVar(d$s2, 4, d$x); data.frame(v = s$var.post, df = 4 + s$df.prior)"
    theirs = run_r(code, d=data)
    assert np.median(np.abs(np.log(ours.noise / theirs.v))) < 0.05
    assert np.median(ours.df) == pytest.approx(theirs.df[0], rel=0.2)
    error, peer = (np.mean(np.log(v / data.v) ** 2) for v in (ours.noise, theirs.v))
    assert error < 1.05 * peer


def test_lists_and_intervals_hold_where_the_normal_fails():
    data = genes(2000, df=2.0)
    student, normal = (cf.fit(f, data, center=0) for f in ("y ~ x | s2 | df", "y ~ x | s2"))

    def false_calls(results):
        frame = results.summary_frame()
        return ((frame.svalue < 0.05) & (frame["mean"] * data.theta <= 0)).sum()

    assert false_calls(student) < 15
    assert false_calls(normal) > 50
    error = np.mean((student.fittedvalues - data.theta) ** 2 / data.v)
    assert student.risk == pytest.approx(error, abs=0.1)


def test_the_variance_of_a_mean_is_moderated_along_its_sample_size():
    rng = np.random.default_rng(1)
    n = rng.choice([3, 5, 10, 40, 200], 600)
    data = {
        "mean": rng.normal(0, np.sqrt(1 + 4 / n)),
        "s2": 4 * rng.chisquare(n - 1) / (n - 1),
        "n": n,
    }
    ours = moderated(cf.fit("mean ~ 1 | s2 / n | n - 1", data))
    assert np.quantile(np.abs(np.log(ours.noise * n / 4)), 0.9) < 0.25


@pytest.mark.parametrize("method", ["anchored", "mle"])
def test_infinite_df_is_the_normal(method):
    data = genes(200).assign(df=np.inf)
    with_df, plain = (cf.fit(f, data, method=method) for f in ("y ~ x | v | df", "y ~ x | v"))
    pd.testing.assert_frame_equal(with_df.summary_frame(), plain.summary_frame(), rtol=1e-6)


def test_mle_gives_the_classical_t_interval():
    data = genes(20).assign(df=np.arange(1, 21))
    bounds = cf.fit("y ~ 1 | s2 | df", data, method="mle").get_prediction().conf_int()
    np.testing.assert_allclose(bounds.T, stats.t.interval(0.95, data.df, data.y, np.sqrt(data.s2)))


def test_moderated_variances_are_taken_as_they_are_or_draw_a_warning():
    data = genes(1500)
    data = data.assign(s2=(6 * np.exp(0.7 * data.x) + 4 * data.s2) / 10, df=10.0)
    taken = moderated(cf.fit("y ~ x | s2 | df", data, moderated=True))
    np.testing.assert_array_equal([taken.noise, taken.df], [data.s2, data.df])
    with pytest.warns(cf.CfModelWarning, match="moderated=True"):
        cf.fit("y ~ x | s2 | df", data)


def test_an_estimated_variance_of_zero_is_not_exact():
    data = genes(200)
    data.loc[0, "s2"] = 0
    with pytest.warns(cf.CfModelWarning, match="1 estimated variance is exactly zero"):
        assert cf.fit("y ~ x | s2 | df", data).summary_frame().mean_se[0] > 0.05


def test_new_rows_saved_fits_and_dask_agree(fitted, tmp_path):
    data, results = fitted
    expected = results.summary_frame()
    np.testing.assert_allclose(results.predict(data[5:9]), expected["mean"][5:9])
    results.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cf.load(tmp_path / "fit").summary_frame(), expected)
    lazy = cf.fit("y ~ x | s2 | df", dd.from_pandas(data, npartitions=3)).summary_frame()
    pd.testing.assert_frame_equal(lazy.compute(), expected, rtol=1e-5)


def test_new_rows_may_be_exact_vague_or_known(fitted):
    new = {"y": [3.0] * 4, "x": [0.0] * 4, "s2": [0, np.inf, 1, 1], "df": [np.inf, 4, np.inf, 1]}
    out = fitted[1].predict(new)
    assert out[0] == 3
    assert abs(out[1]) < 0.3
    assert 0 < out[3] < out[2] < 3


def test_the_score_is_refused(fitted):
    results = fitted[1]
    for call in (
        results.score_function,
        results.design_matrices,
        lambda: results.get_prediction().mgf(1),
    ):
        with pytest.raises(cf.OptionError, match="Tweedie"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ 1 | s2 | df - 4", {}, cf.DataError, "df - 4 is zero or less"),
        ("y ~ 1 | s2", {"moderated": True}, cf.OptionError, "degrees of freedom"),
        ("y ~ 1 | s2 | df", {"moderated": "yes"}, cf.OptionError, "True or False"),
        ("y ~ 1 | s2 | df", {"method": "linear"}, cf.OptionError, "anchored, mle"),
        ("v ~ 1 | 3 | df", {"family": "gamma"}, cf.FormulaError, r"Leave out \| df"),
    ],
)
def test_what_makes_no_sense_is_refused(formula, options, error, message):
    with pytest.raises(error, match=message):
        cf.fit(formula, genes(30), **options)
