"""A program written for release 0.3.0 (commit 8729666). Add calls to it, but never change one.

With the programs of the earlier releases, it makes every public call of that release.
"""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cfmodel as cf

rng = np.random.default_rng(3)
n = 160
areas = pd.DataFrame({"district": np.arange(n) // 10, "urban": rng.uniform(size=n)})
areas["expected"] = rng.uniform(2, 20, n)
areas["trials"] = rng.integers(20, 60, n)
level = 0.4 * areas.urban + rng.normal(0, 0.4, 16)[areas.district] + rng.normal(0, 0.2, n)
areas["cases"] = rng.poisson(areas.expected * np.exp(level))
areas["hits"] = rng.binomial(areas.trials, 1 / (1 + np.exp(-level)))
areas["y"] = rng.normal(level, 0.3)
areas["low"] = np.where(areas.cases < 3, 0, 3)
areas["high"] = areas.low + 2
areas["shown"] = areas.cases.where(areas.cases > 5)

res = cf.fit("cases ~ urban + s(district, bs='re') | expected", areas, family="poisson")
post = res.get_prediction()
total = post.total(by=None, weights="expected")
assert isinstance(total, cf.Posterior)
assert_allclose(total.predicted_mean, post.predicted_mean @ areas.expected)
assert total.conf_int(alpha=0.01).iloc[0].diff().iloc[1] > 4 * total.se_mean.iloc[0]
rates = post.average(by="district", weights=areas.expected)
assert list(rates.summary_frame(alpha=0.1).index) == list(range(16))
assert_allclose(rates.cdf(rates.quantile(0.2)), 0.2, atol=1e-3)
assert_allclose(rates.ranks()["rank"].mean(), 8.5, rtol=0.01)
assert_allclose(rates.prob_top(3).sum(), 3, rtol=0.05)
assert rates.sample(4, seed=1).shape == (16, 4)
assert 0 <= rates.total(weights=np.r_[1, -1, np.zeros(14)]).prob(lower=0).iloc[0] <= 1
moved = post.benchmark(target=1.5, by=None, weights="expected")
assert_allclose(np.average(moved, weights=areas.expected), 1.5)
unsampled = pd.DataFrame({"district": 99, "urban": [0.2, 0.9], "expected": [5, 30]})
assert len(res.get_prior(unsampled).average(weights="expected").summary_frame()) == 1
assert len(res.variance_components(alpha=0.1)) == 2
assert len(res.group_effects(term="district", alpha=0.1, part="location")) == 16
assert res.diagnostics()["pvalue"].between(0, 1).all()
assert res.plot_funnel(reference=1, ax=None).has_data()
formulas = ["cases ~ 1 | expected", "cases ~ urban | expected"]
assert len(cf.compare(formulas, areas, family="poisson", groups="district")) == 2

context = {"edges": [(district, district + 1) for district in range(15)]}
for formula, options in {
    "y ~ s(district, bs='mrf', neighbours=edges) | 0.09": {"context": context},
    "y ~ urban + s(district, urban, bs='re') | 0.09": {},
    "hits / 1.5 ~ urban | trials / 1.5": {"family": "binomial", "fractional": True},
    "shown ~ urban | expected": {"family": "poisson", "censored": ("low", "high")},
}.items():
    fitted = cf.fit(formula, areas, **options)
    assert np.isfinite(fitted.summary_frame()).all(axis=None), formula
    fitted.save("fit.cfmodel")
    assert_allclose(cf.load("fit.cfmodel").predict(areas[:5]), fitted.fittedvalues[:5], rtol=1e-6)
survey = cf.CfModel("hits / 2 ~ 1 | trials / 2", areas, family="binomial", fractional=True)
assert survey.fit().nobs == n

effect = np.outer(rng.normal(0, 3, 200) * (rng.random(200) < 0.4), [1, 1, 0]).ravel()
long = pd.DataFrame({"gene": np.arange(200).repeat(3), "tissue": ["fat", "gut", "lung"] * 200})
long["expr"] = rng.normal(size=200).repeat(3)
long["y"] = rng.normal(effect)
across = {"unit": "gene", "across": "tissue"}
res = cf.fit("y ~ expr | 1", long, null=0, **across)
post = res.get_prediction()
assert np.mean((res.augment(long)["mean"] - effect) ** 2) < 0.5
gap = post.contrast(a="fat", b="lung")
means = res.fittedvalues.to_numpy().reshape(200, 3)
assert_allclose(gap.predicted_mean, means[:, 0] - means[:, 2], atol=1e-8)
assert len(gap.summary_frame()) == len(gap.ranks()) == len(post.lfdr(by_unit=True)) == 200
assert len(post.total(by="tissue").summary_frame()) == 3
assert len(res.patterns()) > 0
sharing = res.sharing(factor=0.5, lfsr=0.05)
assert sharing.loc["fat", "gut"] > sharing.loc["fat", "lung"]
assert list(res.correlation) == ["fat", "gut", "lung"]
assert res.plot_patterns(ax=None).has_data()
assert res.plot_sharing(factor=0.5, lfsr=0.05, ax=None).has_data()
new = {"gene": "new", "tissue": ["fat", "gut"], "expr": 0.0, "y": [6, 0], "v": [1, np.inf]}
model = cf.CfModel("y ~ 1 | v", long.assign(v=1.0), **across)
assert model.fit(correlation=0).predict(new).iloc[1] > 3
assert len(cf.compare(["y ~ 1 | 1", "y ~ expr | 1"], long, null=0, **across)) == 2

counts, samples = cf.datasets.load_airway_counts()
counts, genes = counts.head(300), cf.datasets.load_airway()
res = cf.fit_fold_changes(
    counts=counts,
    samples=samples,
    design="~ cell + dex",
    contrast=("dex", "trt", "untrt"),
    formula="~ s(expr) + gene_length",
    data=genes[["gene_length"]].reindex(counts.index),
    size_factors=counts.sum() / counts.sum().mean(),
    null=0,
)
assert res.summary_frame().index.equals(counts.index)
assert res.fittedvalues.corr(genes["log2FoldChange"]) > 0.6
assert res.plot_dispersions(ax=None).has_data()
volcano = res.plot_volcano(genes=counts.index[:1], labels=None, svalue=0.05, threshold=0.5, ax=None)
assert volcano.has_data()
assert len(cf.compare(["~ 1", "~ s(expr)"], res)) == 2
shrunken = cf.shrink(genes.head(400), "~ expr", counts=False, intervals=True)
assert len(shrunken.columns) > len(cf.shrink(genes.head(400), "~ expr").columns)
