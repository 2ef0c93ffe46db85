"""The correction's loss, against Hyvärinen's from the marginal density itself."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from prior.derivatives import differences
from scipy import stats

from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._families.base import Prior
from cfmodel._fitting.matching import Loss, Matching

ROWS = 200
# The weight, centre and variance of three components of g₀, and then of four bumps.
WEIGHT = np.array([0.3, 0.5, 0.2, 0.1, 0.3, 0.3, 0.1])[:, None] * np.ones(ROWS)
CENTRE = np.array([0, 0.1, 0.2, -1.5, -0.5, 0.5, 1.5])[:, None] + np.linspace(-0.3, 0.3, ROWS)
SPREAD = np.array([0.01, 0.2, 0.45, 0.05, 0.05, 0.05, 0.05])[:, None] * np.ones(ROWS)
PSI = np.random.default_rng(0).normal(0, 0.7, 6)


def matching_of(name):
    data = simulated.units(name, ROWS)
    units = Units(data.y.to_numpy(), data.noise.to_numpy(), np.zeros((ROWS, 0)))
    base, bumps = (
        Prior(np.log(WEIGHT[part]), CENTRE[part], SPREAD[part]) for part in np.s_[:3, 3:]
    )
    return units, Matching(Loss(get_family(name), units, base), bumps)


@pytest.mark.parametrize("name", simulated.ALL_FAMILIES)
def test_each_units_gradient_is_its_losss_slope(name):
    matching = matching_of(name)[1]
    found = matching.evaluate(PSI)
    assert found.loss.sum() == pytest.approx(matching.loss(PSI))
    expected = differences(lambda psi: matching.evaluate(psi).loss, PSI)
    assert_allclose(found.gradients, expected, atol=1e-6)


def test_the_normal_loss_and_likelihood_are_those_of_the_tilted_marginal():
    units, matching = matching_of("gaussian")
    tilted = WEIGHT * np.exp(np.r_[PSI[:2], PSI[1:]])[:, None]

    def log_density(weight, shift=0.0):
        densities = stats.norm.pdf(units.y + shift, CENTRE, np.sqrt(SPREAD + units.noise))
        return np.log(np.average(densities, 0, weight))

    def hyvarinen(weight, step=1e-3):
        below, here, above = (log_density(weight, shift) for shift in (-step, 0, step))
        score, slope = (above - below) / (2 * step), (above - 2 * here + below) / step**2
        return units.noise * (score**2 + 2 * slope)

    base = WEIGHT * (np.arange(7) < 3)[:, None]
    assert_allclose(matching.evaluate(PSI).loss, hyvarinen(tilted) - hyvarinen(base), atol=1e-4)
    assert matching.loglik(PSI) == pytest.approx((log_density(tilted) - log_density(base)).sum())
