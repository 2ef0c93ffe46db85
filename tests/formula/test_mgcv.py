"""With equal variances, the prior's mean is the curve that mgcv fits to the raw estimates."""

import numpy as np
import pandas as pd
import pytest
from live_r import run_r

import cfmodel as cf

pytestmark = pytest.mark.r("mgcv")

COVARIATES = {
    "factor": "g + s(x, by=g)",
    "numeric": "s(x, by=z)",
    "random": "x + s(h, bs='re')",
}
ROWS = 900


@pytest.fixture(scope="module")
def data():
    """The last row's level of h is in no other, and is left out of the fits."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=ROWS + 1), rng.normal(1, 1, ROWS + 1)
    g, h = rng.integers(3, size=ROWS + 1), np.r_[rng.geometric(0.06, ROWS), 0]
    means = {
        "factor": np.choose(g, [np.sin(6 * x), 1 + 2 * x, -1]),
        "numeric": z * (1 + np.sin(6 * x)),
        "random": x + rng.normal(0, 0.6, h.max() + 1)[h],
    }
    responses = {name: mean + rng.normal(size=ROWS + 1) for name, mean in means.items()}
    return pd.DataFrame({"x": x, "z": z, "g": pd.Categorical(g), "h": h, **responses})


@pytest.fixture(scope="module")
def mgcv(data):
    formulas = ", ".join(f"{name} = {name} ~ {terms}" for name, terms in COVARIATES.items())
    code = f"""
    d$h <- factor(d$h)
    lapply(list({formulas}), function(formula) {{
      fit <- mgcv::gam(formula, data = d[1:{ROWS}, ], method = "REML", drop.unused.levels = FALSE)
      as.numeric(predict(fit, d))
    }})"""
    return run_r(code, d=data.astype({"g": str}).astype({"g": "category"}))


@pytest.mark.parametrize("name", COVARIATES)
def test_the_prior_mean_is_mgcvs_fit(data, mgcv, name):
    results = cf.fit(f"{name} ~ {COVARIATES[name]} | 0.5", data[:ROWS])
    gap = results.predict(data[["x", "z", "g", "h"]]) - mgcv[name]
    # Each misses the true mean by 0.1 to 0.2, and that mean varies by 0.6 or more.
    assert np.sqrt(np.mean(gap**2)) < 0.06
    assert abs(gap[ROWS]) < 0.1


def test_a_new_level_has_the_variance_between_levels_as_well(data):
    results = cf.fit("random ~ x + s(h, bs='re') | 0.5", data[:ROWS])
    seen, new = results.get_prior({"x": 0.5, "h": [1, 0]}).se_mean ** 2
    assert new - seen == pytest.approx(0.6**2, rel=0.4)
