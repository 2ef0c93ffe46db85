"""Joint draws carry the error in the prior's spread."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf
from cfmodel._targets.draws import SharedDraws
from cfmodel._targets.rows import RowBlock

KINDS = ["gaussian", "null", "poisson", "binomial", "gamma"]


def fitted_rows(kind, n):
    rng = np.random.default_rng(1)
    y, noise = {
        "gaussian": (rng.normal(0, 1.8, n), 2),
        "null": (rng.normal(0, np.where(np.arange(n) % 4, 1, 2.7)), 1),
        "poisson": (rng.poisson(3 * rng.gamma(4, 1 / 4, n)), 3),
        "binomial": (rng.binomial(12, rng.beta(4, 12, n)), 12),
        "gamma": (rng.chisquare(6, n) / rng.gamma(8, 1, n), 6),
    }[kind]
    options = {"null": 0} if kind == "null" else {"family": kind}
    options |= {"correction": False}
    results = cf.fit("y ~ 1 | noise", {"y": y, "noise": noise}, **options)
    table = results._rows(None)
    return results, RowBlock(results._fit, table.read(table.frame).units)


def test_the_variance_of_the_true_values_has_the_textbook_error():
    """With unit noise and B = τ² / (1 + τ²), it is about B² Var y + B, and Var y = 1 + τ²."""
    n = 500
    y = np.random.default_rng(0).normal(0, np.sqrt(1.5), n)
    draws = cf.fit("y ~ 1 | 1", {"y": y}, method="linear").get_prediction().sample(3000)
    total = y.var()
    b = 1 - 1 / total
    given_tau = (2 * b**2 + 4 * b**3 * total) / n
    from_tau = ((2 * b * total + 1) / total**2) ** 2 * 2 * total**2 / n
    assert from_tau > 2 * given_tau
    assert_allclose(draws.var().std(), np.sqrt(given_tau + from_tau), rtol=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sum_of_squares_moves_as_it_does_with_the_coefficients(kind):
    results, block = fitted_rows(kind, 500)
    family, fitted = block.fit.family, block.fit.rule.fitted
    error, parts = fitted.error, fitted.model.parts

    def posterior(coefficients):
        moved = replace(fitted, coefficients=coefficients, limits=fitted.limits + np.c_[[-1, 1]])
        return moved.posterior(family, block.units, moved.parameters_at(family, block.units))

    centre = posterior(fitted.coefficients).mean.mean()

    def expected_squares(step):
        found = posterior(fitted.coefficients + step)
        return np.mean(found.variance + np.square(found.mean - centre))

    steps = 1e-4 * np.vstack([error.follow[parts.centre], error.shape_root]).T
    shared = sum(((expected_squares(step) - expected_squares(-step)) / 2e-4) ** 2 for step in steps)
    squares = np.square(family.conjugate(results.get_prediction().sample(2000).to_numpy()) - centre)
    own = squares.var(axis=1).mean() / 500
    assert shared > 0.3 * own
    assert_allclose(squares.mean(axis=0).var() - own, shared, rtol=0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_each_unit_keeps_its_own_posterior_where_the_spread_is_unsure(kind):
    _, block = fitted_rows(kind, 12)
    copula = block._copula(*block._with_loadings())
    assert np.linalg.norm(copula.widening, axis=1).max() > 0.05
    scores = SharedDraws(None, 40_000, 0, stratified=True).scores(copula, np.random.default_rng(0))
    levels = np.array([0.005, 0.05, 0.3, 0.5, 0.7, 0.95, 0.995])
    found = (copula.cdf(scores.T)[..., None] < levels).mean(axis=0)
    assert (np.abs(found - levels) < 4.5 * np.sqrt(levels * (1 - levels) / 40_000)).all()


def test_intervals_for_the_sd_and_for_a_share_cover():
    covered = []
    for seed in range(50):
        rng = np.random.default_rng(seed + 500)
        truth, se = rng.normal(size=300), rng.uniform(0.8, 2, 300)
        results = cf.fit("y ~ 1 | se**2", {"y": rng.normal(truth, se), "se": se})
        values = np.column_stack([truth, results.get_prediction().sample(256)])
        found = np.array([values.std(axis=0), (values > 1).mean(axis=0)])
        low, high = np.quantile(found[:, 1:], [0.025, 0.975], axis=1)
        covered.append((low <= found[:, 0]) & (found[:, 0] <= high))
    assert (np.mean(covered, axis=0) >= 0.86).all()


def screen(kind, n, seed):
    """Some true values, 70% of them null, and their posterior."""
    rng = np.random.default_rng(seed)
    effect, group = rng.normal(0, 2, n) * (rng.random(n) < 0.3), rng.integers(0, 5, n)
    if kind == "poisson":
        truth = np.exp(effect / 3)
        results = cf.fit("y ~ 1 | 10", {"y": rng.poisson(10 * truth)}, family="poisson", null=1)
        return truth, results.get_prediction()
    formula = "y ~ s(g, bs='re') | 1" if kind == "groups" else "y ~ 1 | 1"
    sides = "learn" if kind == "sides" else "equal"
    results = cf.fit(formula, {"y": rng.normal(effect), "g": group}, null=0, sides=sides)
    return effect, results.get_prediction()


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "sides", "groups"])
def test_with_a_null_each_unit_keeps_its_own_posterior(kind):
    _, posterior = screen(kind, 25, 0)
    draws, null = posterior.sample(4000).to_numpy(), float(kind == "poisson")
    checks = [(draws == null, posterior.lfdr())]
    checks += [(draws <= null + gap, posterior.cdf(null + gap)) for gap in (-0.5, 0, 0.5, 1.5)]
    for events, chance in checks:
        margin = 4.5 * np.sqrt(chance * (1 - chance) / 4000) + 1 / 4000
        assert (np.abs(events.mean(axis=1) - chance) < margin).all()


def test_an_interval_for_the_share_above_a_null_covers():
    covered = []
    for seed in range(40):
        truth, posterior = screen("gaussian", 300, seed)
        low, high = (posterior.sample(256) > 0).mean().quantile([0.05, 0.95])
        covered.append(low <= np.mean(truth > 0) <= high)
    assert np.mean(covered) >= 0.78
