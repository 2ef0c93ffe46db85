"""Warn when rows lie on the side of the null that `sides` has ruled out."""

from __future__ import annotations

import numpy as np

from cfmodel._prior.model import PriorModel
from cfmodel._tables.training import Training

_FALSE_ALARM = 1e-3  # for the whole table, by Bonferroni's bound


def warn_of_wrong_side(training: Training, model: PriorModel, sides: str) -> None:
    family, units, below = training.family, training.pilot, sides == "above"
    link, variance = family.working(units)
    z = (link - model.centre - units.offset) / np.sqrt(variance)
    units = units.take(z < -1 if below else z > 1)  # the others' exact tails would only cost time
    if len(units) == 0:
        return
    if family.discrete:  # a count's own mass belongs to the tail
        units = family.response_range(units)[below]
    null = np.zeros((1, len(units))) + model.centre + units.offset
    log_p = family.log_tails(units, null, np.zeros(null.shape))[not below]
    if (log_p < np.log(_FALSE_ALARM / len(training.pilot))).any():
        training.warn(
            "wrong_side",
            f"Some rows lie far {'below' if below else 'above'} the null, which sides={sides!r} "
            "rules out. They are reported as nulls, so their estimates and intervals are wrong. "
            "Use sides='learn', unless you only ask about the one side.",
        )
