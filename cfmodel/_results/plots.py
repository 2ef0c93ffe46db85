"""The plot methods of a fit's results."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from cfmodel._base.options import whole_number
from cfmodel._methods.fit import Fit
from cfmodel._report import views
from cfmodel._report.plots import cv, funnel, intervals, partial, prior, qq, scatter
from cfmodel._results.fold_changes import GenePlots
from cfmodel._tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods(GenePlots):
    """Each plot draws on `ax`, or on a new figure, and returns the Axes.

    A plot of the units shows a sample of about 50,000 of a larger table. It leaves out units with
    no information, and those far beyond all the others. A note on the plot says so.
    """

    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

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
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> results.plot_shrinkage().get_ylabel()
        'Shrunken effect'
        """
        fit = self._fit
        view = views.shrinkage_view(fit, self._rows(None), reference)
        return scatter.shrinkage(view, fit.family, fit.method, color, ax)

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
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_ma("expr", svalue=0.01)
        """
        view = views.ma_view(self._fit, self._rows(None), x, svalue, reference)
        return scatter.ma(view, self._fit.family, ax)

    def plot_score(self, x: Any = None, *, color: Any = None, ax: Axes | None = None) -> Axes:
        """Plot `score_function` against a covariate, with a lowess curve.

        Parameters
        ----------
        x : str or array_like, optional
            As in :meth:`plot_ma`. With fewer than 10 distinct values there is no curve.
        color : color, optional
            The colour, to lay several fits over each other; ``ax.legend()`` names their methods.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_score("expr")
        """
        view = views.score_view(self._fit, self._rows(None), x)
        return scatter.score(view, self._fit.method, color, ax)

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
        part : {"location", "spread", "null"}
            The prior's centre, which is on the log scale for rates and variances and the logit
            scale for probabilities; its log variance; or the log odds of a null, which without
            ``null=`` is a unit that lies at the centre.
        alpha : float
            The pointwise band holds 1 - `alpha`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_partial("s(expr)", part="spread")
        """
        return partial.draw(views.partial_view(self._fit, self._rows(None), term, part, alpha), ax)

    def plot_prior(self, *, reference: float | None = None, ax: Axes | None = None) -> Axes:
        """Plot the fitted prior, and the raw estimates beside those that it leads one to expect.

        Both curves are averages over the units. With ``null=``, an arrow marks the point mass, the
        legend gives its share, and the prior's curve encloses only the rest.

        Parameters
        ----------
        reference : float, optional
            A value to mark, such as a rate of 1.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_prior()
        """
        return prior.draw(views.prior_view(self._fit, self._rows(None), reference), ax)

    def plot_cv(self, *, ax: Axes | None = None) -> Axes:
        """Plot `cv_results` against the penalty, and mark the choice with its standard error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_cv()
        """
        return cv.draw(views.cv_view(self._fit), ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Check the fitted prior by a normal Q-Q plot, with a pointwise 95% band.

        A unit's residual is the normal quantile of its place in the distribution of y that the
        prior implies. For ``gaussian`` and ``method="linear"`` that is (y - m) / √(σ² + τ²).
        Tied and censored counts are placed at random, with the fit's seed. ``"paper"`` and
        ``"mle"`` have no prior.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> ax = results.plot_qq()
        """
        return qq.draw(views.qq_view(self._fit, self._rows(None)), self._fit.method, ax)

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
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> results.plot_funnel().get_ylabel()
        'Raw effect'
        """
        view = views.funnel_view(self._fit, self._rows(None), reference)
        return funnel.draw(view, self._fit.family, ax)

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
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> genes = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", genes)
        >>> results.plot_intervals(top=5, which="lowest", labels=genes["symbol"]).get_title()
        'The 5 lowest'
        """
        table, top = self._rows(None), whole_number("top", top, 1, 200)
        view = views.intervals_view(self._fit, table, top, which, alpha, reference)
        return intervals.draw(view, self._fit.family, table, labels, ax)
