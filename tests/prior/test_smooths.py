"""A joint smooth grows with the data, or says that it is too small."""

import re

import numpy as np
import pytest
import simulated

import cfmodel as cf


def surface(centre, n=6000):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-2, 2, (2, n))
    data = simulated.observe("gaussian", rng.normal(centre(a, b), 0.3), np.full(n, 0.2), a, rng)
    oracle = centre(a, b) + 0.09 / 0.29 * (data.y - centre(a, b))
    return data.assign(a=a, b=b), np.mean((oracle - data.truth) ** 2)


def test_a_gentle_surface_comes_near_the_oracle_in_silence():
    data, least = surface(lambda a, b: np.sin(a) * b)
    results = cf.fit("y ~ s(a, b) | noise", data)
    assert np.mean((results.fittedvalues - data.truth) ** 2) < 1.05 * least


def test_a_basis_that_is_too_small_says_so_and_its_advice_helps():
    data, least = surface(lambda a, b: np.sin(2.5 * a) * b)
    with pytest.warns(cf.CfModelWarning, match=r"s\(a, b\) uses.*larger k") as caught:
        small = cf.fit("y ~ s(a, b) | noise", data)
    advice = re.search(r"k=\d+", str(caught[0].message))[0]
    large = cf.fit(f"y ~ s(a, b, {advice}) | noise", data)
    before, after = (np.mean((r.fittedvalues - data.truth) ** 2) for r in (small, large))
    assert after < min(before, 1.05 * least)


def test_the_basis_grows_with_the_rows():
    sizes = [len(cf.fit("y ~ s(a, b) | noise", surface(np.add, n)[0]).params) for n in (500, 6000)]
    assert sizes[1] > sizes[0]


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_the_correction_does_not_take_a_close_fit_for_a_sharp_prior(family):
    rng, area = np.random.default_rng(3), np.arange(800) // 4
    data = simulated.units(family, 800, trend=lambda _: rng.normal(size=200)[area]).assign(
        area=area
    )
    corrected, plain = (
        cf.fit("y ~ C(area) | noise", data, family=family, correction=on).summary_frame()
        for on in (True, False)
    )
    assert corrected.mean_se.mean() > 0.97 * plain.mean_se.mean()
    assert data.truth.between(corrected.mean_ci_lower, corrected.mean_ci_upper).mean() > 0.91
