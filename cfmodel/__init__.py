"""Empirical Bayes shrinkage with covariates, by conditional score matching."""

from cfmodel import datasets, rbridge
from cfmodel._compare import compare
from cfmodel._model import CfModel, fit
from cfmodel._posterior import Posterior
from cfmodel._results import CfResults
from cfmodel._saving import load
from cfmodel._version import __version__
from cfmodel.errors import (
    CfModelError,
    CfModelWarning,
    ConvergenceWarning,
    DataError,
    DependencyError,
    FormulaError,
    OptionError,
    SavedFitError,
)

__all__ = [
    "CfModel",
    "CfModelError",
    "CfModelWarning",
    "CfResults",
    "ConvergenceWarning",
    "DataError",
    "DependencyError",
    "FormulaError",
    "OptionError",
    "Posterior",
    "SavedFitError",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "load",
    "rbridge",
]
