"""What results and posteriors offer for units in several conditions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from cfmodel._base.options import seed_value, whole_number
from cfmodel._methods.conditions.questions import draws, null_in_all, rule_of
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._methods.fit import Fit
from cfmodel._report.figures import conditions as figures
from cfmodel._report.render import render
from cfmodel._results.grouping import Assignment, Grouping
from cfmodel._results.joint import JointMethods
from cfmodel._results.ranking import TableRanking
from cfmodel._results.totals import Totals
from cfmodel._results.unit_grouping import UnitGrouping, UnitTotals
from cfmodel._results.unit_ranking import MOST_ROWS, UnitRanking
from cfmodel._tables import Table
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P = TypeVar("P")


class ConditionPosterior(JointMethods[P]):
    """A unit's effects in its conditions are correlated."""

    def contrast(self, a: Any, b: Any) -> P:
        """The posterior of each unit's effect in one condition, less its effect in another.

        Parameters
        ----------
        a, b : label
            Two of the conditions in the column `across`.

        Returns
        -------
        Posterior
            With a row for each unit, in sorted order. With ``null=``, its `lfdr` is the chance
            that the two effects are exactly equal.

        Examples
        --------
        >>> import cfmodel as cf, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
        >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
        >>> results = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
        >>> results.get_prediction().contrast("fat", "gut").summary_frame().shape
        (200, 8)
        """
        rule = self._rule_of_rows("contrast")
        if rule.contrast:
            raise OptionError("This is a contrast already. Ask the posterior of the rows.")
        first, second = rule.across.number_of(a), rule.across.number_of(b)
        if first == second:
            raise OptionError(f"contrast needs two different conditions, but both are {a!r}.")
        fit = replace(self._fit, rule=replace(rule, contrast=(first, second)))
        return cast(Any, type(self))(fit, self._table.by_unit())

    def sample(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        if not isinstance(self._fit.rule, ConditionsRule) or isinstance(self._source, Totals):
            return super().sample(n, seed)
        size = whole_number("n", n, 1, 10**7)
        entropy: Any = np.random.SeedSequence(None if seed is None else seed_value(seed)).entropy
        own = partial(draws, self._fit, size, entropy)
        return self._table.collect_seeded(own, range(size), entropy, label="Drawing")

    sample.__doc__ = JointMethods.sample.__doc__

    @cached_property
    def _ranked(self) -> TableRanking:
        rule, table = self._fit.rule, self._table
        of_rows = isinstance(rule, ConditionsRule) and not rule.contrast
        if of_rows and not (table.lazy or isinstance(self._source, Totals)):
            ranked = np.flatnonzero(np.isfinite(self._moments.to_numpy()).all(axis=1))
            if 0 < len(ranked) <= MOST_ROWS:
                return UnitRanking(self._fit, table, ranked)
        return super()._ranked

    def _added_up(self, by: Any, weights: Any, average: bool) -> P:
        rule = self._fit.rule
        if not isinstance(rule, ConditionsRule):
            return super()._added_up(by, weights, average)
        if isinstance(self._source, Totals):
            outer = Assignment.read(self._held, by, weights, "average" if average else "total")
            grouping = self._source.grouping.regrouped(outer.averaged() if average else outer)
            return self._of_totals(UnitTotals(self._fit, grouping))
        if rule.contrast and self._table.lazy:
            raise OptionError(
                "A Dask table's contrasts are in no set order, so they cannot be added up. Ask the "
                "posterior of the rows for a total, with weights of 1 and -1."
            )
        held = pd.DataFrame(index=self._table.index) if rule.contrast else self._held
        grouping = Grouping.read(self._table, held, by, weights, average)
        if not rule.contrast:
            grouping = UnitGrouping.of(grouping, rule.null or 0.0)
        return self._of_totals(UnitTotals(self._fit, grouping))

    def _rule_of_rows(self, subject: str) -> ConditionsRule:
        rule = rule_of(self._fit, subject)
        if isinstance(self._source, Totals):
            raise OptionError(
                f"{subject} is for the posterior of the rows, and not of their sums. For a "
                "difference of sums, use total() with weights of 1 and -1."
            )
        return rule

    def _null_in_all(self) -> pd.Series:
        rule = self._rule_of_rows("by_unit=True")
        if rule.contrast:
            raise OptionError("A contrast has a row for each unit already. Leave by_unit out.")
        if rule.null is None:
            raise OptionError("This fit has no exact null, and so no lfdr. Fit it with null=0.")
        column = partial(null_in_all, self._fit)
        return self._table.by_unit().collect(column, ["lfdr"], label="Posterior")["lfdr"]


class ConditionResults(ABC):
    """What a fit with ``across=`` has learnt of its conditions."""

    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

    @property
    def correlation(self) -> pd.DataFrame | None:
        """The noise's correlation across conditions, given or fitted; None without ``across=``."""
        rule = self._fit.rule
        if not isinstance(rule, ConditionsRule):
            return None
        return figures.square_frame(rule, rule.joint.correlation)

    def patterns(self) -> pd.DataFrame:
        """The patterns in which effects occur across the conditions, the commonest first.

        Returns
        -------
        DataFrame
            A row for each pattern, after any ``null``. ``weight`` is its share of the units. Then
            comes its typical standard deviation in each condition: 0 where it has no effects, and
            negative where they run against the others.

        Notes
        -----
        Beside the learnt patterns, a fit with ``null=`` always has ``equal`` effects,
        ``independent`` ones, and those in ``only`` one condition. In three conditions or more it
        also has ``scattered`` ones, for units that act in their own mix of conditions. Data can
        hardly tell a pattern of small effects from the null, so read the weights beside the sizes.

        Examples
        --------
        >>> import cfmodel as cf, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
        >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
        >>> results = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
        >>> list(results.patterns())
        ['weight', 'fat', 'gut', 'lung']
        """
        return figures.pattern_frame(self._fit)

    def sharing(self, factor: float = 0.5, lfsr: float = 0.05) -> pd.DataFrame:
        """For each two conditions, the share of effects that have one sign and a like size.

        Parameters
        ----------
        factor : float, default 0.5
            The smaller shrunken estimate must be at least this share of the larger. With 0, only
            the signs are compared.
        lfsr : float, default 0.05
            A unit counts if it was measured in both, and its lfsr is below this in either.

        Returns
        -------
        DataFrame
            A row and a column for each condition, with NaN where no unit counts.

        Examples
        --------
        >>> import cfmodel as cf, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
        >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
        >>> results = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0)
        >>> bool(results.sharing().loc["fat", "gut"] > 0.9)
        True
        """
        return figures.sharing_frame(self._fit, self._rows(None), factor, lfsr)

    def plot_patterns(self, *, ax: Axes | None = None) -> Axes:
        """The commonest `patterns`, as a grid that is blank where a pattern has no effects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
        >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
        >>> ax = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0).plot_patterns()
        """
        return render(figures.patterns_figure(self._fit), ax)

    def plot_sharing(
        self, factor: float = 0.5, lfsr: float = 0.05, *, ax: Axes | None = None
    ) -> Axes:
        """`sharing`, as a grid.

        Parameters
        ----------
        factor, lfsr : float
            As in :meth:`sharing`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(0, 2, 200).repeat(3) + rng.normal(size=600)
        >>> long = {"gene": np.arange(600) // 3, "tissue": ["fat", "gut", "lung"] * 200, "y": y}
        >>> ax = cf.fit("y ~ 1 | 1", long, unit="gene", across="tissue", null=0).plot_sharing()
        """
        return render(figures.sharing_figure(self._fit, self._rows(None), factor, lfsr), ax)
