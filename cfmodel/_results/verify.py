"""Try out a loaded fit, where its file alone cannot vouch for it."""

from __future__ import annotations

import os
from collections.abc import Collection

import numpy as np

from cfmodel._base.findings import warn
from cfmodel._base.report import Report, Tally
from cfmodel._methods.fit import Fit
from cfmodel._results.model import CfModel
from cfmodel._results.results import CfResults
from cfmodel.errors import CfModelError, SavedFitError


def verify(
    path: str | os.PathLike[str], model: CfModel, fit: Fit, saved: Tally, supplied: Collection[str]
) -> None:
    """`supplied` names the functions that the caller has passed again."""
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
