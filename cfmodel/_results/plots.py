"""The plot methods of a fit's results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from cfmodel._base.options import number, whole_number
from cfmodel._methods.fit import Fit
from cfmodel._report.figures import cv, intervals, partial, prior, units
from cfmodel._report.render import render
from cfmodel._report.rows import named_rows
from cfmodel._tables import Table
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods(ABC):
    """A plot of the units shows a sample of about 50,000 of a larger table.

    It leaves out units with no information, and those far beyond all the others. A note says so.
    """

    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

    @abstractmethod
    def get_prediction(self) -> Any: ...

    def plot_shrinkage(
        self, *, reference: float | None = None, color: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the shrunken estimates against the raw ones.

        Parameters
        ----------
        reference : float, optional
            A value to mark on both axes, such as a rate of 1.
        color : color, optional
            One colour for all points, to lay several fits over each other; ``ax.legend()`` then
            names their methods. By default the colour shows each unit's noise.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> results.plot_shrinkage().get_ylabel()
        'Shrunken effect'
        """
        return render(units.shrinkage_figure(self._fit, self._rows(None), reference, color), ax)

    def plot_ma(
        self,
        x: Any = None,
        *,
        svalue: float = 0.005,
        reference: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the raw and shrunken estimates against a covariate.

        Parameters
        ----------
        x : str or array_like, optional
            A numeric covariate or column as the formula writes it, or one number for each row.
            The default is the first numeric covariate, or else the noise.
        svalue : float
            Units are highlighted if their s-value, for lying above or below `reference`, is less
            than this. Where the plot shows a sample of the rows, the s-values are the sample's.
        reference : float, optional
            The value to compare units with, such as a rate of 1. The default is the fit's `null`,
            or else 0 if raw effects lie on both sides of it. Without one, nothing is highlighted.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_ma("expr", svalue=0.01)
        """
        return render(units.ma_figure(self._fit, self._rows(None), x, svalue, reference), ax)

    def plot_score(self, x: Any = None, *, color: Any = None, ax: Axes | None = None) -> Axes:
        """Plot `score_function` against a covariate, with a lowess curve.

        Parameters
        ----------
        x : str or array_like, optional
            As in :meth:`plot_ma`. With fewer than 10 distinct values there is no curve.
        color : color, optional
            The colour, to lay several fits over each other; ``ax.legend()`` names their methods.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_score("expr")
        """
        return render(units.score_figure(self._fit, self._rows(None), x, color), ax)

    def plot_partial(
        self, term: str, *, part: str = "location", alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Plot what one term adds to the prior, for the default and linear methods.

        The effect is centred on its average over the units, with the other terms held fixed. A
        smooth with ``by=`` has a curve for each level. A smooth of two inputs is drawn as
        contours, hatched where the band includes zero.

        Parameters
        ----------
        term : str
            As `summary` names it: a smooth of one or two inputs, a numeric term or a factor. The
            covariate's name will do where only one term reads it.
        part : {"location", "spread", "null", "side"}
            The prior's centre, which is on the log scale for rates and variances and the logit
            scale for probabilities; its log variance; the log odds of a null, which without
            ``null=`` is a unit that lies at the centre; or with ``sides="learn"`` the log odds
            that a real effect lies above the null.
        alpha : float
            The pointwise band holds 1 - `alpha`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_partial("s(expr)", part="spread")
        """
        return render(partial.partial_figure(self._fit, self._rows(None), term, part, alpha), ax)

    def plot_prior(self, *, reference: float | None = None, ax: Axes | None = None) -> Axes:
        """Plot the fitted prior, and the raw estimates beside those that it leads one to expect.

        Both curves are averages over the units. With ``null=``, an arrow marks the point mass, the
        legend gives its share, and the prior's curve encloses only the rest.

        Parameters
        ----------
        reference : float, optional
            A value to mark, such as a rate of 1.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_prior()
        """
        return render(prior.prior_figure(self._fit, self._rows(None), reference), ax)

    def plot_cv(self, *, ax: Axes | None = None) -> Axes:
        """Plot `cv_results` against the penalty, and mark the choice with its standard error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_cv()
        """
        return render(cv.cv_figure(self._fit), ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Check the fitted prior by a normal Q-Q plot, with a pointwise 95% band.

        A unit's residual is the normal quantile of its place in the distribution of y that the
        prior implies. For ``gaussian`` and ``method="linear"`` that is (y - m) / √(σ² + τ²).
        Tied and censored counts are placed at random, with the fit's seed. ``"paper"`` and
        ``"mle"`` have no prior.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_qq()
        """
        return render(prior.qq_figure(self._fit, self._rows(None)), ax)

    def plot_funnel(self, *, reference: float | None = None, ax: Axes | None = None) -> Axes:
        """Plot the raw estimates against their precision, with 95% and 99.8% limits.

        The limits are those of the fitted prior, so they allow for real differences between units
        as well as noise. With covariates they average over the units of like precision. A unit is
        red if its own p-value in :meth:`diagnostics` is below 0.002.

        Parameters
        ----------
        reference : float, optional
            A value to mark, such as a rate of 1.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> results.plot_funnel().get_ylabel()
        'Raw effect'
        """
        return render(prior.funnel_figure(self._fit, self._rows(None), reference), ax)

    def plot_intervals(
        self,
        *,
        top: int = 20,
        which: str = "extreme",
        reference: float | None = None,
        alpha: float = 0.05,
        labels: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the raw and shrunken intervals of the highest units, the lowest, or both.

        Parameters
        ----------
        top : int
            How many units, up to 200, from the whole table however large.
        which : {"extreme", "highest", "lowest"}
            Which shrunken estimates; the title says so. ``"extreme"`` takes the furthest from
            `reference` on either side, by ratio for rates and variances and by odds ratio for
            probabilities. With no reference it takes the largest in size.
        reference : float, optional
            A value to mark, with the same default as in :meth:`plot_ma`.
        alpha : float
            The intervals hold 1 - `alpha`.
        labels : array_like, Series or mapping, optional
            The units' names: one for each row, or keyed by the data's index, which is the default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> results.plot_intervals(top=5, which="lowest", labels=genes["symbol"]).get_title()
        'The 5 lowest'
        """
        table, top = self._rows(None), whole_number("top", top, 1, 200)
        figure = intervals.intervals_figure(self._fit, table, top, which, alpha, reference, labels)
        return render(figure, ax)

    def plot_volcano(
        self,
        *,
        genes: Any = None,
        labels: Any = None,
        svalue: float = 0.005,
        threshold: float = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot each unit's s-value against its shrunken effect.

        Parameters
        ----------
        genes : str or sequence, optional
            The units to name on the plot, by their `labels` or by the data's index.
        labels : array_like, Series or mapping, optional
            The units' names: one for each row, or keyed by the data's index, which is the default.
        svalue : float
            Units with an s-value below this are highlighted.
        threshold : float
            If positive, the s-values count an effect smaller than this as an error.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> ax = results.plot_volcano(genes=["PDK4", "TSPAN6"], labels=genes["symbol"])
        """
        table, level = self._rows(None), number("svalue", svalue, 0, 1)
        if (size := number("threshold", threshold)) < 0:
            raise OptionError("threshold is a size of effect, so it must be 0 or more.")
        if table.lazy or not self._fit.family.link.signed:
            raise OptionError(
                "A volcano plot is for effects that have a sign, in a table in memory. Use plot_ma."
            )
        posterior, named = self.get_prediction(), named_rows(table, genes, labels)
        calls = units.Calls(np.asarray(posterior.svalue(size)), level, size)
        shrunk = np.asarray(posterior.predicted_mean)
        return render(units.volcano_figure(self._fit, shrunk, calls, named), ax)

    def plot_dispersions(self, *, ax: Axes | None = None) -> Axes:
        """Plot the genes' dispersions against their mean counts, for a fit from read counts.

        It shows each gene's own estimate, the mode of the prior, and the posterior median. The
        fit itself uses the whole posterior.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. The Axes are returned.

        Examples
        --------
        >>> counts, samples = cf.datasets.load_airway_counts()
        >>> results = cf.fit_fold_changes(
        ...     counts.head(500), samples, design="~ cell + dex", contrast=("dex", "trt", "untrt")
        ... )
        >>> results.plot_dispersions().get_ylabel()
        'Dispersion'
        """
        return render(units.dispersions_figure(self._fit, self._rows(None)), ax)
