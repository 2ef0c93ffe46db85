"""The methods. Each module's `fit(training, **options)` returns a `Rule` and a `Report`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cfmodel._base.report import Report
from cfmodel._methods import anchored, deconv, ebcf, linear, mle, paper
from cfmodel._methods.rule import Rule
from cfmodel.errors import OptionError

Estimator = Callable[..., tuple[Rule, Report]]

METHODS: dict[str, Estimator] = {
    "anchored": anchored.fit,
    "paper": paper.fit,
    "linear": linear.fit,
    "deconv": deconv.fit,
    "ebcf": ebcf.fit,
    "mle": mle.fit,
}


def get_estimator(method: str, options: Mapping[str, Any]) -> Estimator:
    if not isinstance(method, str) or method not in METHODS:
        raise OptionError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    require_options(METHODS[method], options, f"method={method!r}")
    return METHODS[method]


def require_options(estimator: Estimator, options: Mapping[str, Any], subject: str) -> None:
    known = list(inspect.signature(estimator).parameters)[1:]
    for name in options:
        if name not in known:
            choices = ", ".join([*known, "seed"])
            cure = " For frequency weights, repeat the rows." if "weight" in name else ""
            if name == "null":
                cure = " Only the default method has exact nulls: leave method= out."
            raise OptionError(f"{subject} has no option {name!r}. Its options are {choices}.{cure}")
