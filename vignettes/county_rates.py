"""
# Rates in small areas

Rank areas by their rate of a disease, and the smallest areas fill both ends of the list, because
a few cases more or less swing their rates. Shrinkage moves each rate toward that of similar areas,
by as much as its noise warrants. The same holds for faults per machine or claims per policy.

The data are breast cancer counts and populations for 301 counties, from J. A. Rice, *Mathematical
Statistics and Data Analysis*, as statsmodels ships them. They have no ages, so the rates here are
crude ones, and the counties have numbers but no names.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import cancer

import cfmodel as cf

counties = cancer.load_pandas().data.astype(int).rename(columns={"cancer": "cases"})
counties["thousands"] = counties["population"] / 1000

"""
## Fit

The count goes on the left, and the exposure after the bar. Rates come back per unit of exposure,
here per thousand people. The covariate lets both the typical rate and the spread of the rates
depend on a county's size.
"""

formula = "cases ~ s(log(population)) | thousands"
results = cf.fit(formula, counties, family="poisson")
print(results.summary())

"""
## Look
"""

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
figure.suptitle("Breast cancer cases per thousand people")
results.plot_ma("population", ax=left).set_xscale("log")
results.plot_intervals(top=10, ax=right).set_ylabel("County")

"""
The raw rates fan out toward the small counties, and the shrunken ones do not. The counties with
the highest raw rates fall back, unless they have the cases to hold their place. The posterior also
answers direct questions, such as the chance that a county's rate is 25% above the overall one.
"""

overall = counties["cases"].sum() / counties["thousands"].sum()
table = counties[["cases", "population"]].assign(
    raw=counties["cases"] / counties["thousands"],
    shrunken=results.fittedvalues,
    chance_high=results.get_prediction().prob(lower=1.25 * overall),
)
by_raw, by_shrunken = table.nlargest(5, "raw"), table.nlargest(5, "shrunken")
print(by_raw.round(2), by_shrunken.round(2), sep="\n\n")

f"""
The five highest raw rates come from counties with a median population of
{by_raw["population"].median():,.0f}. For the five highest shrunken rates it is
{by_shrunken["population"].median():,.0f}.

## Check

The true rates are unknown, but counts allow a fair test. Toss a coin for each case, and a Poisson
count splits into two independent ones, each with half the exposure. Fit one half and predict the
other, over many splits. The error is the squared difference of rates, weighted by exposure.
"""

rng = np.random.default_rng(0)
exposure, errors = counties["thousands"] / 2, []
for _ in range(20):
    seen = rng.binomial(counties["cases"], 0.5)
    half = counties.assign(cases=seen, thousands=exposure)
    unseen = (counties["cases"] - seen) / exposure
    guesses = {
        "each county's raw rate": seen / exposure,
        "one rate for all": seen.sum() / exposure.sum(),
        "Poisson-Gamma": cf.fit(formula, half, family="poisson", method="linear").fittedvalues,
        "default method": cf.fit(formula, half, family="poisson").fittedvalues,
    }
    errors.append(
        {name: (exposure * (unseen - rate) ** 2).mean() for name, rate in guesses.items()}
    )
error = pd.DataFrame(errors).mean()
print(error.round(2).to_string())

assert error["default method"] < min(error["each county's raw rate"], error["one rate for all"])
assert abs(error["default method"] / error["Poisson-Gamma"] - 1) < 0.05

f"""
Even the true rates would score about {table["raw"].mean():.2f}, their mean, because the unseen half
has noise of its own. Shrinkage beats both the raw rates and a single rate. The classical
Poisson-Gamma model does about as well as the default here: these rates have no long tail and no
strong trend for the default to use.

The model takes counties to be independent given the covariates. It knows nothing of which are
neighbours, and a high crude rate may only mean an older population. With ages, put the expected
count after the bar, and the results are relative risks.
"""
