"""Units are called high or low against a value that means something."""

import re

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.normal(1, 0.4, 300), "v": rng.uniform(0.001, 0.01, 300)})


def highlighted(ax):
    return len(ax.collections[2].get_offsets()) if len(ax.collections) > 2 else 0


def confident(summary):
    found = re.search(r"Confident units: +\S+ \((\d+) above (\S+) and (\d+) below", str(summary))
    return int(found[1]), float(found[2]), int(found[3])


def test_data_far_from_zero_are_not_all_discoveries(areas):
    results = cf.fit("y ~ 1 | v", areas, method="linear")
    centred = cf.fit("I(y - 1) ~ 1 | v", areas, method="linear")
    assert highlighted(results.plot_ma()) == 0
    hits = (centred.summary_frame().svalue < 0.005).sum()
    assert 0 < highlighted(results.plot_ma(reference=1)) == highlighted(centred.plot_ma()) == hits
    assert confident(results.summary())[1] == pytest.approx(results.fittedvalues.mean(), abs=1e-3)
    assert "the average" in str(results.summary())


def test_the_null_is_the_reference(areas):
    results = cf.fit("y ~ 1 | v", areas, null=1)
    frame = results.summary_frame()
    assert highlighted(results.plot_ma(svalue=0.05)) == (frame.svalue < 0.05).sum()
    sure = frame["mean"][frame.lfsr <= 0.05]
    assert confident(results.summary()) == ((sure > 1).sum(), 1, (sure < 1).sum())
    assert f"{results.null_share:.1%} are exactly 1" in str(results.summary())
    assert "furthest from 1" in results.plot_intervals().get_title()


def test_rates_are_compared_with_a_given_rate(fitted):
    results = fitted("poisson")
    below = results.get_prediction().cdf(1)
    assert confident(results.summary(reference=1)) == (
        (below < 0.05).sum(),
        1,
        (below > 0.95).sum(),
    )
    svalues = np.sort(np.minimum(below, 1 - below)).cumsum() / np.arange(1, 601)
    assert highlighted(results.plot_ma(reference=1)) == (svalues < 0.005).sum()
    ax = results.plot_intervals(top=30, reference=1)
    furthest = np.log(results.fittedvalues).abs().nlargest(30).index
    assert {label.get_text() for label in ax.get_yticklabels()} == set(furthest)
    with pytest.raises(cf.OptionError, match="reference must be a finite number above 0"):
        results.plot_shrinkage(reference=0)
