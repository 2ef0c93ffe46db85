"""What holds for every plot."""

import io
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cfmodel as cf
from cfmodel.errors import DependencyError, OptionError


def every_plot(results, term):
    simple = ("shrinkage", "ma", "score", "cv", "qq", "intervals", "prior")
    return [*(getattr(results, f"plot_{n}") for n in simple), partial(results.plot_partial, term)]


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_plots_draw_on_the_given_axes_and_touch_nothing_else(fitted, pyplot, family):
    from matplotlib.figure import Figure

    before, figure = dict(pyplot.rcParams.copy().items()), Figure()
    for plot, ax in zip(every_plot(fitted(family), "x"), figure.subplots(8), strict=True):
        assert plot(ax=ax) is ax
        assert np.isfinite(ax.dataLim.bounds).all()
    figure.savefig(io.BytesIO(), dpi=20)
    assert pyplot.get_fignums() == []
    assert dict(pyplot.rcParams.copy().items()) == before


def test_names_are_never_read_as_mathematics(data):
    name = "_cost $^$"  # no valid mathtext, so parsing it would raise
    data = data.assign(**{name: data.x, "g": data.g + name}).rename(index=lambda key: key + name)
    results = cf.fit(f"y ~ s(`{name}`) + g | v", data, method="linear")
    for ax in (results.plot_ma(), results.plot_partial("g"), results.plot_intervals(top=3)):
        ax.figure.savefig(io.BytesIO(), dpi=20)
        assert name in ax.get_xlabel() + ax.get_yticklabels()[-1].get_text()


@settings(max_examples=5)
@given(power=st.integers(-9, 9))
def test_the_score_curve_follows_the_units_of_y(power):
    from matplotlib.figure import Figure

    rng, unit = np.random.default_rng(0), 10.0**power
    x, y = rng.normal(size=(2, 100))

    def curve(unit):
        data = {"x": x * unit, "y": (2 * y + x**2) * unit, "v": np.full(100, unit**2)}
        results = cf.fit("y ~ x | v", data, method="linear")
        return results.plot_score(ax=Figure().subplots()).lines[-1].get_ydata() * unit

    np.testing.assert_allclose(curve(unit), curve(1.0), atol=1e-5)


def test_missing_matplotlib_names_the_extra(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    for plot in every_plot(fitted(), "x"):
        with pytest.raises(DependencyError, match=r"cfmodel\[plot\]"):
            plot()


def test_an_array_of_axes_is_refused(fitted, pyplot):
    with pytest.raises(OptionError, match="one matplotlib Axes"):
        fitted().plot_qq(ax=pyplot.subplots(2)[1])
