"""Plots of a fit. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from cfmodel._report.plots import cv, intervals, partial, qq, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cfmodel._results.results import CfResults


class PlotMethods:
    """Each plot draws on `ax`, or on a new figure, and returns the Axes.

    A plot of the units shows a sample of about 50,000 of a larger table. It leaves out units with
    no information, and those far beyond all the others. A note on the plot says so.
    """

    def plot_shrinkage(self, *, color: Any = None, ax: Axes | None = None) -> Axes:
        """Plot the shrunken estimates against the raw ones.

        Parameters
        ----------
        color
            One colour for all points, to lay several fits over each other; ``ax.legend()`` then
            names their methods. By default the colour shows each unit's noise.
        ax
            The matplotlib Axes to draw on; by default a new figure's.
        """
        return scatter.shrinkage(cast("CfResults", self), color, ax)

    def plot_ma(self, x: Any = None, *, svalue: float = 0.005, ax: Axes | None = None) -> Axes:
        """Plot the raw and shrunken estimates against a covariate.

        Parameters
        ----------
        x
            A numeric covariate or column as the formula writes it, or one number for each row.
            The default is the first numeric covariate, or else the noise.
        svalue
            For ``gaussian``, units with an s-value below this are highlighted. Where the plot
            shows a sample of the rows, the s-values are those of the sample.
        ax
            The matplotlib Axes to draw on; by default a new figure's.
        """
        return scatter.ma(cast("CfResults", self), x, svalue, ax)

    def plot_score(self, x: Any = None, *, color: Any = None, ax: Axes | None = None) -> Axes:
        """Plot `score_function` against a covariate, with a lowess curve.

        Parameters
        ----------
        x
            As in :meth:`plot_ma`. With fewer than 10 distinct values there is no curve.
        color
            The colour, to lay several fits over each other; ``ax.legend()`` names their methods.
        ax
            The matplotlib Axes to draw on; by default a new figure's.
        """
        return scatter.score(cast("CfResults", self), x, color, ax)

    def plot_partial(
        self, term: str, *, part: str = "location", alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Plot what one term adds to the prior, for the anchored and linear methods.

        The effect is centred on its average over the units, with the other terms and the noise
        held fixed. A smooth of two inputs is drawn as contours, hatched where the band includes
        zero.

        Parameters
        ----------
        term
            As `summary` names it: a smooth of one or two inputs, a numeric term or a factor. The
            covariate's name will do where only one term reads it.
        part
            ``"location"``: the prior's centre m(x), which is on the log scale for rates and
            variances. ``"spread"``: its log variance, log τ²(x), before the floor that the
            default method sets where the noise would hide it.
        alpha
            The pointwise band holds 1 - `alpha`.
        ax
            The matplotlib Axes to draw on; by default a new figure's.
        """
        return partial.partial(cast("CfResults", self), term, part, alpha, ax)

    def plot_cv(self, *, ax: Axes | None = None) -> Axes:
        """Plot `cv_results` against the penalty, and mark the choice with its standard error."""
        return cv.curves(cast("CfResults", self), ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Check the fitted prior by a normal Q-Q plot, with a pointwise 95% band.

        A unit's residual is the normal quantile of its place in the distribution of y that the
        prior implies. For ``gaussian`` and ``method="linear"`` that is (y - m) / √(σ² + τ²).
        Ties among counts are broken at random, with the fit's seed. For the anchored method the
        prior is the anchor, before any correction. ``"paper"`` and ``"mle"`` have no prior.
        """
        return qq.qq(cast("CfResults", self), ax)

    def plot_intervals(
        self, *, top: int = 20, alpha: float = 0.05, labels: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the raw and shrunken intervals of the units with the largest shrunken estimates.

        Parameters
        ----------
        top
            How many units, from the whole table however large. Effects are ranked by their size,
            whatever their sign.
        alpha
            The intervals hold 1 - `alpha`.
        labels
            The units' names, as in ``genes["symbol"]``: one for each row, or a Series or mapping
            keyed by the data's index. The default is the index.
        ax
            The matplotlib Axes to draw on; by default a new figure's.
        """
        return intervals.intervals(cast("CfResults", self), top, alpha, labels, ax)
