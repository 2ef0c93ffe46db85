"""What a fit of fold changes has of its own: its formula, and two plots."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from cfmodel._methods.fit import Fit
from cfmodel._report.plots import genes as drawings
from cfmodel._report.views import genes as views
from cfmodel._tables import Table
from cfmodel.errors import FormulaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def whole_formula(covariates: Any) -> str:
    """The formula for fold changes with these covariates."""
    cure = "Give the covariates alone, as in '~ s(expr) + gene_length'."
    if not isinstance(covariates, str):
        raise FormulaError(cure)
    terms = covariates.strip().removeprefix("~")
    if re.search("[|~]", outermost(terms)):
        raise FormulaError(cure)
    if leak := re.search(r"(?<![\w.])(log2FoldChange|stat|pvalue|padj)(?![\w.])", terms):
        raise FormulaError(
            f"{leak[1]} comes from the fold change, so the prior would be fitted to the noise. "
            "Remove it."
        )
    return f"log2FoldChange ~ {terms.strip()} | lfcSE**2"


def outermost(terms: str) -> str:
    """The text, with spaces in place of whatever is quoted or bracketed."""

    def blank(found: re.Match[str]) -> str:
        return " " * len(found[0])

    outer, count = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", blank, terms), 1
    while count:
        outer, count = re.subn(r"\([^()]*\)|\{[^{}]*\}", blank, outer)
    return outer


class GenePlots(ABC):
    _fit: Fit

    @abstractmethod
    def _rows(self, new: Any) -> Table: ...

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
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cfmodel as cf
        >>> table = cf.datasets.load_airway().head(1000)
        >>> results = cf.fit("y ~ s(expr) | sigma2", table, null=0)
        >>> ax = results.plot_volcano(genes=["PDK4", "TSPAN6"], labels=table["symbol"])
        """
        table = self._rows(None)
        view = views.volcano_view(self._fit, table, svalue, threshold)
        return drawings.volcano(view, self._fit.family, table, genes, labels, ax)

    def plot_dispersions(self, *, ax: Axes | None = None) -> Axes:
        """Plot the genes' dispersions against their mean counts, for a fit from read counts.

        It shows each gene's own estimate, the mode of the prior, and the posterior median. The
        fit itself uses the whole posterior.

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
        >>> counts, samples = cf.datasets.load_airway_counts()
        >>> results = cf.fit_fold_changes(
        ...     counts.head(500), samples, design="~ cell + dex", contrast=("dex", "trt", "untrt")
        ... )
        >>> results.plot_dispersions().get_ylabel()
        'Dispersion'
        """
        return drawings.dispersions(views.dispersions_view(self._fit, self._rows(None)), ax)
