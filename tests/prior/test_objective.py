"""The objective's derivatives, against a likelihood written out from the model's statement."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from prior.derivatives import differences
from scipy import special, stats

from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._prior.features import Features, Inputs, LinearBlock
from cfmodel._prior.model import Model
from cfmodel._prior.objective import totals
from cfmodel._prior.penalty import Penalty

CENTRE, SCALE, LADDER, SLAB = 0.2, 0.6, np.array([0.5, 1.0, 2.0, 4.0]), 5.0
MODELS = [(f, kind) for f in simulated.ALL_FAMILIES for kind in ("free", "center", "linear")]
every_model = pytest.mark.parametrize(("name", "kind"), [*MODELS, ("gaussian", "null")])


def model_of(name, kind):
    inputs = Inputs(np.array([0]), np.zeros(1), np.ones(1))
    features = Features((LinearBlock(0, ("x",), inputs, False),))
    if kind == "linear":
        one, none = np.ones(1), np.zeros(0)
        return Model(features, np.array([0]), CENTRE, SCALE, True, None, one, none, False)
    free, spike = kind == "free", "point" if kind == "null" else "narrow"
    slabs, skewed = np.array([SLAB]), free and name == "gaussian"
    return Model(features, np.arange(2), CENTRE, SCALE, free, spike, LADDER, slabs, skewed)


def somewhere(model):
    return np.random.default_rng(0).normal(0, 0.4, model.parts.tails.stop)


def log_marginal(name, data, m, v):
    """Of y under the conjugate distribution with centre m and variance v on the link scale."""
    y, noise = data.y.to_numpy(), data.noise.to_numpy()
    if name == "gaussian":
        return stats.norm.logpdf(y, m, np.sqrt(v + noise))
    if name == "poisson":
        return stats.nbinom.logpmf(y, 1 / v, 1 / (1 + noise * v * np.exp(m)))
    if name == "gamma":
        return stats.f.logpdf(y, noise, 2 / v, scale=np.exp(m))
    return stats.betabinom.logpmf(y, noise, (1 + np.exp(m)) / v, (1 + np.exp(-m)) / v)


def log_likelihood(name, model, data, coefficients):
    family, x = get_family(name), data.x.to_numpy()
    location, spread, null, width, skew, steps = (coefficients[part] for part in model.parts)

    def line(values):
        return sum(value * x**power for power, value in enumerate(values)) + 0 * x

    m, tau = CENTRE + SCALE * line(location), SCALE * np.exp(line(spread) / 2)
    if not model.is_mixture:
        return log_marginal(name, data, *family.classical(m, tau**2)[:2]).sum()
    share = special.expit(line(null))
    p = special.softmax([steps[0], 0, *np.cumsum(steps[1:])])  # outward from c = 1
    components = [(m, np.exp(width).sum() * tau**2)]
    components += [(m + skew.sum() * c * tau, (c * tau) ** 2) for c in LADDER]
    components += [(m, np.full(len(x), (SLAB * SCALE) ** 2))]
    densities = [log_marginal(name, data, *family.long_tailed(*each)[:2]) for each in components]
    weights = np.vstack([share, np.outer(p, 1 - share)])
    return special.logsumexp(densities, b=weights, axis=0).sum()


def sums(name, model, data, coefficients, error=0.0):
    units = Units(data.y.to_numpy(), data.noise.to_numpy(), data[["x"]].to_numpy())
    cov = error * np.eye(model.parts.location.stop)
    return totals(get_family(name), model, coefficients, cov, units, model.features.matrix(units.x))


@every_model
def test_the_value_and_gradient_are_the_log_likelihoods(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at = somewhere(model)
    here, there = (sums(name, model, data, b) for b in (at, -at))
    rise = log_likelihood(name, model, data, -at) - log_likelihood(name, model, data, at)
    assert there.loglik - here.loglik == pytest.approx(rise, rel=1e-7)
    expected = differences(lambda b: log_likelihood(name, model, data, b), at)
    assert_allclose(here.gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", simulated.ALL_FAMILIES)
def test_the_gradient_holds_where_rows_are_more_precise_than_the_centre(name):
    model, data = model_of(name, "free"), simulated.units(name, 60, prior="heavy")
    at = somewhere(model)
    here = sums(name, model, data, at, error=0.5)
    assert here.loglik != pytest.approx(sums(name, model, data, at).loglik, abs=0.1)
    expected = differences(lambda b: sums(name, model, data, b, error=0.5).loglik, at)
    assert_allclose(here.gradient, expected, rtol=1e-5, atol=1e-6)


@every_model
def test_the_curvature_is_the_gradients_slope(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at, location = somewhere(model), model.parts.location
    expected = -differences(lambda b: sums(name, model, data, b).gradient, at)
    found = sums(name, model, data, at).curvature
    if name != "gaussian":  # that block holds Fisher's information
        found[location, location] = expected[location, location] = 0
    tolerance = 1e-6 if name == "gaussian" else 1e-3
    assert_allclose(np.triu(found), np.triu(expected), rtol=tolerance, atol=tolerance)


@every_model
def test_the_weak_priors_derivatives(name, kind):
    model = model_of(name, kind)
    penalty, at = Penalty(model, get_family(name), 500, 0.3, active=True), somewhere(model)
    penalty.rows = 500
    _, gradient, curvature = penalty.typical(at)
    assert_allclose(gradient, differences(lambda b: penalty.typical(b)[0], at), atol=1e-6)
    bend, shape = -np.diag(differences(lambda b: penalty.typical(b)[1], at)), model.parts.spread
    assert_allclose(curvature[shape.start :], bend[shape.start :], atol=1e-6)
    whole = gradient - penalty.ridge * (at - penalty.mean)
    assert_allclose(whole, differences(penalty.value, at), atol=1e-6)
