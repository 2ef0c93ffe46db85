import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf
from cfmodel.errors import OptionError


def band(ax, at):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == at, 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize(("part", "name"), [("location", "z"), ("spread", "log_tau2:z")])
def test_a_numeric_term_is_its_coefficient_with_its_interval(fitted, data, part, name):
    results = fitted()
    ax = results.plot_partial("z", part=part, alpha=0.2)
    z, effect = ax.lines[0].get_data()
    assert (z[0], z[-1]) == (data.z.min(), data.z.max())
    assert_allclose(effect, results.params[name] * (z - data.z.mean()), atol=1e-12)
    assert_allclose(band(ax, z[-1]), results.conf_int(0.2).loc[name] * (z[-1] - data.z.mean()))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_smooth_recovers_the_true_curve(fitted, data, family):
    ax = fitted(family).plot_partial("s(x)")
    x, effect = ax.lines[0].get_data()
    truth = np.sin(2 * x) - np.sin(2 * data.x).mean()
    assert np.sqrt(np.mean((effect - truth) ** 2)) < 0.15
    assert ("log" in ax.get_ylabel()) == (family != "gaussian")


@pytest.mark.parametrize("term", ["g", "C(g, contr.sum)", "C(g, contr.treatment('b'))"])
def test_factor_levels_are_the_group_means_under_any_coding(data, term):
    ax = cf.fit(f"y ~ {term} | 0.1", data, method="linear").plot_partial("g")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert_allclose(ax.lines[0].get_xdata(), data.groupby("g").y.mean() - data.y.mean(), atol=1e-6)


def test_many_levels_are_ranked(data):
    data["area"] = np.arange(len(data)) % 60
    ax = cf.fit("y ~ C(area) | 0.1", data, method="linear").plot_partial("C(area)")
    means = data.groupby("area").y.mean() - data.y.mean()
    assert_allclose(ax.lines[0].get_xdata(), np.sort(means), atol=1e-6)


def test_a_polynomial_is_drawn_against_its_column(data):
    x, effect = (
        cf.fit("y ~ poly(x, 3) | 0.1", data, method="linear").plot_partial("x").lines[0].get_data()
    )
    cubic = np.polyfit(data.x, data.y, 3)
    assert_allclose(effect, np.polyval(cubic, x) - data.y.mean(), atol=1e-6)


def test_a_surface_has_its_inputs_on_the_right_axes(data):
    results = cf.fit("y ~ s(x, z) | v", data, method="linear")
    ax = results.plot_partial("s(x,z)")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    contours, slopes = ax.collections[0], results.params.iloc[1:3].to_numpy()
    checked = 0
    for low, high, path in zip(
        contours.levels, contours.levels[1:], contours.get_paths(), strict=False
    ):
        heights = (path.vertices - data[["x", "z"]].mean().to_numpy()) @ slopes
        assert ((heights > low - 1e-9) & (heights < high + 1e-9)).all()
        checked += len(heights)
    assert checked > 100


def test_a_smooth_by_a_factor_has_each_levels_curve(data):
    signs = data.g.map({"a": 1, "b": -1, "c": 0})
    data["y"] = signs * np.sin(2 * data.x) + np.random.default_rng(1).normal(0, 0.2, len(data))
    results = cf.fit("y ~ g + s(x, by=g) | 0.03", data, correction=False)
    ax = results.plot_partial("s(x, by=g)")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g[a]", "g[b]", "g[c]"]
    for line, (level, rows) in zip(ax.lines, data.groupby("g"), strict=False):
        (x, effect), sign = line.get_data(), signs[rows.index[0]]
        assert (x[0], x[-1]) == (rows.x.min(), rows.x.max())
        assert np.std(effect - sign * np.sin(2 * x)) < 0.07
        assert_allclose(results.plot_partial(f"s(x):g[{level}]").lines[0].get_ydata(), effect)
    assert len(results.plot_partial("x").lines) == len(ax.lines)


def test_a_smooth_by_a_number_is_its_slope(data):
    data["y"] = data.z * (2 + np.sin(data.x)) + np.random.default_rng(1).normal(0, 0.2, len(data))
    ax = cf.fit("y ~ s(x, by=z) | 0.03", data, correction=False).plot_partial("s(x, by=z)")
    x, effect = ax.lines[0].get_data()
    assert_allclose(effect, 2 + np.sin(x), atol=0.15)
    assert ax.get_ylabel().endswith("per unit of z")


def test_a_pooled_factor_shows_its_shrunken_levels(data):
    rng, count, size = np.random.default_rng(1), 30, 4
    data = data[: count * size].assign(area=np.arange(count * size) % count)
    data["y"] = rng.normal(rng.normal(0, 0.8, count)[data.area], 1)
    results = cf.fit('y ~ s(area, bs="re") | 0.5', data, correction=False)
    effect = results.plot_partial('s(area, bs="re")').lines[0].get_xdata()

    levels = results.params.filter(regex=r"^area\[").to_numpy()
    assert_allclose(effect, levels - levels.mean(), atol=1e-9)
    prior = results.get_prior({"area": range(count)}).predicted_mean
    assert_allclose(effect, prior - prior.mean(), atol=1e-9)
    # The analysis of variance says what share of its raw mean a balanced group should keep.
    groups = data.groupby("area").y
    kept = 1 - groups.var().mean() / size / groups.mean().var()
    assert 0.6 < kept < 0.8
    assert np.polyfit(groups.mean(), effect, 1)[0] == pytest.approx(kept, abs=0.05)
    assert np.corrcoef(groups.mean(), effect)[0, 1] > 0.97


def test_an_exact_row_with_an_undefined_term_is_passed_over(data):
    data.loc["unit0", ["y", "v", "e"]] = 0
    results = cf.fit("y ~ log(e) | v", data, method="linear")
    assert results.plot_partial("e").lines[0].get_xdata()[0] == np.log(data.e[1:].min())
    assert "1 row with no finite log(e)" in results.plot_ma().texts[0].get_text()


def test_what_has_no_effect_to_draw_is_refused(fitted, data, pyplot):
    for results, term, part, message in [
        (fitted(), "w", "location", r"\('s\(x\)', 'z', 'g'\), not 'w'"),
        (fitted(), "z", "scale", "part must be"),
        (fitted(method="linear"), "z", "spread", "does not act on the spread"),
        (fitted(method="linear"), "z", "null", "with null=0"),
        (fitted(method="paper"), "z", "location", "no one prior"),
        (cf.fit("y ~ z | v", data, center=0), "z", "location", "does not act on the location"),
        (cf.fit("y ~ z:g | v", data), "z:g", "location", "cannot be drawn"),
        (cf.fit("y ~ 1 | v", data), "z", "location", "no covariates"),
    ]:
        with pytest.raises(OptionError, match=message):
            results.plot_partial(term, part=part)
    assert pyplot.get_fignums() == []
