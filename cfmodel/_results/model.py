"""The model, which holds a formula and its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cfmodel._base.across import named_columns, without_columns
from cfmodel._base.findings import warn
from cfmodel._base.options import choice, seed_value
from cfmodel._base.units import Censoring
from cfmodel._families import Variant, censored_range, columns_needed, get_family, in_force
from cfmodel._families.fractional import as_asked
from cfmodel._methods.fit import run_fit
from cfmodel._results import habits
from cfmodel._results.results import CfResults
from cfmodel._tables import Table, open_table
from cfmodel.errors import OptionError


class CfModel:
    """Noisy estimates whose true values have a prior that depends on covariates.

        y | θ ~ family(θ, noise),    θ | x ~ an unknown prior g(x)

    The model keeps its own copy of the columns that it needs.

    Parameters
    ----------
    formula, data, family, missing, context, fractional, unit, across
        As in :func:`cfmodel.fit`.
    **statsmodels
        Arguments such as ``exposure`` and ``subset`` are refused, with what to write instead.

    Examples
    --------
    >>> import cfmodel as cf
    >>> cf.CfModel("y ~ s(expr) | sigma2", cf.datasets.load_airway())
    <cfmodel.CfModel 'y ~ s(expr) | sigma2', family='gaussian'>
    """

    _table: Table
    _censoring: Censoring | None = None  # the range that the table was checked against
    _variant: Variant | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        fractional: bool = False,
        unit: str | None = None,
        across: str | None = None,
        **statsmodels: Any,
    ) -> None:
        habits.refuse_model_arguments(formula, statsmodels)
        options = {"fractional": fractional, "unit": unit, "across": across}
        self._open(formula, data, family, missing, context, options)

    def _open(
        self,
        formula: str,
        data: Any,
        family: Any,
        missing: str,
        context: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        variant: Variant | None = None,
        quiet: bool = False,
    ) -> CfModel:
        self._family, variant = habits.family_name(family), as_asked(variant, options)
        self._censoring, self._variant = censored_range(options), variant
        sampling = in_force(self._family, self._censoring, variant=variant)
        self._missing = choice("missing", missing, ("drop", "raise"))
        self._table = open_table(
            data,
            formula,
            noise_name=sampling.noise_name,
            noise_default=sampling.noise_default,
            check=sampling.checks.problems,
            missing=missing,
            context=context,
            censored=self._censoring is not None,
            quiet=quiet,
            extra_columns=columns_needed(self._censoring, variant),
            across=named_columns(options, self._family),
            null=(null, sampling.link.name) if (null := null_column(options)) else None,
        )
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        fractional: bool = False,
        **statsmodels: Any,
    ) -> CfModel:
        """The constructor, under its statsmodels name.

        Parameters
        ----------
        formula, data, family, missing, context, fractional, **statsmodels
            As in :class:`CfModel`.

        Examples
        --------
        >>> import cfmodel as cf
        >>> model = cf.CfModel.from_formula("y ~ s(expr) | sigma2", cf.datasets.load_airway())
        """
        settings = {"missing": missing, "context": context, "fractional": fractional, **statsmodels}
        return cls(formula, data, family=family, **settings)

    @classmethod
    def _from_table(cls, table: Table, family: str, missing: str) -> CfModel:
        model = cls.__new__(cls)
        model._table, model._family, model._missing = table, family, missing
        return model

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._table.design.formula

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._family

    def __repr__(self) -> str:
        return f"<cfmodel.CfModel {self.formula!r}, family={self.family!r}>"

    def fit(self, method: str = "anchored", *, seed: int = 0, **options: Any) -> CfResults:
        """Fit the model.

        Parameters
        ----------
        method, seed, **options
            As in :func:`cfmodel.fit`.

        Examples
        --------
        >>> import cfmodel as cf
        >>> model = cf.CfModel("y ~ expr | sigma2", cf.datasets.load_airway())
        >>> model.fit("linear").nobs
        22369
        """
        habits.refuse_fit_arguments(options)
        return self._for_options(options)._fit(method, seed, options)

    def _for_options(self, options: Mapping[str, Any]) -> CfModel:
        """The model with the rows that `options` call for: `censored` keeps missing responses."""
        options = {"null": None, **options}
        if as_asked(self._variant, options) != self._variant:
            return self._reopened(self._table.frame, options)
        wanted = censored_range(options)
        null = null_column(options)
        same_rows = wanted == self._censoring and self._table.censored == (wanted is not None)
        if same_rows and null == self._table.design.null_column:
            return self
        held = set(map(str, self._table.frame.columns))
        for option, name in [*(("censored", end) for end in wanted or ()), ("null", null)]:
            if isinstance(name, str) and name not in held:
                raise OptionError(
                    f"The model kept only the formula's columns, and so lacks {name!r}. Fit in one "
                    f"step, as in cfmodel.fit(formula, data, {option}=...)."
                )
        return self._reopened(self._table.frame, options)

    def _reopened(self, frame: Any, options: Mapping[str, Any]) -> CfModel:
        """A new model of some of the table's rows. They decide the levels, so its design is new."""
        options = {"null": self._table.design.null_column, **options}
        if across := self._table.design.across:
            options = {**options, "unit": across.unit, "across": across.condition}
        settings = self._family, self._missing, self._table.design.context, options, self._variant
        model = CfModel.__new__(CfModel)._open(self.formula, frame, *settings, quiet=True)
        model._table.source = self._table.source
        return model

    def _fit(
        self,
        method: str,
        seed: int,
        options: dict[str, Any],
        source: Any = None,
        expected: tuple[str, ...] = (),  # the codes of warnings to keep to the summary
    ) -> CfResults:
        family, terms = get_family(self._family), self._table.design.terms
        table = source or self._table
        options = without_columns(options, table.design.across)
        if "offset" in table.design.row_values and options.get("null") is not None:
            raise OptionError(
                "An offset cannot go with null=, which fixes the prior's centre. Leave offset() "
                "out, and give null= the name of a column with each row's null, on the scale of "
                "the results."
            )
        fit = run_fit(table, family, terms, method, seed_value(seed), options, self._variant)
        for note in (note for note in fit.notes if note.code not in expected):
            warn(note.code, note.text)
        if not fit.report.converged:
            message = f"The {method} fit did not converge. Try fewer terms, or a smaller k in s()."
            warn("convergence", message)
        return CfResults(self, fit)


def fit(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    method: str = "anchored",
    missing: str = "drop",
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> CfResults:
    """Shrink noisy estimates toward what their covariates predict.

    Parameters
    ----------
    formula : str
        ``response ~ covariates | noise``, as in ``"y ~ s(expr) + gene_length | se**2"``. Where
        ``gaussian`` variances are estimates, add their degrees of freedom: ``| s2 / n | n - 1``.
    data : table
        A pandas, polars or Dask DataFrame, an Arrow table, or a mapping of columns.
    family : {"gaussian", "binomial", "poisson", "gamma"}
        ``"gaussian"``: estimates, whose noise is the sampling variance. ``"binomial"``: successes,
        whose noise is the number of trials. ``"poisson"``: counts, whose noise is the exposure (1
        if left out). ``"gamma"``: sample variances, whose noise is the degrees of freedom. The
        first three may be statsmodels' family objects.
    method : {"anchored", "paper", "linear", "deconv", "ebcf", "mle"}
        The default, the paper's estimator, a linear model, two classical rivals, or no shrinkage.
    missing : {"drop", "raise"}
        Leave incomplete rows out, with NaN as their results, or refuse them.
    seed : int
        Fixes the basis centres, the folds of ``"ebcf"``, and the tuning sample of a large table.
    context : mapping, optional
        Further functions and constants that the formula may name.
    **options
        About the data: `moderated` (True if the variances are moderated already, and the degrees
        of freedom are the total, as from limma), `censored` (a range such as ``(0, 9)``, in
        which each missing count is known to lie; either end may name a column) and `fractional`
        (True lets ``binomial`` take a survey's effective sample sizes, as in
        ``p * n_eff ~ x | n_eff``).

        For a long table, with a row for each unit in each of several conditions: `unit` and
        `across` (the columns that name them) and `correlation` (of the noise across conditions: a
        labelled DataFrame, or one number; with `null` it is otherwise estimated).

        For ``"anchored"``: `null` (a value that units may equal exactly, on the scale of the
        results, or the name of a column with each unit's own; use it to make lists of discoveries),
        `sides` (how real effects divide about the null: ``"equal"``, ``"learn"``, ``"above"`` or
        ``"below"``), `center` (a fixed prior centre) and `correction` (False keeps the prior's
        shape parametric).

        For ``"paper"``: `J` (centres for each smooth, 15), `q` (degree in y, 2), `h` and `lam`
        (the grids of bandwidths and penalties), `a` (1 weights the loss by 1 / variance, 0 does
        not), `K` (variance terms, 2), `epsilon` (the floor on a posterior variance, as a share of
        the sampling variance, 0.25) and `intervals` (``"mgf"`` or ``"moments"``).

        For ``"deconv"``: `df` (of the spline, 5) and `c0` (the penalty, 1).

        For ``"ebcf"``: `folds` (5).

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway()
    >>> results = cf.fit("y ~ s(expr) + gene_length | sigma2", genes)
    >>> results.summary_frame().shape
    (22369, 6)
    """
    return open_model(formula, data, family, missing, context, options)._fit(method, seed, options)


def null_column(options: Mapping[str, Any]) -> str | None:
    """The name of the column of nulls, if `null` is one. With `across` it must be a number."""
    named = isinstance(options.get("null"), str) and options.get("across") is None
    return str(options["null"]) if named else None


def open_model(
    formula: str,
    data: Any,
    family: Any,
    missing: str,
    context: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    variant: Variant | None = None,
) -> CfModel:
    """A model that is ready to be fitted with `options`."""
    habits.refuse_model_arguments(formula, ())
    habits.refuse_fit_arguments(options)
    model = CfModel.__new__(CfModel)
    return model._open(formula, data, family, missing, context, options, variant)
