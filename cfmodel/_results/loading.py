"""Open a saved fit."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cfmodel._base.findings import warn
from cfmodel._base.options import choice
from cfmodel._base.report import Report, Tally
from cfmodel._formula.parse import checked_context
from cfmodel._methods.fit import Fit
from cfmodel._results.model import CfModel
from cfmodel._results.results import CfResults
from cfmodel._storage import read_archive
from cfmodel._tables import Reader, reopen_table
from cfmodel.errors import CfModelError, SavedFitError


def load(
    path: str | os.PathLike[str], *, trusted: bool = False, context: Mapping[str, Any] | None = None
) -> CfResults:
    """Open a fit that :meth:`CfResults.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool, default False
        A formula is code. By default, a file is refused if its formula goes beyond arithmetic and
        the built-in transforms. Pass True only for a file whose source you trust.
    context : mapping, optional
        The functions that the formula took from ``context``, which a file cannot hold.

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway().head(1000)
    >>> cf.fit("y ~ s(expr) | sigma2", genes).save("airway.cfmodel")
    >>> cf.load("airway.cfmodel").nobs
    1000
    """
    choice("trusted", trusted, (True, False))
    context = checked_context(context)
    content = read_archive(path)
    try:
        design, fit, tally = content["design"], content["fit"], content["tally"]
        frame, missing, check = content["frame"], content["missing"], fit.family.checks.problems
        # The file's own constants win: they are the ones that the fit was made with.
        wanted = design.context_names() - set(design.context)
        supplied = {name: context[name] for name in sorted(wanted) if name in context}
        design = replace(design, context={**design.context, **supplied})
        unsafe = design.unsafe_expressions()
    except (KeyError, AttributeError, TypeError) as error:
        raise SavedFitError(f"{path} does not hold a whole fit. Save the fit again.") from error
    if unsafe and not trusted:
        raise SavedFitError(
            f"The formula in {path} would run code: {', '.join(unsafe)}. If you trust the file, "
            "load it with trusted=True, and pass any functions of your own as context=."
        )
    if absent := ", ".join(sorted(wanted - set(supplied))):
        raise SavedFitError(
            f"The formula in {path} uses {absent}, which a file cannot hold. Pass it in context=."
        )
    table = reopen_table(frame, Reader(design, check, missing, censored=fit.censoring is not None))
    table.source = None  # the file holds only the formula's columns
    model = CfModel._from_table(table, fit.family_name, missing)
    model._variant = fit.variant
    if supplied or content.get("unchecked"):
        _verify(path, model, fit, tally, supplied)
    return CfResults(model, fit, tally)


def _verify(
    path: str | os.PathLike[str], model: CfModel, fit: Fit, saved: Tally, supplied: Collection[str]
) -> None:
    """Try out a fit that its file alone cannot vouch for. `supplied` names the functions passed."""
    damaged = SavedFitError(
        f"{path} is damaged: its arrays do not agree in shape. Copy it again, or save it again."
    )
    if not _agrees_with_itself(fit.report):
        raise damaged
    if not model._table.n_rows:
        return
    try:
        again = CfResults(model, fit)._tally
    except CfModelError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise damaged from error
    if np.allclose([again.move, again.sd], [saved.move, saved.sd], 1e-6, 1e-9, equal_nan=True):
        return
    if supplied:
        raise SavedFitError(
            f"With this {', '.join(supplied)}, the fit in {path} does not give the results "
            "that were saved. Pass the same context= as when fitting."
        )
    # A refusal could lock away a sound file whose results a later release has corrected.
    warn(
        "damaged_file",
        f"The fit in {path} does not give the results that were saved, so the file may be "
        "damaged. Copy it again, or fit again.",
    )


def _agrees_with_itself(report: Report) -> bool:
    size = len(report.labels)
    return (
        (report.params.shape, report.cov.shape) == ((size,), (size, size))
        and np.shape(report.loss) == np.shape(report.raw_loss)
        and len({len(column) for column in report.cv.values()}) <= 1
    )
