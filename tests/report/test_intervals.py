import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf
from cfmodel.errors import OptionError


def ends(ax, layer):
    return np.array(ax.collections[layer].get_segments())[:, :, 0]


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


CLASSICAL = {
    "gaussian": lambda d: stats.norm.interval(0.8, d.y, np.sqrt(d.v)),
    "poisson": lambda d: (stats.gamma.ppf(0.1, d.k) / d.e, stats.gamma.ppf(0.9, d.k + 1) / d.e),
    "gamma": lambda d: [d.df * d.s2 / stats.chi2.ppf(p, d.df) for p in (0.9, 0.1)],
}


@pytest.mark.parametrize("family", CLASSICAL)
def test_the_largest_units_have_classical_and_shrunken_intervals(fitted, data, family):
    results = fitted(family)
    ax, top = results.plot_intervals(top=12, alpha=0.2), results.fittedvalues.abs().nlargest(12)
    top = results.fittedvalues[top.index].sort_values(ascending=False)
    assert names(ax) == list(top.index)
    assert_allclose(ends(ax, 0).T, CLASSICAL[family](data.loc[top.index]))
    assert_allclose(ends(ax, 1), results.get_prediction().conf_int(0.2).loc[top.index], rtol=1e-6)
    assert "80%" in ax.get_xlabel()


def test_labels_go_by_row_or_by_index(fitted, data):
    expected = [name.upper() for name in names(fitted().plot_intervals(top=3))]
    upper = data.index.to_series().str.upper()
    for labels in (upper, upper[::-1], list(upper), upper.to_numpy(), upper.to_dict()):
        assert names(fitted().plot_intervals(top=3, labels=labels)) == expected
    partly = upper.mask(upper == expected[0])
    assert names(fitted().plot_intervals(top=2, labels=partly)) == [
        expected[0].lower(),
        expected[1],
    ]
    for labels in ("g", ["a"], upper.reset_index(drop=True)):
        with pytest.raises(OptionError, match="labels"):
            fitted().plot_intervals(labels=labels)


def test_exact_units_are_points_and_empty_ones_are_skipped(data):
    data = data.head(30).set_axis([7] * 30)
    data["y"] = np.r_[np.nan, -6, 9, data.y[3:]]
    data["v"] = np.r_[1, 0, np.inf, data.v[3:]]
    ax = cf.fit("y ~ 1 | v", data).plot_intervals(top=50, labels=range(30))
    assert names(ax)[-1] == "1"
    assert sorted(map(int, names(ax))) == [1, *range(3, 30)]
    assert_allclose([ends(ax, 0)[-1], ends(ax, 1)[-1]], -6)


def test_a_dask_table_is_searched_whole(data):
    data = data.sort_index()
    data.iloc[:200, data.columns.get_loc("y")] = np.nan
    table = pytest.importorskip("dask.dataframe").from_pandas(data, 4)
    lazy, eager = (
        cf.fit("y ~ z + g | v", rows, method="linear").plot_intervals(labels=data.x.round(3))
        for rows in (table, data)
    )
    assert names(lazy) == names(eager)
    assert_allclose(ends(lazy, 1), ends(eager, 1), rtol=1e-6)


def test_either_end_can_be_shown_and_the_title_says_which(fitted):
    means = fitted().fittedvalues
    for which, expected in {"highest": means.nlargest(5), "lowest": means.nsmallest(5)}.items():
        ax = fitted().plot_intervals(top=5, which=which)
        assert (names(ax), ax.get_title()) == (list(expected.index), f"The 5 {which}")
    above = (means[means.abs().nlargest(20).index] > 0).sum()
    assert fitted().plot_intervals().get_title().endswith(f"0: {above} above, {20 - above} below")
    with pytest.raises(OptionError, match="which must be"):
        fitted().plot_intervals(which="best")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("noise", ["v", "v | df"])
def test_across_conditions_each_row_has_its_own_posterior(data, noise, lazy):
    data = data.assign(gene=np.arange(600) // 3, tissue=["fat", "gut", "lung"] * 200).sort_index()
    data["y"] += data.z.groupby(data.gene).transform("first")
    table = pytest.importorskip("dask.dataframe").from_pandas(data, 4) if lazy else data
    results = cf.fit(f"y ~ 1 | {noise}", table, unit="gene", across="tissue", correlation=0)
    ax = results.plot_intervals(top=12, which="highest")
    top = results.get_prediction(data).summary_frame().nlargest(12, "mean")
    assert names(ax) == list(top.index)
    assert_allclose(ends(ax, 0).mean(axis=1), data.y[top.index])
    assert_allclose(ends(ax, 1), top[["mean_ci_lower", "mean_ci_upper"]], rtol=1e-6)
