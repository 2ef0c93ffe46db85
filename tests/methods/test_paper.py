"""`method="paper"` against the paper's equations, written out plainly."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose

import cfmodel as cf

LAMBDAS = [0.003, 0.1, 3.0]


def standard(values):
    values = np.asarray(values)
    return (values - values.mean()) / values.std()


def ridge_path(quadratic, linear):
    """ψ and mean CV for each λ, by refitting, where unit i's loss is ψᵀQᵢψ + 2 Wᵢᵀψ."""
    n, size = linear.shape
    for lam in LAMBDAS:
        gram, total = quadratic.sum(axis=0) + n * lam * np.eye(size), linear.sum(axis=0)
        refits = [
            -np.linalg.solve(gram - q, total - w) for q, w in zip(quadratic, linear, strict=True)
        ]
        losses = [p @ q @ p + 2 * w @ p for p, q, w in zip(refits, quadratic, linear, strict=True)]
        yield -np.linalg.solve(gram, total), np.mean(losses)


def assert_follows(results, quadratic, linear):
    solutions, cv = zip(*ridge_path(quadratic, linear), strict=True)
    assert_allclose(results.cv_results["lambda"], LAMBDAS)
    assert_allclose(results.cv_results["cv"], cv, rtol=1e-7)
    assert results.cv_results["selected"].idxmax() == np.argmin(cv)
    assert_allclose(results.params, solutions[np.argmin(cv)], rtol=1e-6, atol=1e-10)


def outer(z):
    return z[:, :, None] * z[:, None, :]


@pytest.mark.parametrize("a", [0, 1])
def test_coefficients_and_cv_for_unequal_variances(a):
    data = simulated.units(n=120)
    u, x, log_noise = standard(data.y), standard(data.x), standard(np.log(data.noise))
    one, zero = np.ones(len(u)), np.zeros(len(u))
    z, w = np.c_[one, u, u**2, x, u * x], np.c_[zero, one, 2 * u, zero, x]
    shared = np.c_[log_noise, log_noise**2 - 1]
    z, w = (np.c_[side, shared * side.sum(axis=1)[:, None]] for side in (z, w))
    weight = data.noise.to_numpy() ** (2 - a)
    weight /= weight.mean()
    results = cf.fit("y ~ x | noise", data, method="paper", a=a, lam=LAMBDAS)
    assert_follows(results, weight[:, None, None] * outer(z), weight[:, None] * w)
    assert_allclose(results.score_function(), z @ results.params / data.y.std(ddof=0))


def test_coefficients_and_cv_with_radial_functions():
    data = simulated.units(n=120)
    data["x"] = data.x.round()  # with so few values, each is a centre
    u, x = standard(data.y), standard(data.x)
    features = np.c_[x, np.exp(-0.5 * ((x[:, None] - np.unique(x)) / 0.8) ** 2)]
    z = np.c_[u**0, u, features, u[:, None] * features]
    w = np.c_[0 * u, u**0, 0 * features, features]
    results = cf.fit("y ~ s(x) | 1", data, method="paper", q=1, h=0.8, lam=LAMBDAS)
    assert_follows(results, outer(z), w)


def test_the_bandwidth_is_the_one_with_the_least_cv():
    data, bandwidths = simulated.units(), [0.3, 1, 5]
    fits = [cf.fit("y ~ s(x) | noise", data, method="paper", h=h) for h in bandwidths]
    best = min(fits, key=lambda results: results.cv_results["cv"].min())
    tuned = cf.fit("y ~ s(x) | noise", data, method="paper", h=bandwidths)
    assert_allclose(tuned.params, best.params)


def test_the_discrete_hyvarinen_score_with_its_boundary_terms():
    data = simulated.units("poisson", 150).assign(noise=1.0)
    data["y"] = np.random.default_rng(1).poisson(2 * data.truth)
    assert {0, 1, 2, 3} <= set(data.y)
    quadratic, linear, mean, sd = [], [], data.y.mean(), data.y.std(ddof=0)
    for y, x in zip(data.y, standard(data.x), strict=True):
        u = (np.arange(y + 2) - mean) / sd
        s = np.c_[u**0, u, u**2, x * u**0, x * u]
        if y == 0:
            plain, squared = (s[1] + s[0]) / 2, 0 * s[0]
        elif y == 1:
            plain, squared = (s[2] + s[1]) / 2, (s[1] + s[0]) / 2
        else:
            plain, squared = (s[y + 1] + s[y] - s[y - 1] - s[y - 2]) / 2, (s[y] + s[y - 1]) / 2
        quadratic.append(np.outer(squared, squared))
        linear.append(plain / 2)
    results = cf.fit("y ~ x", data, family="poisson", method="paper", lam=LAMBDAS)
    scale = np.mean(data.y > 0)  # λ is relative to the intercept's curvature
    assert_follows(results, np.array(quadratic) / scale, np.array(linear) / scale)


def test_a_linear_score_is_the_conjugate_normal_rule():
    data = simulated.units(n=300).assign(noise=0.8)
    results = cf.fit("y ~ 1 | noise", data, method="paper", q=1, lam=1e-12)
    kept = 1 - 0.8 / data.y.var(ddof=0)
    mean, variance = data.y.mean() + kept * (data.y - data.y.mean()), kept * 0.8
    posterior = results.get_prediction()
    assert_allclose(posterior.predicted_mean, mean)
    assert_allclose(posterior.se_mean**2, variance)
    assert_allclose(posterior.mgf(0.7), np.exp(0.7 * mean + 0.49 * variance / 2))
    assert_allclose(posterior.characteristic(2), np.exp(2j * mean - 2 * variance))
    assert_allclose(posterior.quantile(0.975), mean + 1.959964 * np.sqrt(variance), atol=1e-6)


@pytest.mark.parametrize("epsilon", [0.01, 0.6])
def test_moments_are_tweedies_with_the_floor(epsilon):
    data = simulated.units(prior="sparse")
    results = cf.fit("y ~ x | noise", data, method="paper", epsilon=epsilon)
    calm = data[data.y.abs() < 2.5]
    score, slope = (results.score_function(calm, derivative=order) for order in (0, 1))
    posterior = results.get_prediction(calm)
    variance = np.maximum(calm.noise + calm.noise**2 * slope, epsilon * calm.noise)
    assert_allclose(posterior.predicted_mean, calm.y + calm.noise * score)
    assert_allclose(posterior.se_mean**2, variance)


def test_moment_intervals_are_normal_and_mgf_intervals_take_the_scores_skew():
    data = simulated.units("poisson", 2000).assign(noise=0.5)
    data["y"] = np.random.default_rng(1).normal(2 * data.truth, np.sqrt(0.5))
    calm, levels = data[data.y.between(1, 4)], [0.05, 0.5, 0.95]

    def skew(results):
        return results.get_prediction(calm).quantile(levels) @ [1, -2, 1]

    plain = cf.fit("y ~ 1 | noise", data, method="paper", intervals="moments")
    matched = cf.fit("y ~ 1 | noise", data, method="paper")
    assert_allclose(skew(plain), 0, atol=1e-10)
    assert (skew(matched) * np.sign(matched.params["y^2"]) > 1e-4).all()


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_the_polynomial_does_not_blow_up_beyond_the_data(family):
    data = simulated.units(family)
    results = cf.fit("y ~ s(x) | noise", data, family=family, method="paper", q=3)
    far = data.nlargest(5, "y").assign(y=lambda top: 6 * top.y)
    assert (results.predict(far) / simulated.raw(family, far)).between(0.2, 1.5).all()


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_rows_too_noisy_to_fit_still_count_in_the_risk(family):
    data = simulated.units(family)
    noisy = {"gaussian": (5, 1e6), "poisson": (0, 1e-6), "gamma": (1, 1e-4)}
    data.loc[3, ["y", "noise"]] = noisy[family]
    formula = "y ~ x | noise"
    losses = cf.fit(formula, data, family=family, method="paper")._fit.report.loss
    without = cf.fit(formula, data.drop(3), family=family, method="paper")._fit.report.loss
    assert np.median(np.abs(np.delete(losses, 3) - without)) < 0.01
    table = cf.compare(formula, data, family=family, methods=["linear", "paper"])
    assert_allclose(table["gap"], table["risk"] - table["risk"].min(), atol=1e-12)


def test_terms_get_no_p_values_as_the_paper_has_no_test():
    formula, data = "y ~ s(unrelated) | noise", simulated.units()
    for method, numbers in (("anchored", 2), ("paper", 1)):  # the edf, and then any p-value
        text = str(cf.fit(formula, data, method=method).summary())
        row = next(line for line in text.splitlines() if line.startswith("s(unrelated)"))
        assert len(row.split()) == 2 + numbers


def test_too_many_centres_are_refused():
    smooths = " + ".join(f"s(x**{power})" for power in range(1, 6))
    with pytest.raises(cf.FormulaError, match="2,500 centres in all"):
        cf.fit(f"y ~ {smooths} | noise", simulated.units(), method="paper", J=500)


def test_a_fallback_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr("cfmodel._tuning.prior.MOST_STEPS", 1)
    with pytest.warns(cf.ConvergenceWarning):
        assert not cf.fit("y ~ x | noise", simulated.units(), method="paper").converged


@pytest.mark.filterwarnings("ignore:The estimated risk is negative")
def test_overshooting_on_overstated_variances_is_announced():
    genes = cf.datasets.load_airway()[::5]
    cf.fit("y ~ s(expr) | sigma2", genes, method="paper")
    with pytest.warns(cf.CfModelWarning, match="spreads the estimates out"):
        cf.fit("y ~ s(expr) | 3 * sigma2", genes, method="paper")
