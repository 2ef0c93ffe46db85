"""
# Rates in small areas

Rank areas by their rate of a disease, and the smallest areas fill both ends of the list, because
a few cases more or less swing their rates. Shrinkage moves each rate toward that of its neighbours,
by as much as its noise warrants. This page goes from counts to a map, and then to regional totals.

The data are births and sudden infant deaths in the 100 counties of North Carolina in 1974–78. They
are from Cressie's *Statistics for Spatial Data*, by way of the R package spData, under CC0
([details](data/README.md)). Run the code from the repository's root.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from scipy import special

import cfmodel as cf

counties = pd.read_csv("vignettes/data/nc_counties.csv").set_index("county", drop=False)
counties["thousands"] = counties["births"] / 1000
borders = pd.read_csv("vignettes/data/nc_borders.csv")
print(borders.head(3))

"""
## Fit

The count goes on the left, and the exposure after the bar. Rates come back per unit of exposure,
here per thousand births. The `mrf` term says that neighbours resemble each other, and takes a table
of the pairs that share a border.
"""

formula = "deaths ~ s(county, bs='mrf', neighbours=borders) | thousands"
settings = {"family": "poisson", "context": {"borders": borders}}
results = cf.fit(formula, counties, **settings)
print(results.variance_components().round(2))

assert (results.variance_components().eval("upper - lower") > 0.25).all()

"""
These are standard deviations of the log rate. `county` is the part that neighbours share, and
`unit` is the part that is each county's own. With one row for each county, the data can hardly tell
the two apart, and the wide intervals say so.

## Map
"""

counties["raw"] = counties["deaths"] / counties["thousands"]
counties["shrunken"] = results.fittedvalues
outlines = pd.read_csv("vignettes/data/nc_outlines.csv").groupby(["county", "part"])
shapes = [part[["longitude", "latitude"]].to_numpy() for _, part in outlines]
owners = [county for (county, _), _ in outlines]

figure, axes = plt.subplots(2, figsize=(8.5, 6), layout="constrained")
figure.suptitle("Sudden infant deaths per thousand births")
for ax, column in zip(axes, ["raw", "shrunken"], strict=True):
    drawn = PolyCollection(shapes, array=counties.loc[owners, column], cmap="YlOrRd", clim=(0, 6))
    ax.add_collection(drawn).set(edgecolor="grey", linewidth=0.4)
    ax.set(title=column.capitalize(), aspect=1.2)
    ax.autoscale()
    ax.set_axis_off()
figure.colorbar(drawn, ax=axes, shrink=0.6, extend="max")

f"""
On the raw map, {(counties["deaths"] == 0).sum()} small counties have a rate of zero.
The shrunken map keeps the high rates in the north-east and the south, where neighbours agree. The
posterior also answers direct questions, such as the chance that a rate is 50% above the state's.
"""

posterior = results.get_prediction()
overall = counties["deaths"].sum() / counties["thousands"].sum()
counties["chance_high"] = posterior.prob(lower=1.5 * overall)
print(counties.nlargest(6, "raw")[["deaths", "births", "raw", "shrunken", "chance_high"]].round(2))

"""
## Add up

`average` gives each region's rate. `total` gives a weighted sum, which here is the number of deaths
that each region's true rates would lead one to expect. If regions may differ by more than the map
shows, add `s(region, bs='re')` to the formula, or these intervals will be too short.
"""

columns, region = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], counties["region"]
print(posterior.average(by=region, weights="thousands").summary_frame()[columns].round(2))

totals = posterior.total(by=region, weights="thousands").summary_frame()[columns]
variances = (counties["thousands"] * posterior.se_mean) ** 2
totals["se_if_independent"] = np.sqrt(variances.groupby(region).sum())
totals["observed"] = counties["deaths"].groupby(region).sum()
print(totals.round(1))

assert (totals["mean_se"] > 1.1 * totals["se_if_independent"]).all()

"""
Neighbours borrow from each other, so their errors go together. The totals allow for that, and
adding up the counties' own variances would have made them look too sure.

Published tables often must agree with a known figure. `benchmark` moves the estimates, and the
least certain ones most, until they do. Here each region is made to give its observed rate.
"""

observed = totals["observed"] / counties["thousands"].groupby(region).sum()
agreed = posterior.benchmark(observed, by=region, weights="thousands")
print((agreed * counties["thousands"]).groupby(region).sum().round(1).to_string())

assert np.allclose((agreed * counties["thousands"]).groupby(region).sum(), totals["observed"])

"""
## Check

The true rates are unknown, but counts allow a fair test. Toss a coin for each death, and a Poisson
count splits into two independent ones, each with half the exposure. Fit one half and predict the
other, over many splits. A second test is to predict the next period, 1979–84, from the whole table.
The error is the mean Poisson deviance. Even the true rates would score about 1.
"""


def errors(table, deaths, thousands):
    guesses = {
        "raw rate, with half a death added": (table["deaths"] + 0.5) / table["thousands"],
        "one rate for all": table["deaths"].sum() / table["thousands"].sum(),
        "shrunken, with no map": cf.fit("deaths ~ 1 | thousands", table, **settings).fittedvalues,
        "shrunken, with the map": cf.fit(formula, table, **settings).fittedvalues,
    }
    return {k: 2 * special.kl_div(deaths, rate * thousands).mean() for k, rate in guesses.items()}


rng, half, splits = np.random.default_rng(0), counties["thousands"] / 2, []
for _ in range(20):
    seen = rng.binomial(counties["deaths"], 0.5)
    table = counties.assign(deaths=seen, thousands=half)
    splits.append(errors(table, counties["deaths"] - seen, half))
later = errors(counties, counties["later_deaths"], counties["later_births"] / 1000)
error = pd.DataFrame({"other half": pd.DataFrame(splits).mean(), "next period": later})
print(error.round(2))

assert error["other half"].idxmin() == "shrunken, with the map"
assert error["next period"].idxmax() == "raw rate, with half a death added"
assert (
    error["next period"]["shrunken, with the map"] > 0.95 * error["next period"]["one rate for all"]
)

"""
Within the period, shrinking along the map does best. For the next period it is far better than the
raw rates, but about as good as one rate for all, because much of the pattern did not last. The
estimates and their intervals describe the years that were observed, and are not forecasts.

These are crude rates. To allow for the make-up of each county's population, put the expected count
after the bar, and the results are relative risks.
"""
