"""
# The airway analysis in Python

This follows section 5 and the supplement of Sugasawa and Zhao, "Beyond Tweedie's Formula:
Conditional Score Modeling for Empirical Bayes Inference", and then gives
[the analysis that we recommend](#the-analysis-that-we-recommend) for a table of estimates, and
[for read counts](#from-the-counts).

The data are RNA-seq counts from airway smooth muscle cells, with and without dexamethasone
(Himes et al. 2014; see [their origin](../data/README.md)). DESeq2 gives each gene a log₂ fold
change `y` and its variance `sigma2`. The bridge runs DESeq2 in R, and the package stores the same
table for machines without R.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cfmodel as cf
from cfmodel import rbridge

try:
    genes, source = rbridge.airway(), "DESeq2, run through the bridge"
except cf.errors.DependencyError:
    genes, source = cf.datasets.load_airway(), "the stored table"
print(f"{len(genes):,} genes from {source}")
print(genes[["symbol", "y", "sigma2", "expr", "expr_control", "gene_length"]].head(3).round(3))

"""
## Three variance groups

The paper takes chromosome 17 and splits it by variance. Its covariates are the log mean count of
the control samples and the log gene length. Genes with no control reads have no log mean.
"""

chr17 = genes[genes["chromosome"] == "17"].dropna(subset="expr_control")
band = pd.cut(
    chr17["sigma2"], [0, 0.1, 1, np.inf], right=False, labels=["lower", "middle", "upper"]
)
groups = {name: chr17[band == name] for name in band.cat.categories}
sizes = pd.DataFrame({"here": band.value_counts(sort=False), "paper": [753, 343, 204]})
print(sizes.rename_axis(None))

assert sizes["here"].equals(sizes["paper"])

"""
## Four estimators

| `method` | In the paper | Prior |
|---|---|---|
| `"paper"` | CF, the proposed method | None: it fits the score of y given the covariates |
| `"linear"` | Linear Gaussian-Gaussian | Normal, with a mean that is linear in the covariates |
| `"deconv"` | Deconvolution (Efron 2016) | Flexible, but blind to the covariates |
| `"ebcf"` | Covariate-powered (Ignatiadis and Wager 2019) | Normal, around a flexible regression |

One formula serves them all; `"linear"` takes `s()` as a plane. `"mle"` is no shrinkage.
"""

formula = "y ~ s(expr_control, gene_length) | sigma2"
colours = {"paper": "C3", "linear": "C0", "deconv": "C2", "ebcf": "C1"}
fits = {}


def fit_and_draw(name):
    fits[name] = {
        method: cf.fit(formula, groups[name], method=method) for method in ["mle", *colours]
    }
    layout = [["qq", "qq", "shrinkage", "shrinkage"], list(colours)]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(10, 7), height_ratios=[3, 2], layout="constrained"
    )
    figure.suptitle(f"The {name}-variance group")
    fits[name]["linear"].plot_qq(ax=axes["qq"]).set_title("Residuals of the linear method")
    for method, colour in colours.items():
        fits[name][method].plot_shrinkage(color=colour, ax=axes["shrinkage"])
        fits[name][method].plot_score("expr_control", color=colour, ax=axes[method])
        axes[method].set_title(method)
        axes[method].sharey(axes["paper"])
    axes["shrinkage"].legend()
    axes["shrinkage"].set_title("Estimates")


fit_and_draw("middle")

"""
The Q-Q plot shows (y − m) / √(σ² + τ²) under the linear method. Its tails leave the band, so a
normal prior is too light for these genes, and the linear method pulls the largest effects too far
in. The bottom row shows each method's score, (estimate − y) / σ², with a lowess curve. A score far
from zero is a large move for a precise gene.

The supplement has the other two groups.
"""

fit_and_draw("lower")

"""
Precise genes move little, and their tails are heavier still.
"""

upper = groups["upper"]
mean_squared_z = upper.eval("y**2 / sigma2").mean()

assert mean_squared_z < 0.75

f"""
The upper group cannot be fitted as it stands. Even with no true effects y²/σ² would average 1, and
here it averages {mean_squared_z:.2f}, so DESeq2 has overstated these variances. Each of the four
methods would warn that its estimated risk is negative. Such genes are better fitted
[from their counts](#from-the-counts).

## Intervals that exclude zero

The paper counts the 90% intervals of the middle group that exclude zero.
"""


def excluding_zero(results):
    interval = results.get_prediction().conf_int(alpha=0.1)
    return int(((interval["lower"] > 0) | (interval["upper"] < 0)).sum())


counts = pd.DataFrame(fits).map(excluding_zero)
published = pd.Series({"mle": 52, "linear": 30, "paper": 46})
print(counts.assign(**{"middle, published": published.astype(str)}).fillna(""))

assert counts["middle"][["mle", "linear"]].equals(published[["mle", "linear"]])

f"""
The raw and linear counts are the published ones. For the proposed method our defaults give
{counts.loc["paper", "middle"]}, against the published 46. That count depends on tuning which the
paper does not state: the kernel, its centres, the grids and, above all, the floor ε on a posterior
variance. The fitted variance σ² + σ⁴ · (the score's slope) is often tiny or negative, and then the
floor alone sets the interval. `epsilon` is that floor as a share of σ², 0.25 by default, and
`seed` places the centres.
"""


def count_with(**options):
    return excluding_zero(cf.fit(formula, groups["middle"], method="paper", **options))


by_epsilon = {epsilon: count_with(epsilon=epsilon) for epsilon in [0.001, 0.01, 0.1, 0.25, 0.5, 1]}
by_seed = {seed: count_with(seed=seed) for seed in range(6)}
print("epsilon:", by_epsilon)
print("seed:   ", by_seed)

assert min(by_epsilon.values()) < 46 < max(by_epsilon.values())

f"""
The floor moves the count from {max(by_epsilon.values())} to {min(by_epsilon.values())}, and the
seed alone from {min(by_seed.values())} to {max(by_seed.values())}. Some ε would give 46, but that
would confirm nothing, so we have not chosen it that way.

## Why not the control mean

A covariate must not share noise with `y`. The fold change is roughly log₂(treated / control), so a
control mean that is low by chance makes `y` high by chance. A model that sees the control mean
learns this noise as if it were signal. The mean of all samples, `expr`, is nearly free of that
link. The noisiest group shows it best.
"""

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
figure.suptitle("The upper-variance group")
leak = upper[["expr_control", "expr"]].corrwith(upper["y"])
for ax, (x, correlation) in zip(axes, leak.items(), strict=True):
    ax.plot(upper[x], upper["y"], ".")
    ax.set(xlabel=x, ylabel="y", title=f"Correlation {correlation:.2f}")

assert leak["expr_control"] < -0.5
assert abs(leak["expr"]) < 0.1

f"""
These {len(upper)} genes vary no more than their noise, so their estimates should be nearly alike.
Yet the control mean explains {leak["expr_control"] ** 2:.0%} of their variance, and a regression on
it would hand that noise back as the shrunken estimates.

## The analysis that we recommend

Fit all the genes at once, since the model already allows for their different variances. Use the
mean of all samples, and the default method with `null=0`, as many genes may not change at all. The
prior is then a point mass at zero beside a heavy-tailed part, and the covariates move both the odds
of no change and the size of a change. Without `null=0`, a slight bias that the genes share can put
many of them on the list.
"""

results = cf.fit("y ~ s(expr) + gene_length | sigma2", genes, null=0)
print(results.summary())

f"""
The estimated squared error, in units of each gene's variance, is {results.risk:.0%} of that of the
raw estimates. Like the intervals, this takes DESeq2's variances as right and the genes as
independent. Genes do share noise, so expect a smaller gain on a new experiment. The share of nulls,
{results.null_share:.0%}, is rough: data cannot tell no change from a very small one.
"""

figure, axes = plt.subplots(3, 2, figsize=(10, 11), layout="constrained")
figure.suptitle("All genes, with null=0")
results.plot_ma("expr", ax=axes[0, 0])
results.plot_shrinkage(ax=axes[0, 1])
results.plot_partial("s(expr)", part="null", ax=axes[1, 0])
results.plot_partial("s(expr)", part="spread", ax=axes[1, 1])
results.plot_qq(ax=axes[2, 0])
results.plot_intervals(top=15, labels=genes["symbol"], ax=axes[2, 1])

"""
Noisy genes of low count are pulled close to zero, while large and well-measured effects stay near
where they are. The middle row shows how expression moves the log odds of no change, and the size of
the changes. The Q-Q plot is now against this prior.

## The gene list

`summary_frame` has a row for each gene. Among the genes with an s-value under 0.005, the model
expects about 0.5% not to change or to have the wrong sign. Often the better question is which genes
change at least twofold, and a threshold asks that.
"""

table = genes[["symbol", "y", "pvalue"]].join(results.summary_frame())
called = table[table["svalue"] < 0.005]
twofold = results.get_prediction().svalue(threshold=1)
print(f"Sure of a change and its sign: {len(called):,} genes")
print(f"Sure of a twofold change: {(twofold < 0.005).sum():,} genes")
print(called.nlargest(5, "mean").loc[:, "symbol":"mean_ci_upper"].drop(columns="pvalue").round(2))

assert (np.sign(table["mean"]) == np.sign(table["y"])).all()
assert called["pvalue"].max() < 0.5

f"""
Every gene keeps the sign of its raw estimate, and the largest p-value on the list is
{called["pvalue"].max():.2f}. For a table straight from DESeq2 or PyDESeq2, use
[`cf.shrink`](../docs/deseq2.md). It makes this fit, and also takes care of count outliers and of
genes with no reads in one group.

## From the counts

DESeq2's table takes each gene's dispersion as known, though four pairs say little about it. If you
have the counts, `fit_fold_changes` allows for that, and needs no R. The prior is the same.
"""

reads, samples = cf.datasets.load_airway_counts()
from_counts = cf.fit_fold_changes(
    reads.loc[genes.index],
    samples,
    design="~ cell + dex",
    contrast=("dex", "trt", "untrt"),
    formula="~ s(expr) + gene_length",
    data=genes[["gene_length"]],
)
lists = {"table": table["svalue"] < 0.005, "counts": from_counts.summary_frame()["svalue"] < 0.005}
print(pd.crosstab(*lists.values(), rownames=["from the table"], colnames=["from the counts"]))
print(cf.compare(["~ 1", "~ s(expr)", "~ s(expr) + gene_length"], from_counts).round(2))

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
figure.suptitle("All genes, from the counts")
from_counts.plot_dispersions(ax=axes[0])
from_counts.plot_volcano(genes=["ZBTB16", "DUSP1", "VCAM1"], labels=genes["symbol"], ax=axes[1])

estimates = pd.DataFrame({"table": results.fittedvalues, "counts": from_counts.fittedvalues})
deep = genes["baseMean"] > 100
agreement = estimates[deep].corr().iloc[0, 1]
spreads = estimates[genes["baseMean"] < 10].std()

assert agreement > 0.98
assert spreads["counts"] > 2 * spreads["table"]

f"""
Among genes with a mean count over 100, the two sets of estimates have a correlation of
{agreement:.3f}. They differ below a mean of 10. There DESeq2 overstates the variances, as we saw
above, so the fit to its table finds almost no change: its estimates have a standard deviation of
{spreads["table"]:.2f}, against {spreads["counts"]:.2f} from the counts.

In the comparison of formulas, `gap` is how far a log likelihood falls short of the best one. The
grey points show how widely a gene's own estimate of its dispersion strays. The s-values in the
volcano plot never reach the tiny values of DESeq2's p-values, since a dispersion may always be
larger than four pairs make it seem.
"""
