"""The objective's derivatives, against a likelihood written out from the model's statement."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from prior.derivatives import differences
from scipy import special, stats

from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._fitting.coefficient_prior import WeakPrior, initial_penalty
from cfmodel._fitting.likelihood import in_chunks, on_chunks
from cfmodel._fitting.objective import objective
from cfmodel._prior.model import ONE_CONJUGATE, POINT, SPIKE, Components, PriorModel
from cfmodel._regression.features import Features, Inputs, LinearBlock
from cfmodel._regression.groups import GroupBlock

CENTRE, SCALE, MULTIPLES, SLAB = 0.2, 0.6, np.array([0.5, 1.0, 2.0, 4.0]), 5.0
EXTRA_SHAPE, END_SD, SHIFTS = 0.25, 2.0, (-2.0, -9.0)
MODELS = [(f, kind) for f in simulated.ALL_FAMILIES for kind in ("free", "center", "linear")]
MODELS += [(f, "ends") for f in ("poisson", "gamma", "binomial")]
MODELS += [(f, kind) for f in ("gaussian", "poisson") for kind in ("map", "map in all parts")]
GROUP, EDGES = np.arange(60) % 4, np.array([[0, 1], [1, 2]])
every_model = pytest.mark.parametrize(
    ("name", "kind"), [*MODELS, *((f, "null") for f in simulated.ALL_FAMILIES)]
)


def model_of(name, kind):
    inputs = Inputs(np.array([0]), np.zeros(1), np.ones(1))
    features = Features((LinearBlock(0, ("x",), inputs, False),))
    if kind.startswith("map"):
        groups = (GroupBlock(1, tuple("abcd"), np.array([1]), edges=EDGES),)
        features = replace(features, groups=groups)
        return replace(model_of(name, "free"), features=features, grouped_shape=kind != "map")
    if kind == "linear":
        return PriorModel(features, np.array([0]), CENTRE, SCALE, True, ONE_CONJUGATE)
    if kind in ("learn", "above"):
        parts, side = (("side",), 0) if kind == "learn" else ((), 1)
        cut = Components(MULTIPLES, ("spread", *parts), side), Components((SLAB,), parts, side)
        null = float(get_family(name).link.inverse(CENTRE))
        return replace(model_of(name, "null"), components=(POINT, *cut), null=null)
    free, spike = kind in ("free", "ends"), POINT if kind == "null" else SPIKE
    scaled = Components(
        MULTIPLES, ("spread", "skew") if free and name == "gaussian" else ("spread",)
    )
    components = spike, scaled, Components((SLAB,))
    if kind == "ends":
        components += (Components((END_SD, END_SD), shifts=SHIFTS),)
    return PriorModel(
        features, np.arange(2), CENTRE, SCALE, free, components, extra_shape=EXTRA_SHAPE
    )


def somewhere(model):
    return np.random.default_rng(0).normal(0, 0.4, model.parts.shape.stop)


def log_marginal(name, data, m, v):
    """Of y under the conjugate distribution with centre m and variance v on the link scale."""
    y, noise = data.y.to_numpy(), data.noise.to_numpy()
    if name == "gaussian":
        return stats.norm.logpdf(y, m, np.sqrt(v + noise))
    if np.max(v) < 1e-20:
        return {
            "poisson": lambda: stats.poisson.logpmf(y, noise * np.exp(m)),
            "gamma": lambda: stats.gamma.logpdf(y, noise / 2, scale=2 * np.exp(m) / noise),
            "binomial": lambda: stats.binom.logpmf(y, noise, special.expit(m)),
        }[name]()
    if name == "poisson":
        return stats.nbinom.logpmf(y, 1 / v, 1 / (1 + noise * v * np.exp(m)))
    if name == "gamma":
        return stats.f.logpdf(y, noise, 2 / v, scale=np.exp(m))
    return stats.betabinom.logpmf(y, noise, (1 + np.exp(m)) / v, (1 + np.exp(-m)) / v)


def log_likelihood(name, model, data, coefficients):
    family, x = get_family(name), data.x.to_numpy()
    width, skew, steps = (
        coefficients[getattr(model.parts, part)] for part in ("width", "skew", "tails")
    )

    def line(name):
        values, levels = (coefficients[getattr(model.parts, name + end)] for end in ("", "_levels"))
        trend = sum(value * x**power for power, value in enumerate(values)) + 0 * x
        return trend + (levels[GROUP] if len(levels) else 0)

    m, tau = CENTRE + SCALE * line("location"), SCALE * np.exp(line("spread") / 2)
    if not model.is_mixture:
        return log_marginal(name, data, *family.classical(m, tau**2)[:2]).sum()
    share = special.expit(line("odds"))
    p = special.softmax([steps[0], 0, *np.cumsum(steps[1:4]), *steps[4:]])  # outward from c = 1
    components = [(m, np.exp(width).sum() * tau**2)]
    components += [(m + skew.sum() * c * tau, (c * tau) ** 2) for c in MULTIPLES]
    components += [(m, np.full(len(x), (SLAB * SCALE) ** 2))]
    components += [(m + shift, (END_SD * SCALE) ** 2 + 0 * m) for shift in SHIFTS[: len(steps) - 4]]
    densities = [
        log_marginal(name, data, *family.long_tailed(*each, EXTRA_SHAPE)[:2]) for each in components
    ]
    weights = np.vstack([share, np.outer(p, 1 - share)])
    return special.logsumexp(densities, b=weights, axis=0).sum()


def function(name, model, data):
    """The objective, of the coefficients and an error in m."""
    x = np.c_[data.x, GROUP]
    chunks = in_chunks(model, Units(data.y.to_numpy(), data.noise.to_numpy(), x))
    weak = WeakPrior.of(model, get_family(name), chunks[0][0], chunks[0][1].shape.dense)
    penalty = initial_penalty(model, weak, len(data))
    return partial(objective, partial(on_chunks, get_family(name), model, chunks), penalty)


def dense(matrix):
    if matrix.levels is None:
        return matrix.dense
    return np.block([[matrix.dense, matrix.cross.T], [matrix.cross, matrix.levels.toarray()]])


@every_model
def test_the_sums_are_the_log_likelihood_and_its_gradient(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at = somewhere(model)
    here, there = (function(name, model, data)(b, None).sums for b in (at, -at))
    rise = log_likelihood(name, model, data, -at) - log_likelihood(name, model, data, at)
    assert there.loglik - here.loglik == pytest.approx(rise, rel=1e-7)
    expected = differences(lambda b: log_likelihood(name, model, data, b), at)
    assert_allclose(here.gradient, expected, rtol=1e-5, atol=1e-6)


@every_model
def test_the_objectives_gradient_is_its_slope(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at, call = somewhere(model), function(name, model, data)
    error = call(at, None).centre_error if model.free_location else None
    for _ in range(8 * model.free_location):  # the error blurs the spike, which moves the error
        error = call(at, error).centre_error
    here = call(at, error)
    assert (np.abs(here.reml_gradient).max() > 0.01) == model.free_location
    assert_allclose(here.gradient, differences(lambda b: call(b, error).value, at), atol=5e-5)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_the_fit_climbs_the_objective_with_the_centre_at_its_mode(name):
    model, data = model_of(name, "linear"), simulated.units(name, 60)
    call, centre = function(name, model, data), model.parts.centre

    def at_mode(shape):
        point = call(np.r_[0, 0, shape], None)
        for _ in range(30):
            step = np.r_[point.centre_error.solve(point.mode_gradient[centre]), 0]
            point = call(point.coefficients + step, point.centre_error)
        return point

    point = at_mode(np.array([0.5]))
    expected = differences(lambda shape: at_mode(shape).value, np.array([0.5]))
    assert abs(point.profile_gradient[-1] - expected) < 0.1 * abs(
        point.mode_gradient[-1] - expected
    )


def test_the_objective_of_one_normal_is_the_restricted_likelihood():
    model, data = model_of("gaussian", "linear"), simulated.units("gaussian", 60)
    call, design = function("gaussian", model, data), SCALE * np.c_[np.ones(60), data.x]

    def both(log_spread):
        start = call(np.array([0, 0, log_spread]), None)
        mode = start.coefficients + np.r_[start.centre_error.solve(start.gradient[:2]), 0]
        point = call(mode, start.centre_error)
        sds = np.r_[1e3, point.penalty.centre.sds]
        cov = design * sds**2 @ design.T + np.diag(data.noise + SCALE**2 * np.exp(log_spread))
        exact = stats.multivariate_normal.logpdf(data.y - CENTRE, cov=cov)
        return np.array([point.value - point.penalty.log_h(mode).value, exact])

    found, expected = both(1.0) - both(-2.0)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", simulated.ALL_FAMILIES)
def test_the_gradient_holds_where_rows_are_more_precise_than_the_centre(name):
    model, data = model_of(name, "free"), simulated.units(name, 60, prior="heavy")
    at, call = somewhere(model), function(name, model, data)
    error = replace(call(at, None).centre_error, cov=0.5 * np.eye(2))
    here = call(at, error).sums
    assert here.loglik != pytest.approx(call(at, None).sums.loglik, abs=0.1)
    expected = differences(lambda b: call(b, error).sums.loglik, at)
    assert_allclose(here.gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "kind"), [*MODELS[:-4], ("gaussian", "null"), ("poisson", "map")])
def test_the_curvature_is_the_gradients_slope(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at, call, centre = somewhere(model), function(name, model, data), model.parts.centre
    expected = -differences(lambda b: call(b, None).sums.gradient, at)
    sums = call(at, None).sums
    found = np.block([[dense(sums.centre), sums.mixed], [sums.mixed.T, sums.shape]])
    if kind == "map":  # that block is kept positive
        found[centre, centre] = expected[centre, centre] = 0
    tolerance = 1e-6 if name == "gaussian" else 1e-4
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@every_model
def test_the_weak_priors_curvature(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60)
    at, shape = somewhere(model), slice(model.parts.spread.start, model.parts.tails.stop)
    log_h = function(name, model, data)(at, None).penalty.log_h
    bend = -differences(lambda b: log_h(b).gradient, at)
    assert_allclose(log_h(at).curvature, bend[shape, shape], atol=1e-6)


@pytest.mark.parametrize("kind", ["learn", "above"])
@pytest.mark.parametrize("name", simulated.ALL_FAMILIES)
def test_the_derivatives_of_components_that_are_cut_at_a_null(name, kind):
    model, data = model_of(name, kind), simulated.units(name, 60, prior="heavy")
    at, call = somewhere(model), function(name, model, data)
    sums = call(at, None).sums
    gradient = differences(lambda b: call(b, None).sums.loglik, at)
    assert_allclose(sums.gradient, gradient, rtol=1e-3, atol=1e-3)
    hessian = differences(lambda b: call(b, None).sums.gradient, at)
    assert_allclose(sums.shape, -hessian, rtol=1e-3, atol=2e-3)
