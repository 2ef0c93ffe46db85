"""The errors and warnings that cfmodel raises."""

__all__ = [
    "CfModelError",
    "CfModelWarning",
    "ConvergenceWarning",
    "DataError",
    "DependencyError",
    "FormulaError",
    "OptionError",
    "SavedFitError",
]


class CfModelError(Exception):
    """The base of every cfmodel error."""


class FormulaError(CfModelError, ValueError):
    """The formula is malformed, or names something that the data lack."""


class DataError(CfModelError, ValueError):
    """The data hold values that the model cannot use."""


class OptionError(CfModelError, ValueError):
    """An argument is unknown or out of range."""


class SavedFitError(CfModelError, ValueError):
    """A fit cannot be saved, or a file cannot be opened as one."""


class DependencyError(CfModelError, ImportError):
    """An optional dependency is missing or unusable."""


class CfModelWarning(UserWarning):
    """The base of every cfmodel warning. Its `code` names its kind, such as "negative_risk"."""

    code: str = ""


class ConvergenceWarning(CfModelWarning):
    """The optimiser stopped before it converged."""
