"""What a user of statsmodels may type, and what to do here in its place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from cfmodel.errors import FormulaError, OptionError

_AFTER_THE_BAR = "Put the exposure in the formula, after the bar: 'cases ~ x | exposure'."
_WEIGHTS = (
    "A unit's weight is its noise, which goes after the bar: 'y ~ x | variance'. For frequency "
    "weights, repeat the rows."
)
_POOLED = "To pool the levels of a factor g, add s(g, bs='re') to the formula."
_OPTIMISER = "The optimiser has no settings. Leave it out, and check results.converged."
_FIT_ARGUMENTS = {
    "exposure": _AFTER_THE_BAR,
    "offset": f"{_AFTER_THE_BAR} Give it and not its log. Any other offset is a term: offset(x).",
    "subset": "Select the rows of the data first, as in data[data['x'] > 0].",
    "drop_cols": "Leave those terms out of the formula.",
    "eval_env": "Pass the functions and constants that the formula names as context={...}.",
    "cov_type": "There are no robust or clustered errors. Units are taken to be independent.",
    **dict.fromkeys(("weights", "var_weights", "freq_weights", "sigma"), _WEIGHTS),
    **dict.fromkeys(("groups", "re_formula", "vc_formula"), _POOLED),
    **dict.fromkeys(("disp", "maxiter", "tol", "start_params"), _OPTIMISER),
}

_IN_NEW = "Give it as a column of new, under the name that it has in the formula."
_ONE_SCALE = "Results are on the scale of the raw estimates. get_prior(new) gives the prior alone."
_PREDICT_ARGUMENTS = {
    **dict.fromkeys(("exposure", "offset", "weights"), _IN_NEW),
    **dict.fromkeys(("which", "linear"), _ONE_SCALE),
    "transform": "Pass a table with the formula's columns as new. The formula is always applied.",
}

_BY_RISK = "Fits are judged by their cross-validated risk: see risk, and cfmodel.compare."
_TESTS = "summary() tests each term, and cfmodel.compare takes several formulas."
_RESIDUALS = "resid is the raw estimate less the shrunken one. plot_qq() checks the fit."
ATTRIBUTES = {
    **dict.fromkeys(("aic", "bic", "llf", "llnull", "deviance", "pearson_chi2"), _BY_RISK),
    **dict.fromkeys(("rsquared", "rsquared_adj", "prsquared", "pseudo_rsquared"), _BY_RISK),
    **dict.fromkeys(("t_test", "f_test", "wald_test", "wald_test_terms", "fvalue"), _TESTS),
    **dict.fromkeys(("compare_lr_test", "compare_f_test"), _TESTS),
    **dict.fromkeys(("resid_response", "resid_pearson", "resid_deviance"), _RESIDUALS),
    **dict.fromkeys(("scale", "cov_re"), "variance_components() gives the between-unit sd."),
    "mu": "fittedvalues are the shrunken estimates.",
    "random_effects": "fittedvalues are the shrunken estimates. For groups, see group_effects.",
    "df_resid": "Use nobs - df_model.",
    "fe_params": "Use params.",
    "summary2": "Use summary().",
    "load": "Use cfmodel.load(path).",
}

_SAME_FAMILY = {"Gaussian": "identity", "Poisson": "log", "Binomial": "logit"}
_OTHER_FAMILY = {
    "Gamma": "family='gamma' is for sample variances, with their degrees of freedom after the bar.",
    "NegativeBinomial": "Use family='poisson': the prior supplies the overdispersion.",
}


def refuse_fit_arguments(names: Iterable[str]) -> None:
    for name in names:
        if name in _FIT_ARGUMENTS:
            raise OptionError(f"cfmodel has no argument {name}=. {_FIT_ARGUMENTS[name]}")


def refuse_model_arguments(formula: Any, names: Iterable[str]) -> None:
    if hasattr(formula, "shape"):
        raise FormulaError(
            "cfmodel takes a formula and a table, and not endog and exog. Put the arrays in one, "
            "as in fit('y ~ x | v', {'y': y, 'x': x, 'v': variance})."
        )
    refuse_fit_arguments(names)
    for name in names:
        raise TypeError(f"CfModel has no argument {name}=. A method's options go to its fit().")


def new_table(call: str, new: Any, others: dict[str, Any]) -> Any:
    """`new`, which statsmodels calls exog."""
    for name in others:
        if name in _PREDICT_ARGUMENTS:
            raise OptionError(f"{call}() has no argument {name}=. {_PREDICT_ARGUMENTS[name]}")
        if name != "exog":
            raise TypeError(f"{call}() has no argument {name}=. Pass the table as new.")
    if new is not None and others.get("exog") is not None:
        raise OptionError("exog is another name for new. Pass only one of them.")
    return others.get("exog") if new is None else new


def family_name(family: Any) -> Any:
    """The name of a statsmodels family or its class. Anything else comes back as it is."""
    kind = family if isinstance(family, type) else type(family)
    if not kind.__module__.startswith("statsmodels.genmod.families"):
        return family
    name = kind.__name__
    if name not in _SAME_FAMILY:
        cure = _OTHER_FAMILY.get(name, "Use family='gaussian', 'poisson', 'binomial' or 'gamma'.")
        raise OptionError(f"statsmodels' {name} has no exact counterpart here. {cure}")
    if family is not kind and type(family.link).__name__.lower() != _SAME_FAMILY[name]:
        raise OptionError(
            f"The link of family={name.lower()!r} is always the {_SAME_FAMILY[name]}. Leave the "
            "link out."
        )
    return name.lower()
