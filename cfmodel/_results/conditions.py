"""What results offer for units in several conditions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._methods.fit import Fit
from cfmodel._report.figures import conditions as figures
from cfmodel._report.render import render
from cfmodel._tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        >>> list(tissues.patterns())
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
        >>> bool(tissues.sharing().loc["fat", "gut"] > 0.9)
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
        >>> ax = tissues.plot_patterns()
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
        >>> ax = tissues.plot_sharing()
        """
        return render(figures.sharing_figure(self._fit, self._rows(None), factor, lfsr), ax)
