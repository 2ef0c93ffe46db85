"""Each family's link, and its prior as a distribution."""

import numpy as np
import pytest

from cfmodel._base.units import Units
from cfmodel._families import FAMILIES
from cfmodel._families.base import Prior

each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
LOCATION, SPREAD = np.array([[-1.0, 0.3, 2.0]]), np.array([[0.05], [0.7], [30.0]])


@each_family
def test_link_inverts_and_has_its_slope(family):
    link, at = family.link, LOCATION[0]
    np.testing.assert_allclose(link.forward(link.inverse(at)), at)
    numerical = (link.inverse(at + 1e-6) - link.inverse(at - 1e-6)) / 2e-6
    np.testing.assert_allclose(link.slope(at), numerical, rtol=1e-6)


@each_family
@pytest.mark.parametrize("name", ["long_tailed", "classical"])
def test_jacobians_match_differences(family, name):
    extra = (0.3,) if name == "long_tailed" else ()

    def mapped(shift, stretch):
        moved = LOCATION + shift, SPREAD * np.exp(stretch)
        location, spread, _ = getattr(family, name)(*moved, *extra)
        return np.array(np.broadcast_arrays(location, np.log(spread)))

    jacobian = getattr(family, name)(LOCATION, SPREAD, *extra)[2]
    steps = [(mapped(*step) - mapped(*-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    for index, exact in enumerate(jacobian() if jacobian else (1, 0, 0, 1)):
        numerical = steps[index % 2][index // 2]
        np.testing.assert_allclose(np.broadcast_to(exact, (3, 3)), numerical, atol=1e-7)


@each_family
def test_prior_is_the_posterior_of_a_row_without_information(family):
    prior = Prior(np.log([[0.5], [0.4], [0.1]]), LOCATION, SPREAD)
    noise = np.inf if family.name == "gaussian" else 0.0
    units = family.checks.regularised(
        Units(np.zeros(3), np.full(3, noise), np.zeros((3, 0))), 0.0, 1.0
    )
    posterior, direct = (
        family.report(family.posterior(units, prior)),
        family.prior_distribution(prior),
    )
    at = family.link.inverse(LOCATION[0] + 0.2)
    np.testing.assert_allclose(direct.cdf(at), posterior.cdf(at), rtol=1e-6)
