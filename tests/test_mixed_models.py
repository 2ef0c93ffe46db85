"""Groups and maps against live lme4, metafor and mgcv, where the models coincide.

With a normal prior, a unit's own spread and a constant sampling variance add up to those packages'
residual variance. Our standard deviations have weak priors and theirs none, so the two differ by a
fraction of a standard error.
"""

import numpy as np
import pandas as pd
import pytest
from live_r import run_r
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf

NOISE = 0.3
ROWS = 1500
# Our terms, lme4's, and the name of each term in both.
DESIGNS = {
    "one": ("s(school, bs='re')", "(1 | school)", {"school": "school"}),
    "nested": (
        "s(district, bs='re') + s(school, bs='re')",
        "(1 | district) + (1 | school)",
        {"district": "district", "school": "school"},
    ),
    "crossed": (
        "s(school, bs='re') + s(rater, bs='re')",
        "(1 | school) + (1 | rater)",
        {"school": "school", "rater": "rater"},
    ),
    "slopes": (
        "s(school, bs='re') + s(school, x, bs='re')",
        "(1 | school) + (0 + x | school)",
        {"school": "school", "school:x": "school:x"},
    ),
}
# One long table for each fit: what is estimated, of which term, its value and its standard error.
_LME4_TABLE = """
long <- function(fit) {
  name <- function(group, variable) {
    paste0(sub("[.]1$", "", group), ifelse(variable %in% "x", ":x", ""))
  }
  fixed <- coef(summary(fit))
  sds <- as.data.frame(lme4::VarCorr(fit))
  effects <- as.data.frame(lme4::ranef(fit))
  effects <- effects[order(as.numeric(as.character(effects$grp))), ]
  rbind(
    data.frame(what = "fixed", term = rownames(fixed), value = fixed[, 1], se = fixed[, 2]),
    data.frame(what = "sd", term = name(sds$grp, sds$var1), value = sds$sdcor, se = NA),
    data.frame(what = "effect", term = name(effects$grpvar, effects$term),
               value = effects$condval, se = effects$condsd),
    make.row.names = FALSE
  )
}
"""


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(0)
    school, rater = rng.integers(200, size=ROWS), rng.integers(60, size=ROWS)
    x, district, size = rng.normal(size=ROWS), school // 4, rng.integers(10, 60, ROWS)
    shared = 0.4 * x + rng.normal(0, 0.5, 200)[school]
    base = 1 + shared + rng.normal(0, np.sqrt(0.25 + NOISE), ROWS)
    link = shared - 1 + rng.normal(0, 0.25, ROWS)
    responses = {
        "one": base,
        "nested": base + rng.normal(0, 0.7, 50)[district],
        "crossed": base + rng.normal(0, 0.4, 60)[rater],
        "slopes": base + x * rng.normal(0, 0.4, 200)[school],
        "poisson": rng.poisson(size * np.exp(link)),
        "binomial": rng.binomial(size, special.expit(link)),
    }
    groups = {"school": school, "district": district, "rater": rater}
    return pd.DataFrame({"x": x, "size": size, **groups, **responses})


@pytest.fixture(scope="module")
def lme4(pupils):
    calls = {name: f"lmer({name} ~ x + {terms}, d)" for name, (_, terms, _) in DESIGNS.items()}
    terms = "x + (1 | school) + (1 | unit)"
    calls["poisson"] = f"glmer(poisson ~ offset(log(size)) + {terms}, d, stats::poisson)"
    calls["binomial"] = f"glmer(cbind(binomial, size - binomial) ~ {terms}, d, stats::binomial)"
    tables = ", ".join(f"cbind(fit = '{name}', long(lme4::{call}))" for name, call in calls.items())
    found = run_r(f"{_LME4_TABLE}\nd$unit <- seq_len(nrow(d))\nrbind({tables})", d=pupils)
    return {key: rows.set_index("term") for key, rows in found.groupby(["fit", "what"])}


def check_terms(results, lme4, design, names, tolerance):
    sds = results.variance_components()
    for ours, theirs in names.items():
        assert sds.loc[ours, "sd"] == pytest.approx(lme4[design, "sd"].value[theirs], rel=tolerance)
        effects, expected = results.group_effects(ours), lme4[design, "effect"].loc[theirs]
        assert rms(effects.iloc[:, 0].to_numpy() - expected.value) < 3 * tolerance * rms(
            expected.se
        )
        # lme4's errors take the coefficients as known, so they are a little smaller.
        assert 1 - tolerance < rms(effects.iloc[:, 1]) / rms(expected.se) < 1.1 + tolerance


@pytest.mark.r("lme4")
@pytest.mark.parametrize("design", DESIGNS)
def test_normal_groups_are_lmers(pupils, lme4, design):
    terms, _, names = DESIGNS[design]
    results = cf.fit(f"{design} ~ x + {terms} | {NOISE}", pupils)
    fixed, tolerance = lme4[design, "fixed"], 0.05
    gap = (results.params[["Intercept", "x"]].to_numpy() - fixed.value) / fixed.se
    assert np.abs(gap).max() < 5 * tolerance
    assert_allclose(results.bse[["Intercept", "x"]], fixed.se, rtol=tolerance)
    residual = np.sqrt(results.variance_components().loc["unit", "sd"] ** 2 + NOISE)
    assert residual == pytest.approx(lme4[design, "sd"].value["Residual"], rel=tolerance)
    check_terms(results, lme4, design, names, tolerance)


@pytest.mark.r("lme4")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_in_groups_are_near_glmers(pupils, lme4, family):
    """A unit's own spread is a gamma or a beta here, and a normal on the link scale there."""
    formula = f"{family} ~ x + s(school, bs='re') | size"
    results, slope = cf.fit(formula, pupils, family=family), lme4[family, "fixed"]
    assert results.params["x"] == pytest.approx(slope.value["x"], abs=slope.se["x"])
    assert results.bse["x"] == pytest.approx(slope.se["x"], rel=0.1)
    unit = results.variance_components().loc["unit", "sd"]
    assert unit == pytest.approx(lme4[family, "sd"].value["unit"], rel=0.1)
    check_terms(results, lme4, family, {"school": "school"}, 0.07)


@pytest.fixture(scope="module")
def rma_mv():
    """Konstantopoulos's 56 schools in 11 districts, as published and with normal effects."""
    found = run_r("""
    three_level <- function(d, kind) {
      fit <- metafor::rma.mv(yi, vi, random = ~ 1 | district / school, data = d)
      effects <- metafor::ranef(fit)
      shift <- effects$district[as.character(d$district), "intrcpt"] + effects[[2]]$intrcpt
      limits <- confint(fit, sigma2 = 1)$random[2, ]
      data.frame(
        kind, y = as.numeric(d$yi), v = d$vi, district = d$district, best = coef(fit)[[1]] + shift,
        pooled = coef(fit)[[1]], se = fit$se,
        between = sqrt(fit$sigma2[1]), within = sqrt(fit$sigma2[2]),
        lower = limits[[2]], upper = limits[[3]]
      )
    }
    real <- normal <- metadat::dat.konstantopoulos2011
    set.seed(1)
    normal$yi <- rnorm(11, 0.2, 0.25)[factor(real$district)] + rnorm(56, 0, sqrt(0.03 + real$vi))
    rbind(three_level(real, "real"), three_level(normal, "normal"))""")
    return dict(list(found.groupby("kind")))


@pytest.mark.r("metafor", "metadat")
def test_a_three_level_meta_analysis_of_normal_effects_is_rma_mvs(rma_mv):
    schools = rma_mv["normal"]
    results, theirs = cf.fit("y ~ s(district, bs='re') | v", schools), schools.iloc[0]
    assert results.params["Intercept"] == pytest.approx(theirs.pooled, abs=0.1 * theirs.se)
    assert results.bse["Intercept"] == pytest.approx(theirs.se, rel=0.05)
    sds = results.variance_components()
    expected = schools[["between", "lower", "upper"]].iloc[0]
    assert_allclose(sds.loc["district"], expected, rtol=0.1)
    assert sds.loc["unit", "sd"] == pytest.approx(theirs.within, rel=0.1)
    assert rms(results.fittedvalues - schools.best) < 0.2 * rms(results.get_prediction().se_mean)


@pytest.mark.r("metafor", "metadat")
def test_the_published_schools_keep_their_districts(rma_mv):
    """A district of three lies far out, and the prior's tails could take up its schools."""
    schools = rma_mv["real"]
    results, theirs = cf.fit("y ~ s(district, bs='re') | v", schools), schools.iloc[0]
    assert results.params["Intercept"] == pytest.approx(theirs.pooled, abs=0.25 * theirs.se)
    assert results.bse["Intercept"] == pytest.approx(theirs.se, rel=0.1)
    sds = results.variance_components().loc[["district", "unit"]]
    expected = [theirs["between"], theirs["within"]]
    assert ((sds.lower > 0.05) & (sds.lower < expected) & (sds.upper > expected)).all()
    assert sds.sd["district"] == pytest.approx(theirs["between"], rel=0.1)


@pytest.fixture(scope="module")
def lattice():
    """Three rows in each area of a square map, but for one area that has none."""
    rng, side = np.random.default_rng(1), 13
    number = np.arange(side * side).reshape(side, side)
    first = np.r_[number[:, :-1].ravel(), number[:-1].ravel()]
    edges = pd.DataFrame({"a": first, "b": np.r_[number[:, 1:].ravel(), number[1:].ravel()]})
    steps = np.eye(number.size)[edges.a] - np.eye(number.size)[edges.b]
    field = stats.multivariate_normal.rvs(cov=np.linalg.pinv(steps.T @ steps), random_state=rng)
    area = np.delete(number, 70).repeat(3)
    x, expected = rng.normal(size=len(area)), rng.uniform(5, 30, len(area))
    rows = {"area": area, "x": x, "expected": expected}
    rows["y"] = 0.5 * x + field[area] + rng.normal(0, np.sqrt(0.2 + NOISE), len(area))
    rate = np.exp(0.2 * x + 0.5 * field[area]) * rng.gamma(20, 1 / 20, len(area))
    return pd.DataFrame({**rows, "cases": rng.poisson(rate * expected)}), edges


@pytest.fixture(scope="module")
def mgcv(lattice):
    code = """
    levels <- sort(unique(c(edges$a, edges$b)))
    d$area <- factor(d$area, levels)
    nb <- split(c(edges$b, edges$a) + 1, factor(c(edges$a, edges$b), levels))
    new <- data.frame(area = factor(levels), x = 0, expected = 1)
    fit <- function(formula, family) {
      formula <- update(formula, ~ . + x + s(area, bs = "mrf", xt = list(nb = nb)))
      fitted <- mgcv::gam(formula, family, d, method = "REML", drop.unused.levels = FALSE)
      lapply(predict(fitted, new, se.fit = TRUE), as.numeric)
    }
    data.frame(
      gaussian = fit(y ~ 1, gaussian()), poisson = fit(cases ~ offset(log(expected)), mgcv::nb())
    )"""
    return run_r(code, d=lattice[0], edges=lattice[1])


@pytest.mark.r("mgcv")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_map_is_mgcvs_markov_random_field(lattice, mgcv, family):
    """mgcv's field is ours with no unstructured part, and these data have none."""
    rows, edges = lattice
    response, noise = ("y", NOISE) if family == "gaussian" else ("cases", "expected")
    formula = f"{response} ~ x + s(area, bs='mrf', neighbours=edges) | {noise}"
    results = cf.fit(formula, rows, family=family, context={"edges": edges})
    centre = results.params["Intercept"] + results.group_effects("area").iloc[:, 0].to_numpy()
    gap = (centre - mgcv[f"{family}.fit"]) / mgcv[f"{family}.se.fit"]
    assert rms(gap) < 0.2
    assert abs(gap[70]) < 0.3
