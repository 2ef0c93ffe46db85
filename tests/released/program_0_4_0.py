"""A program written for release 0.4.0. Add calls to it, but never change one.

With the programs of the earlier releases, it makes every public call of that release.
"""

import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import sparse, special

import cfmodel as cf

rng = np.random.default_rng(4)
n = 240
units = pd.DataFrame(rng.normal(size=(n, 12))).add_prefix("x_")
units["area"], units["year"] = np.divmod(np.arange(n), 8)
units["risk"], units["trials"] = rng.uniform(0.1, 0.3, n), rng.integers(100, 300, n)
effect = rng.uniform(0.6, 1.2, n) * (rng.uniform(size=n) < 0.25)
units["deaths"] = rng.binomial(units.trials, special.expit(special.logit(units.risk) + effect))
units["cases"] = rng.poisson(40 * np.exp(effect))
units["s2"] = np.exp(2 * effect) * rng.chisquare(30, n) / 30
units["y"] = rng.normal(effect, 0.15)
units["walk"] = rng.normal(rng.normal(0, 0.5, (30, 8)).cumsum(axis=1).ravel(), 0.3)
units["wide"] = rng.normal(units.x_0, 1.1)
units["curved"] = rng.normal(units.x_0**2, 0.6)

for formula, options in {
    "y ~ x_0 | 0.0225": {"null": 0, "sides": "learn"},
    "-y ~ 1 | 0.0225": {"null": 0, "sides": "below"},
    "cases ~ 1 | 40": {"family": "poisson", "null": 1, "sides": "above"},
    "s2 ~ 1 | 30": {"family": "gamma", "null": 1, "sides": "equal"},
    "deaths ~ 1 | trials": {"family": "binomial", "null": "risk"},
}.items():
    res = cf.fit(formula, units, **options)
    table = res.summary_frame()
    assert list(table)[4:] == ["lfsr", "svalue", "lfdr", "qvalue"]
    called = table["svalue"] < 0.05
    assert called.sum() > 40, formula
    assert np.mean(effect[called] == 0) < 0.2, formula
    res.save("fit.cfmodel")
    assert_allclose(cf.load("fit.cfmodel").predict(units[:5]), table["mean"][:5], rtol=1e-6)
sided = cf.fit("y ~ x_0 | 0.0225", units, null=0, sides="learn")
assert "side:x_0" in sided.params
assert sided.plot_partial("x_0", part="side").has_data()

res = cf.fit("deaths ~ offset(logit(risk)) | trials", units, family="binomial")
post = res.get_prediction()
ratio = post.relative(to="risk")
assert_allclose(ratio.predicted_mean, post.predicted_mean / units.risk)
assert_allclose(ratio.prob(lower=1), post.relative(units.risk).prob(lower=1))
assert np.corrcoef(ratio.ranks()["rank"], effect)[0, 1] < -0.5
assert_allclose(res.raw_estimates()["estimate"], units.deaths / units.trials)
assert (res.raw_estimates()["se"] > 0).all()

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    check = cf.fit("curved ~ x_0 | 0.3", units).check()
    cf.fit("y ~ x_0 + I(2 * x_0) | 0.0225", units, null=0)
assert list(check) == ["against", "part", "pvalue", "coverage", "advice"]
assert check["advice"].iloc[0] == "s(x_0)"
assert caught
assert all(isinstance(each.message.code, str) for each in caught)

res = cf.fit("walk ~ s(year, bs='ar1') + s(year, area, bs='ar1') | 0.09", units)
assert res.get_prior({"area": 0, "year": [8, 12]}).se_mean.is_monotonic_increasing
for term in ("pool('x_*')", "pool(x_0, x_1, x_2)"):
    assert cf.fit(f"wide ~ {term} | 1", units).params.filter(like="x_0").iloc[0] > 0.7

counts, samples = cf.datasets.load_airway_counts()
counts = counts.head(300)
settings = {"design": "~ cell + dex", "contrast": ("dex", "trt", "untrt")}
controls = counts.index[counts.min(axis=1) > 50][:100]
res = cf.fit_fold_changes(counts, samples, controls=controls, sides="learn", **settings)
assert "baseMean" in res.raw_estimates()
assert_allclose(res.augment(counts[::-1])["mean"], res.fittedvalues[::-1])
unnamed = cf.fit_fold_changes(sparse.csr_matrix(counts.to_numpy()), samples, **settings)
assert pd.Series(res.fittedvalues.to_numpy()).corr(unnamed.fittedvalues) > 0.9
assert "svalue" in cf.shrink(cf.datasets.load_airway().head(400), "~ expr", sides="learn")
