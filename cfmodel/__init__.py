"""Empirical Bayes shrinkage with covariates, by conditional score matching."""

from cfmodel._version import __version__
from cfmodel.errors import CfModelError, CfModelWarning

__all__ = ["CfModelError", "CfModelWarning", "__version__"]
