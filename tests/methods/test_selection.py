"""Tables that were selected for significance, and calls that rest on the prior's centre."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cfmodel as cf
from cfmodel._methods.checks.values import _chance_of_so_few


def codes(y, se, formula="y ~ 1 | se**2", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cf.fit(formula, {"y": y, "se": se + 0 * y}, **options)
    return [each.message.code for each in caught]


@pytest.mark.parametrize(
    ("mean", "sd", "threshold", "null"),
    [(0.1, 0.15, 1.96, None), (0, 0.3, 1.96, 0), (0, 0.3, 2.9, 0), (0.2, 0.3, 5.45, None)],
)
def test_a_gap_in_the_z_scores_is_named_as_selection(mean, sd, threshold, null):
    rng = np.random.default_rng(0)
    se = np.exp(rng.normal(-2, 0.5, 4000))
    y = rng.normal(rng.normal(mean, sd, 4000), se)
    kept = np.flatnonzero((y if mean else np.abs(y)) / se > threshold)[:200]
    found = codes(y[kept], se[kept], null=null)
    assert "selected" in found
    assert set(found) <= {"selected", "negative_risk"}
    assert not codes(y[:200], se[:200], null=null)


@settings(max_examples=20)
@given(shift=st.floats(0, 9), step=st.sampled_from([1e-9, 0.5, 1, 2]), signs=st.booleans())
def test_large_or_rounded_z_scores_are_not_selection(shift, step, signs):
    rng = np.random.default_rng(0)
    y = rng.normal(shift * rng.choice([1 - 2 * signs, 1], 2000))
    assert "selected" not in codes(step * np.round(y / step), 1.0, method="linear")


@pytest.mark.parametrize("counts", [(0, 12, 5), (2, 20, 9), (3, 4, 0)])
def test_the_exact_test_is_that_of_poisson_counts_on_the_bound(counts):
    tables = np.indices((32, 32, 32)).reshape(3, -1).T
    alike = tables[
        (tables @ [[1, 0], [1, 1], [1, 2]] == np.dot(counts, [[1, 0], [1, 1], [1, 2]])).all(1)
    ]
    chances = stats.poisson.pmf(alike, 20 * stats.norm.pdf([0.3, 1.3, 2.3])).prod(axis=1)
    expected = chances[alike[:, 0] <= counts[0]].sum() / chances.sum()
    assert _chance_of_so_few(*counts) == pytest.approx(expected)


def test_calls_about_a_centre_of_zero_are_not_blamed_on_it():
    rng = np.random.default_rng(0)
    se = np.exp(rng.normal(0, 0.8, 3000))
    assert not codes(rng.normal(rng.normal(0, se), se), se, "y ~ s(log(se)) | se**2")
