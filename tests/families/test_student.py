"""Student's t against numerical integration over the effect."""

import numpy as np
import pytest
from scipy import integrate, stats

from cfmodel._base.units import Units
from cfmodel._families.base import Prior
from cfmodel._families.student import STUDENT

SE = 0.7
WEIGHTS, CENTRES, SDS = np.array([0.6, 0.3, 0.1]), np.array([0.0, 0.4, -1.0]), np.array([0, 1, 8.0])
PRIOR = Prior(np.log(WEIGHTS)[:, None], CENTRES[:, None], SDS[:, None] ** 2)


def rows(y, df):
    y, df = np.broadcast_arrays(np.array(y, dtype=float, ndmin=1), np.array(df, dtype=float))
    return Units(y, np.full(len(y), SE**2), np.zeros((len(y), 0)), {"df": df})


def integrated(y, df):
    """A fine grid of effects, the smooth part of the posterior on it, and the point mass."""
    grid = np.linspace(-120, 120, 240_001)
    prior = WEIGHTS[1:] @ stats.norm.pdf(grid, CENTRES[1:, None], SDS[1:, None])
    density, atom = prior * stats.t.pdf(y, df, grid, SE), WEIGHTS[0] * stats.t.pdf(y, df, 0, SE)
    total = integrate.simpson(density, x=grid) + atom
    return grid, density / total, atom / total


@pytest.mark.parametrize("df", [1, 2.5, 4, 30, 3000, np.inf])
@pytest.mark.parametrize("y", [0.3, 3.0, -9.0, 40.0])
def test_posterior_matches_integration(y, df):
    grid, density, atom = integrated(y, df)
    posterior = STUDENT.posterior(rows(y, df), PRIOR)
    mean = integrate.simpson(grid * density, x=grid)
    variance = integrate.simpson((grid - mean) ** 2 * density, x=grid) + atom * mean**2
    assert posterior.mean[0] == pytest.approx(mean, abs=1e-3 * np.sqrt(variance))
    assert posterior.variance[0] == pytest.approx(variance, rel=2e-3)
    wrong = grid * y <= 0
    false_sign = integrate.simpson(density[wrong], x=grid[wrong]) + atom
    tail = posterior.cdf if y > 0 else posterior.sf
    assert tail(np.zeros(1))[0] == pytest.approx(false_sign, rel=5e-3, abs=1e-100)


@pytest.mark.parametrize("df", [0.5, 1, 7, 200, 1e5, 1e8])
def test_a_point_gives_the_t_density_and_tails_far_out(df):
    y, zero = SE * np.array([0, 1, 5, 30, 1e3 if df < 100 else 35]), np.zeros((1, 1))
    loglik = STUDENT.derivatives(rows(y, df), zero, zero).loglik[0] - 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(loglik, stats.t.logpdf(y, df, 0, SE), atol=1e-3)
    above = STUDENT.log_tails(rows(y, df), zero, zero)[1][0]
    np.testing.assert_allclose(above, stats.t.logsf(y, df, 0, SE), atol=0.03)


def test_slopes_are_those_of_the_likelihood():
    units = rows([0.3, 3, -9, 40, 2], [1, 4, 30, 8, np.inf])

    def loglik(shift, stretch):
        return STUDENT.update(units, PRIOR.location + shift, PRIOR.spread * np.exp(stretch)).loglik

    slopes = STUDENT.derivatives(units, PRIOR.location, PRIOR.spread)
    np.testing.assert_allclose(slopes.loglik, loglik(0, 0), atol=1e-5)
    for exact, step in zip((slopes.location, slopes.log_spread), 1e-6 * np.eye(2), strict=True):
        np.testing.assert_allclose(exact, (loglik(*step) - loglik(*-step)) / 2e-6, atol=1e-4)


def test_a_row_is_not_moved_by_its_neighbours():
    alone = STUDENT.posterior(rows(2.0, 5), PRIOR)
    among = STUDENT.posterior(rows([2.0, 1e4, 0], [5, 1, np.inf]), PRIOR)
    assert among.mean[0] == pytest.approx(alone.mean[0], rel=1e-12)
