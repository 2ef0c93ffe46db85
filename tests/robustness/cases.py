"""Simulated tables with a known truth, for every family and method."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf

FAMILIES = ("gaussian", "poisson", "gamma")
METHODS = ("anchored", "paper", "linear", "deconv", "ebcf", "mle")
PAIRS = [(f, m) for f in FAMILIES for m in METHODS if m != "ebcf" or f == "gaussian"]
SHRINKING = [(family, method) for family, method in PAIRS if method != "mle"]
REGRESSING = [(family, method) for family, method in SHRINKING if method != "deconv"]
# Each method once, and the default in every family, for what does not depend on the pair.
SOME = [(f, m) for f, m in PAIRS if f == "gaussian" or m == "anchored"]
FORMULA = "y ~ s(x) + z | noise"
VALUES = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


def over(pairs, *families):
    """Run a test for each (family, method), in the given families only if any are named."""
    chosen = [pair for pair in pairs if not families or pair[0] in families]
    return pytest.mark.parametrize(("family", "method"), chosen)


def observe(family, table, seed=0):
    """The table with `y` drawn from its `truth` and `noise`, and the `raw` estimate."""
    rng, truth, noise = np.random.default_rng([seed, 1]), table["truth"], table["noise"]
    if family == "gaussian":
        y = rng.normal(truth, np.sqrt(noise))
    elif family == "poisson":
        y = rng.poisson(truth * noise).astype(float)
    else:
        y = truth * rng.chisquare(noise) / noise
    return table.assign(y=y, raw=y / noise if family == "poisson" else y)


def simulate(family, n=400, seed=0, *, shift=0.0):
    """Truths that depend on `x`, `z` and any `shift`, under noise that is worth shrinking."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, n), rng.normal(size=n)
    link = 0.5 * np.sin(x) + 0.2 * z + rng.normal(0, 0.3, n) + shift
    low, high = {"gaussian": (0.2, 1), "poisson": (2, 6), "gamma": (4, 10)}[family]
    truth = link if family == "gaussian" else np.exp(link)
    table = pd.DataFrame({"x": x, "z": z, "noise": rng.uniform(low, high, n), "truth": truth})
    return observe(family, table, seed)


def fit(table, family, method, formula=FORMULA, **options):
    with warnings.catch_warnings():
        # These effects are small beside their noise, so their signs do rest on the regression.
        warnings.filterwarnings("ignore", ".*pass null=0", cf.CfModelWarning)
        return cf.fit(formula, table, family=family, method=method, **options)


def fit_noting(table, family, method, formula=FORMULA, **options):
    """The fit, which must converge, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.CfModelWarning)
        warnings.simplefilter("error", cf.ConvergenceWarning)
        results = fit(table, family, method, formula, **options)
    return results, " ".join(str(warning.message) for warning in caught)


def error(family, estimates, table):
    """Mean squared error, in units of the sampling variance; for variances, on the log scale."""
    truth, noise = table["truth"].to_numpy(), table["noise"].to_numpy()
    estimates = np.asarray(estimates)
    if family == "gamma":
        return np.mean(np.log(estimates / truth) ** 2 * noise / 2)
    return np.mean((estimates - truth) ** 2 / (noise if family == "gaussian" else truth / noise))


def relative_error(family, estimates, table):
    return error(family, estimates, table) / error(family, table["raw"], table)


def coverage(frame, table):
    truth = table["truth"]
    return ((frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"])).mean()


def sane_frame(results, new=None):
    """The summary frame, once it is known to be finite, ordered and within its range."""
    frame = results.get_prediction(new).summary_frame()
    assert np.isfinite(frame).all(axis=None)
    assert (frame["mean_se"] >= 0).all()
    assert (frame["mean_ci_lower"] <= frame["mean_ci_upper"]).all()
    if results.model.family == "gaussian":
        assert frame[["lfsr", "svalue"]].stack().between(0, 1).all()
    else:
        assert (frame >= 0).all(axis=None)
    return frame


def distance(frame, reference):
    """The largest difference between two summary frames, in posterior standard deviations."""
    gaps = np.abs(frame[VALUES].to_numpy() - reference[VALUES].to_numpy())
    # The raw estimate from a count of zero has no standard error, but it has an interval.
    width = reference["mean_ci_upper"] - reference["mean_ci_lower"]
    return (gaps.T / np.maximum(reference["mean_se"], width / 4).to_numpy()).max()
