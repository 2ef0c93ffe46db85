import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.nonparametric.smoothers_lowess import lowess

import cfmodel as cf
from cfmodel._report import rows
from cfmodel.errors import CfModelWarning, OptionError


def points(ax, layer=0):
    return np.asarray(ax.collections[layer].get_offsets()).T


def notes(ax):
    return "\n".join(text.get_text() for text in ax.texts)


@pytest.mark.parametrize(
    ("family", "raw", "word"),
    [("gaussian", "y", "effect"), ("poisson", "k / e", "rate"), ("gamma", "s2", "variance")],
)
def test_shrinkage_is_on_the_reported_scale(fitted, data, family, raw, word):
    results = fitted(family)
    ax = results.plot_shrinkage()
    assert_allclose(points(ax), [data.eval(raw), results.fittedvalues])
    assert (ax.get_xlabel(), ax.get_ylabel()) == (f"Raw {word}", f"Shrunken {word}")
    assert notes(ax) == ""


def test_skewed_scales_are_logarithmic_and_keep_zero_counts(fitted, data):
    assert fitted("gamma").plot_shrinkage().get_xscale() == "log"
    ax = fitted("poisson").plot_shrinkage()
    assert (data.k == 0).any()
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] <= 0


def test_fits_overlay_under_their_methods_names(fitted):
    ax = fitted().plot_shrinkage(color="C0")
    fitted(method="linear").plot_shrinkage(color="C1", ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["anchored", "linear"]
    assert len(ax.figure.axes) == 1


def test_ma_highlights_the_small_svalues(fitted, data):
    results = fitted()
    ax, frame = results.plot_ma(svalue=0.01), results.summary_frame()
    hits = frame.svalue < 0.01
    assert 0 < hits.sum() < len(hits)
    assert_allclose(points(ax, 0), [data.x, data.y])
    assert_allclose(points(ax, 1), [data.x[~hits], frame["mean"][~hits]])
    assert_allclose(points(ax, 2), [data.x[hits], frame["mean"][hits]])


def test_ma_of_rates_has_no_signs_to_highlight(fitted, data):
    ax = fitted("poisson").plot_ma("z")
    assert len(ax.collections) == 2
    assert_allclose(points(ax, 1), [data.z, fitted("poisson").fittedvalues])


def test_the_covariate_is_an_expression_a_column_the_noise_or_values(data):
    results = cf.fit("y ~ g + log(e) | v", data, method="linear")
    for x, name, values in [
        (None, "log(e)", np.log(data.e)),
        ("e", "e", data.e),
        ("v", "v", data.v),
        (data.z, "z", data.z),
        (list(data.z), "x", data.z),
    ]:
        ax = results.plot_ma(x)
        assert ax.get_xlabel() == name
        assert_allclose(points(ax)[0], values)
    assert cf.fit("y ~ g | v", data, method="linear").plot_score().get_xlabel() == "v"


def test_unusable_covariates_are_refused(fitted, data):
    for x, message in [
        ("g", "Choose one of 'x', 'z'"),
        ([1, 2], "600 numbers"),
        (data.z[::-1], "index of x"),
        (data.g, "must hold numbers"),
    ]:
        with pytest.raises(OptionError, match=message):
            fitted().plot_ma(x)


def test_score_is_tweedies_with_a_lowess_curve(fitted, data):
    results = fitted(method="linear")
    ax, score = results.plot_score(), (results.fittedvalues - data.y) / data.v
    assert_allclose(points(ax), [data.x, score])
    exact = lowess(score, data.x)
    assert_allclose(ax.lines[-1].get_xydata(), exact, atol=0.01 * np.ptp(exact[:, 1]))


def test_the_curve_of_variance_scores_stays_among_them(fitted):
    ax = fitted("gamma").plot_score("z")
    assert ax.get_yscale() == "symlog"
    assert points(ax)[1].min() < ax.lines[-1].get_ydata().min()
    assert ax.lines[-1].get_ydata().max() < points(ax)[1].max()


def test_rows_that_are_left_out_do_not_shift_the_others(data):
    data.index = np.zeros(len(data), dtype=int)
    data.iloc[0, data.columns.get_loc("x")] = np.nan
    data.iloc[[1, 2], data.columns.get_loc("v")] = [0, np.inf]
    data.iloc[3, data.columns.get_loc("y")] = 1e7
    with pytest.warns(CfModelWarning, match="far beyond"):
        results = cf.fit("y ~ x | v", data)
    kept = np.r_[1, 4 : len(data)]
    ax = results.plot_shrinkage()
    assert_allclose(points(ax), [data.y.iloc[kept], results.fittedvalues.iloc[kept]])
    assert "1 row with no information" in notes(ax)
    assert "1 row far beyond" in notes(ax)
    ax = results.plot_score(data.z.mask(np.arange(len(data)) == 4))
    assert_allclose(points(ax), [data.z.iloc[5:], results.score_function().iloc[5:]])
    assert "1 row known exactly" in notes(ax)
    assert "1 row with no finite z" in notes(ax)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_large_table_is_thinned_and_says_so(data, monkeypatch, lazy):
    monkeypatch.setattr(rows, "MOST_POINTS", 120)
    table = pytest.importorskip("dask.dataframe").from_pandas(data, 3) if lazy else data
    results = cf.fit("y ~ x | v", table, method="linear")
    ax = results.plot_shrinkage()
    raw, shrunk = points(ax)
    assert notes(ax) == "A random sample of 120 of 600 rows"
    assert len(set(raw)) == 120
    assert_allclose(shrunk, pd.Series(results.predict(data).to_numpy(), data.y)[raw])
    assert_array_equal(points(results.plot_shrinkage()), [raw, shrunk])
    if not lazy:
        z, y = points(results.plot_ma(data.z))
        assert_array_equal(z, data.set_index("y").z[y])
