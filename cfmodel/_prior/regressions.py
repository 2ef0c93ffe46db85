"""The regressions of a fitted prior, one by one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfmodel._base.shared import LevelEffects
from cfmodel._base.units import Array
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.model import REGRESSIONS
from cfmodel._regression.features import Features
from cfmodel._regression.laplace import Laplace

# Each regression's name in a report.
NAMES = {"location": "location", "spread": "spread", "odds": "null", "side": "side"}


class Regression(NamedTuple):
    """One of m, t, η and ζ."""

    name: str
    rows: Array  # among the features
    places: Array  # of their coefficients, in `coefficients` and in `error`
    levels: Array  # and of the groups' effects, if it has any
    coefficients: Array
    error: Laplace
    unit: float  # from the coefficients' units to the link's
    origin: float

    def level_places(self, features: Features, group: int) -> Array:
        return self.levels[slice(*features.level_starts[group : group + 2])]


def regressions(fitted: FittedPrior) -> Iterator[Regression]:
    model, parts = fitted.model, fitted.model.parts
    for name in REGRESSIONS:
        whole = parts.centre if name == "location" else parts.shape
        places, levels = (
            np.r_[getattr(parts, name + end)] - whole.start for end in ("", "_levels")
        )
        found = places, levels, fitted.coefficients[whole]
        if len(places) and name == "location":
            yield Regression(name, places, *found, fitted.error.centre, model.scale, model.centre)
        elif len(places):
            origin = 2 * np.log(model.scale) if name == "spread" else 0.0
            yield Regression(name, model.shape_rows, *found, fitted.error.shape, 1.0, origin)


def level_effects(fitted: FittedPrior, term: int) -> dict[str, LevelEffects]:
    features, found = fitted.model.features, {}
    for number, group in enumerate(features.groups):
        for part in regressions(fitted) if group.term == term else ():
            if len(own := part.level_places(features, number)):
                unit, variances = part.unit / group.slope_scale, part.error.level_variances()
                se = np.sqrt(variances[own - len(part.error.cov)])
                found[NAMES[part.name]] = LevelEffects(unit * part.coefficients[own], unit * se)
    return found
