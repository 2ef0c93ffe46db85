"""Variance components, group effects, diagnostics and the funnel plot."""

import numpy as np
import pandas as pd
import pytest
import simulated
from known_rules import FORMULA, GROUP_SD, UNIT_SD, districts
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf
from cfmodel._report.figures.prior import funnel_figure


@pytest.fixture(scope="module")
def grouped():
    data = districts(60, 40)
    return cf.fit(FORMULA, data), data


def test_variance_components_hold_the_true_sds(grouped):
    results, _ = grouped
    table = results.variance_components(0.01)
    assert table.index.tolist() == ["unit", "g"]
    assert ((table.lower < [UNIT_SD, GROUP_SD]) & (table.upper > [UNIT_SD, GROUP_SD])).all()
    assert (table.upper - table.lower < 0.5).all()
    sd, lower, upper = table.loc["unit"]
    text = results.summary(0.01).as_text()
    assert f"{sd:.3g} (99% interval {lower:.3g} to {upper:.3g})" in text
    assert "Sd of g:" in text


def test_group_effects_are_the_shrunken_group_means(grouped):
    results, data = grouped
    table, weight = results.group_effects("g", 0.1), 1 / (data.noise + UNIT_SD**2)
    precision = weight.groupby(data.g).sum() + GROUP_SD**-2
    expected = (weight * (data.y - results.params["Intercept"])).groupby(data.g).sum() / precision
    assert table.index.equals(pd.Index(range(60), name="g"))
    assert_allclose(table.effect, expected, atol=0.1)
    assert_allclose(table.se, precision**-0.5, rtol=0.25)
    assert_allclose(table.upper - table.effect, stats.norm.ppf(0.95) * table.se)
    assert table.equals(results.group_effects('s(g, bs = "re")', 0.1))
    with pytest.raises(cf.OptionError, match="Choose from 'g'"):
        results.group_effects("district")


def test_a_grouping_variable_may_be_called_unit():
    results = cf.fit("y ~ s(unit, bs='re') | noise", districts(12).rename(columns={"g": "unit"}))
    assert results.variance_components().index.tolist() == ["unit", "s(unit, bs='re')"]


def test_z_is_that_of_a_fit_without_the_unit():
    data = simulated.units(n=150, trend=lambda x: x)
    z = cf.fit("y ~ x | noise", data, method="linear").diagnostics().z
    for row in (z.idxmax(), z.idxmin(), 0):
        prior = cf.fit("y ~ x | noise", data.drop(row), method="linear").get_prior(data.loc[[row]])
        sd = np.sqrt(prior.se_mean.item() ** 2 + data.noise[row])
        assert z[row] == pytest.approx((data.y[row] - prior.predicted_mean.item()) / sd, rel=0.03)


@pytest.mark.parametrize("family", simulated.ALL_FAMILIES)
def test_z_is_standard_normal_and_the_funnel_holds_its_share(family):
    results = cf.fit("y ~ x | noise", simulated.units(family, 2000), family=family)
    table = results.diagnostics()
    assert abs(table.z.mean()) < 0.05
    assert table.z.std() == pytest.approx(1, abs=0.05)
    assert_allclose(table.pvalue, 2 * special.ndtr(-abs(table.z)))
    figure = funnel_figure(results._fit, results._rows(None))
    for layer, share in zip(figure.layers[2:4], (0.025, 0.975), strict=True):
        order = np.argsort(layer.at["x"])
        limit = np.interp(figure.data["precision"], layer.at["x"][order], layer.at["y"][order])
        assert (figure.data["raw"] < limit).mean() == pytest.approx(share, abs=0.013)
    assert (figure.data["unusual"] == (table.pvalue < 0.002)).all()


def test_every_kind_of_row_is_checked():
    data = simulated.units(n=200)
    data.loc[:3, ["y", "noise"]] = [[1e6, 1], [0.5, 0], [0, np.inf], [np.nan, 1]]
    with pytest.warns(cf.CfModelWarning, match="far"):
        table = cf.fit("y ~ x | noise", data).diagnostics()
    assert table.pvalue[0] < 1e-10
    assert abs(table.z[1]) < 2
    assert table.z.isna().tolist()[:5] == [False, False, True, True, False]


def test_the_funnel_of_a_normal_prior_has_normal_limits():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = cf.fit("y ~ 1 | noise", simulated.units(n=2000), method="linear")
    prior, ax = results.get_prior(), results.plot_funnel()
    precision, lower = next(line for line in ax.lines if "95%" in line.get_label()).get_data()
    sd = np.hypot(prior.se_mean[0], 1 / precision)
    assert_allclose(lower, prior.predicted_mean[0] - 1.96 * sd, rtol=0.005)
    pyplot.close(ax.figure)


@pytest.mark.parametrize("question", ["variance_components", "diagnostics", "plot_funnel"])
def test_a_method_with_no_prior_names_the_one_to_use(question):
    results = cf.fit("y ~ x | noise", simulated.units(), method="mle")
    with pytest.raises(cf.OptionError, match=r"no prior.*default method"):
        getattr(results, question)()
