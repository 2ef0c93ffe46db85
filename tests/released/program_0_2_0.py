"""A program written for release 0.2.0 (commit f68b1da). Add calls to it, but never change one."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cfmodel as cf

rng = np.random.default_rng(2)
n = 200
units = pd.DataFrame(
    {
        "x": rng.uniform(size=n),
        "z": rng.normal(size=n),
        "g": rng.choice(list("abcdef"), n),
        "day": rng.integers(0, 3, n),
        "se": rng.uniform(0.3, 0.6, n),
        "expected": rng.uniform(2, 30, n),
        "trials": rng.integers(10, 60, n),
        "df": rng.integers(4, 9, n),
    }
)
effect = rng.normal(0, 2, n) * (rng.uniform(size=n) < units.x)
units["y"] = rng.normal(effect, units.se)
units["s2"] = units.se**2 * rng.chisquare(units.df) / units.df
level = rng.normal(0, 0.5, 6)[pd.factorize(units.g, sort=True)[0]] + rng.normal(0, 0.2, n)
units["score"] = rng.normal(level, units.se)
units["cases"] = rng.poisson(units.expected * np.exp(level))
units["shown"] = units.cases.where(units.cases > 4)
units["hits"] = rng.binomial(units.trials, 1 / (1 + np.exp(-level)))
new = units.iloc[5:10]

res = cf.fit("y ~ s(x) | se**2", units, null=0)
post = res.get_prediction()
table = res.summary_frame()
assert_allclose(table[["lfdr", "qvalue"]], np.column_stack([post.lfdr(), post.qvalue()]))
called = table["qvalue"] < 0.05
assert called.sum() > 30
assert np.mean(effect[called] == 0) < 0.15
assert 0.25 < res.null_share < 0.75
assert "null:Intercept" in res.params
assert_allclose(res.augment(data=new[::-1], alpha=0.1, prefix="eb_").eb_mean, table["mean"][9:4:-1])
assert_allclose(res.predict(exog=new), res.get_prediction(exog=new).predicted_mean)
assert res.tvalues.index.equals(res.pvalues.index)
assert "s(x)" in str(res.summary(0.1, reference=1))
ranks = post.ranks(alpha=0.1)
assert list(ranks) == ["rank", "lower", "upper"]
assert_allclose(ranks["rank"].mean(), (n + 1) / 2, rtol=0.01)
assert_allclose(post.prob_top(k=10).sum(), 10, rtol=0.05)
for axes in (
    res.plot_shrinkage(reference=0),
    res.plot_ma("x", reference=0),
    res.plot_intervals(top=5, which="highest", reference=0),
    res.plot_prior(reference=0, ax=None),
    res.plot_partial("s(x)", part="null"),
):
    assert axes.has_data()

for method in ("anchored", "ebcf"):
    pooled = cf.fit("score ~ z + s(g, bs='re') | se**2", units, method=method)
    assert np.mean((pooled.fittedvalues - level) ** 2) < 0.6 * np.mean(units.se**2)
pooled = cf.fit("score ~ z + s(g, bs='re') | se**2", units)
assert any("g[a]" in name for name in pooled.params.index)
assert pooled.plot_partial("s(g, bs='re')").has_data()
unsampled = {"z": [0.0, 0.0], "g": ["a", "unseen"]}
prior = pooled.get_prior(new=unsampled)
assert_allclose(prior.predicted_mean, pooled.predict(unsampled))
assert prior.se_mean.iloc[1] > prior.se_mean.iloc[0]

for formula, options in {
    "score ~ s(g, day, bs='re') | se**2": {},
    "score ~ C(day) + s(x, by=C(day), k=5) | se**2": {},
    "score ~ s(x, by=z, bs='cr') | se**2": {},
    "y ~ x | s2 | df": {},
    "y ~ 1 | s2 | df + 20": {"moderated": True, "null": 0},
    "hits ~ s(g, bs='re') | trials": {"family": "binomial"},
    "hits ~ x | trials": {"family": sm.families.Binomial(), "method": "linear"},
    "shown ~ x | expected": {"family": "poisson", "censored": (0, 4)},
}.items():
    fitted = cf.fit(formula, units, **options)
    assert np.isfinite(fitted.summary_frame()).all(axis=None), formula
    fitted.save("fit.cfmodel")
    assert_allclose(cf.load("fit.cfmodel").predict(new), fitted.fittedvalues[new.index], rtol=1e-6)

ranking = cf.compare(["y ~ 1 | se**2", "y ~ x | se**2"], units, null=0)
assert ranking.index.names == ["formula", "method"]
assert ranking["gap"].iloc[0] == 0

columns = ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"]
genes = cf.datasets.load_airway().head(600)
shrunken = cf.shrink(
    genes[columns], "~ s(expr) + gene_length", data=genes[["gene_length"]], lfc_threshold=0.5
)
assert shrunken.index.equals(genes.index)
assert shrunken["svalue"].between(0, 1).any()
assert shrunken["log2FoldChange"].abs().mean() < genes["log2FoldChange"].abs().mean()
