"""Empirical Bayes shrinkage with covariates, by conditional score matching."""

from cfmodel import datasets, rbridge
from cfmodel._counts.fit import fit_fold_changes
from cfmodel._deseq2.shrink import shrink
from cfmodel._results.compare import compare
from cfmodel._results.loading import load
from cfmodel._results.model import CfModel, fit
from cfmodel._results.posterior import Posterior
from cfmodel._results.results import CfResults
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

__version__ = "0.4.1"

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
    "fit_fold_changes",
    "load",
    "rbridge",
    "shrink",
]
