"""A program written for release 0.1.0 (commit 31f6763). Add calls to it, but never change one."""

import pickle

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cfmodel as cf

rng = np.random.default_rng(1)
n = 150
units = pd.DataFrame(
    {
        "x": rng.uniform(size=n),
        "z": rng.normal(size=n),
        "g": rng.choice(["a", "b", "c"], n),
        "se": rng.uniform(0.4, 1, n),
        "expected": rng.uniform(2, 30, n),
        "df": rng.integers(4, 9, n),
    },
    index=[f"unit{i}" for i in range(n)],
)
effect = rng.normal(2 * units.x - 1, 0.5)
units["y"] = rng.normal(effect, units.se)
units["cases"] = rng.poisson(units.expected * np.exp(effect))
units["s2"] = np.exp(effect) * rng.chisquare(units.df) / units.df
units.loc["unit3", "z"] = np.nan
new = units.iloc[5:10]

res = cf.fit("y ~ s(x) + z + g | se**2", units, family="gaussian", missing="drop", seed=0)
table = res.summary_frame(alpha=0.1)
assert list(table) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "lfsr", "svalue"]
assert table.index.equals(units.index)
assert table["mean"].isna().sum() == 1
assert np.nanmean((table["mean"] - effect) ** 2) < 0.7 * np.mean((units.y - effect) ** 2)
assert_allclose((res.fittedvalues + res.resid).dropna(), units.y.drop("unit3"))
assert_allclose(res.predict(new=new), res.fittedvalues[new.index])
assert (res.nobs, res.method, res.converged) == (n - 1, "anchored", True)
assert (res.model.family, res.model.formula) == ("gaussian", "y ~ s(x) + z + g | se**2")
assert 0 < res.risk < 1
assert res.risk_se > 0
assert {"Intercept", "z", "g[T.b]", "log_tau2:Intercept"} <= set(res.params.index)
assert_allclose(res.bse, np.sqrt(np.diag(res.cov_params())))
assert res.conf_int(alpha=0.1).shape == (len(res.params), 2)
assert_allclose(res.edf.sum(), res.df_model)
assert isinstance(res.cv_results, pd.DataFrame)
summary = res.summary(alpha=0.1)
assert all("s(x)" in text for text in (str(summary), summary.as_html(), summary.as_latex()))
assert len(res.score_function(new=new, derivative=1)) == 5
basis, slopes = res.design_matrices(new=new)
assert basis.shape == slopes.shape
assert "anchor" in basis

post = res.get_prediction(new=new)
assert_allclose(post.predicted_mean, post.summary_frame(alpha=0.1)["mean"])
assert_allclose(post.conf_int(alpha=0.2)[["lower", "upper"]], post.quantile(q=[0.1, 0.9]))
assert_allclose(post.cdf(a=post.quantile(0.3)), 0.3, atol=1e-4)
assert_allclose(post.prob(lower=-1, upper=1), post.cdf(1) - post.cdf(-1), atol=1e-9)
assert (post.svalue(threshold=0.1) <= post.lfsr(threshold=0.1) + 1e-12).all()
draws = post.sample(n=2000, seed=1)
assert draws.shape == (5, 2000)
assert (abs(draws.mean(axis=1) - post.predicted_mean) < 0.2 * post.se_mean).all()
assert post.sample(seed=None).shape == (5, 1)
assert_allclose(post.mgf(t=0), 1)
assert_allclose(post.characteristic(t=0), 1)

for axes in (
    res.plot_shrinkage(color="red", ax=None),
    res.plot_ma(x="x", svalue=0.05, ax=None),
    res.plot_score(x=units.x, color="red", ax=None),
    res.plot_intervals(top=5, alpha=0.1, labels=units.g, ax=None),
    res.plot_partial(term="s(x)", part="location", alpha=0.1, ax=None),
    res.plot_qq(ax=None),
):
    assert axes.has_data()

res.save(path="fit.cfmodel")
for copy in (
    cf.load(path="fit.cfmodel", trusted=False, context=None),
    pickle.loads(pickle.dumps(res)),
):
    assert_allclose(copy.predict(new), res.predict(new))

options = {
    "anchored": {"center": 1, "correction": False},
    "paper": {"J": 5, "q": 2, "h": (1, 2), "lam": (0.1, 1), "a": 1, "K": 1, "epsilon": 0.25},
    "deconv": {"df": 4, "c0": 1},
    "linear": {},
    "mle": {},
}
for family, formula in {
    "gaussian": "y ~ s(x, k=5) | se^2",
    "poisson": "cases ~ x | expected",
    "gamma": "s2 ~ x | df",
}.items():
    model = cf.CfModel.from_formula(formula, units, family=family, missing="raise", context=None)
    for method, given in options.items():
        fitted = model.fit(method=method, seed=1, **given)
        assert isinstance(fitted, cf.CfResults)
        assert isinstance(fitted.get_prediction(), cf.Posterior)
        assert np.isfinite(fitted.summary_frame()).all(axis=None)

model = cf.CfModel("y ~ bend(x) + I(se > cut) | se**2", units, context={"bend": np.sin, "cut": 0.7})
assert model.fit("ebcf", folds=3).nobs == n
assert model.fit("paper", intervals="moments").plot_cv(ax=None).has_data()
assert model.fit().plot_cv().has_data()
assert cf.fit("y ~ poly(x, 2) + C(g) * x | 0.5", units.to_dict("list")).nobs == n

ranking = cf.compare("y ~ x | se**2", units, family="gaussian", methods=["mle", "linear"], seed=0)
assert list(ranking.index) == ["linear", "mle"]
assert {"risk", "risk_se", "gap", "gap_se", "df_model", "converged"} <= set(ranking)

assert {"y", "sigma2", "expr", "gene_length", "symbol"} <= set(cf.datasets.load_airway())
assert all(map(callable, (cf.datasets.load_airway_counts, cf.rbridge.deseq2, cf.rbridge.airway)))
for error, call in {
    cf.FormulaError: lambda: cf.fit("y ~ absent | se**2", units),
    cf.DataError: lambda: cf.fit("y ~ z | se**2", units, missing="raise"),
    cf.OptionError: lambda: cf.fit("y ~ x | se**2", units, method="absent"),
    cf.SavedFitError: lambda: cf.load(__file__),
}.items():
    assert issubclass(error, cf.CfModelError)
    np.testing.assert_raises(error, call)
assert issubclass(cf.DependencyError, ImportError)
assert issubclass(cf.ConvergenceWarning, cf.CfModelWarning)
