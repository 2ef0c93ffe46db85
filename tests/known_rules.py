"""Fits whose joint posterior is known exactly, to test what is built on a rule's shared error."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

import cfmodel as cf
from cfmodel._base.shared import Loadings
from cfmodel._distributions.mixture import NormalMixture
from cfmodel._families.base import Prior
from cfmodel._methods.rule import Rule

GROUP_SD, UNIT_SD = 0.8, 0.4
FORMULA = "y ~ s(g, bs='re') | noise"


def districts(count=6, each=5, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(count).repeat(each)
    truth = 1 + rng.normal(0, GROUP_SD, count)[g] + rng.normal(0, UNIT_SD, len(g))
    noise = rng.uniform(0.5, 3, len(g))
    table = {"y": rng.normal(truth, noise**0.5), "noise": noise, "g": g}
    return pd.DataFrame(table | {"people": rng.lognormal(size=len(g))})


def with_rule(results, rule):
    return cf.CfResults(results.model, replace(results._fit, rule=rule, method="anchored"))


@dataclass
class IndependentLevels:
    sd: np.ndarray

    @property
    def size(self):
        return len(self.sd)

    def draw(self, count, rng):
        return self.sd[:, None] * rng.standard_normal((self.size, count))

    def variances(self, combinations):
        return combinations.power(2) @ self.sd**2


class NormalGroups(Rule):
    """Normal units in normal groups, with known sds and a flat prior for the grand mean."""

    def __init__(self, data):
        weight = 1 / (UNIT_SD**2 + data.noise)
        precision, total = (
            each.groupby(data.g).sum().to_numpy() for each in (weight, weight * data.y)
        )
        self.prior_share = 1 / (
            1 + GROUP_SD**2 * precision
        )  # the grand mean's share of a group's centre
        self.mean_sd = (self.prior_share @ precision) ** -0.5
        self.mean = self.prior_share @ total * self.mean_sd**2
        self.centres = self.prior_share * (self.mean + GROUP_SD**2 * total)

    @property
    def level_error(self):
        return IndependentLevels(GROUP_SD * np.sqrt(self.prior_share))

    def loadings(self, family, units):
        code, pull = units.x[:, 0].astype(int), units.noise / (units.noise + UNIT_SD**2)
        kept = np.where(code < 0, 1, self.prior_share[code.clip(0)])
        common, weights = pull * kept * self.mean_sd, pull * np.where(code < 0, GROUP_SD, 1)
        variance = common**2 + pull**2 * kept * GROUP_SD**2
        return Loadings(common[None], code[None], weights[None], variance)

    def base(self, family, units):
        code, pull = units.x[:, 0].astype(int), units.noise / (units.noise + UNIT_SD**2)
        centre = np.where(code < 0, self.mean, self.centres[code.clip(0)])
        variance = pull * UNIT_SD**2 + self.loadings(family, units).variance
        return NormalMixture.single(pull * centre + (1 - pull) * units.y, variance)


def normal_groups(data, table=None):
    fitted = cf.fit(FORMULA, data if table is None else table, method="mle")
    return with_rule(fitted, NormalGroups(data))


def exact_posterior(data):
    """The mean and covariance by dense algebra. A row of infinite noise is unsampled."""
    same = np.equal.outer(data.g.to_numpy(), data.g.to_numpy())
    prior = 1e7 + GROUP_SD**2 * same + UNIT_SD**2 * np.eye(len(data))
    cov = np.linalg.inv(np.linalg.inv(prior) + np.diag(1 / data.noise))
    return cov @ (data.y / data.noise).fillna(0).to_numpy(), cov


@dataclass
class UnseenGroups(Rule):
    """A known prior, for unseen groups: a group's link is normal, and its units lie about that."""

    centre: float
    group_sd: float
    spread: float

    def prior(self, family, units):
        scores = np.linspace(-5, 5, 41)[:, None]
        location = self.centre + self.group_sd * scores + np.zeros(len(units))
        return Prior(-0.5 * scores**2, location, np.full((1, 1), self.spread))

    def base(self, family, units):
        return family.posterior(units, self.prior(family, units))

    def loadings(self, family, units):
        log_weight, location, spread = self.prior(family, units)
        weights, means = (
            special.softmax(log_weight[:, 0]),
            family.prior_moments(location, spread)[0],
        )
        variance = weights @ np.square(means - weights @ means)
        if family.name == "gamma":  # from the precision, by the delta method
            variance /= (weights @ means) ** 4
        code = units.x[:, :1].T.astype(int)
        return Loadings(np.zeros((0, len(units))), code, np.sqrt(variance)[None], variance)

    def simulate(self, family, groups, count, rng):
        """True values, of shape (units, count)."""
        link = rng.normal(self.centre, self.group_sd, (groups.max() + 1, count))[groups]
        moments = family.prior_moments(link, np.full(link.shape, self.spread))
        return family.mixture._draw(None, *moments, rng)


class RareGiants(Rule):
    """A known prior of rates near 1, but for a very few near 10,000."""

    share = 2e-5

    def base(self, family, units):
        columns = [[1 - self.share, self.share], [1, 1e4]]
        log_weight, location = np.log(columns)[..., None]
        return family.posterior(units, Prior(log_weight, location, np.full((1, 1), 1 / 4)))

    def loadings(self, family, units):
        none = np.zeros((0, len(units)))
        return Loadings(none, none, none, np.zeros(len(units)))
