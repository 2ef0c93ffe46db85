from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cfmodel as cf
from cfmodel.errors import OptionError


def labelled(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_each_bandwidth_has_a_curve_and_the_least_loss_is_marked(fitted):
    results = fitted(method="paper")
    ax, table = results.plot_cv(), results.cv_results
    drawn = labelled(ax)
    for h, curve in table.groupby("h"):
        assert_array_equal(drawn[f"h {h:g}"].get_xydata(), curve[["lambda", "cv"]])
    best = table.loc[table.cv.idxmin()]
    assert_array_equal(drawn["chosen ± 1 se"].get_xydata(), [[best["lambda"], best.cv]])
    assert ax.get_ylim()[0] < best.cv < ax.get_ylim()[1]


def test_the_default_is_drawn_against_no_correction(fitted):
    ax, table = fitted().plot_cv(), fitted().cv_results
    drawn, finite = labelled(ax), np.isfinite(table["lambda"])
    plain = table[~finite].iloc[0]
    assert list(drawn[f"no correction (weight {plain.weight:.0%})"].get_ydata()) == [plain.cv] * 2
    for frame, curve in table[finite].sort_values("lambda").groupby("frame"):
        assert_array_equal(drawn[f"{frame} correction"].get_xydata(), curve[["lambda", "cv"]])


def test_a_fit_of_saved_format_1_has_a_curve_for_each_width():
    results = cf.load(
        Path(__file__).parents[1] / "fixtures/saved_fits_v1/gaussian_anchored.cfmodel"
    )
    drawn, table = labelled(results.plot_cv()), results.cv_results
    losses = [line.get_ydata() for name, line in drawn.items() if name.startswith("width")]
    assert_array_equal(np.sort(np.concatenate(losses)), np.sort(table.cv[1:]))


def test_a_fit_that_tunes_nothing_is_refused(fitted, data):
    for results in (fitted(method="linear"), cf.fit("y ~ 1 | v", data, correction=False)):
        with pytest.raises(OptionError, match="no curve to plot"):
            results.plot_cv()
