"""A request from R: the model, fit or posterior that it is about, and the reply to it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._families import get_family
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula.noise import noise_warning
from cfmodel._results.fold_changes import rows_at
from cfmodel._results.loading import load
from cfmodel._results.model import CfModel, open_model
from cfmodel._results.posterior import Posterior, add_up
from cfmodel._results.results import CfResults
from cfmodel._reticulate import wire
from cfmodel._reticulate.wire import Message
from cfmodel._reticulate.wording import Wording
from cfmodel.errors import CfModelWarning

Actions = dict[str, Callable[["Request"], Any]]


class Request(Message):
    """R's message, with its numbers decoded."""

    def __init__(self, message: Message) -> None:
        super().__init__(wire.decode({"variables": [], **message, "saved": None}))
        self._saved = message.get("saved") or b""
        self.wording = Wording(self["variables"])

    def reply(self, work: Callable[[], Any]) -> Message:
        """A value, with its warnings or its error, as data that R can signal or keep."""
        reply: Message = {"value": None, "error": None}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for about_code in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", about_code)
            try:
                reply["value"] = wire.encode(work())
            except Exception as error:
                reply["error"] = self._condition(error)
        conditions = [self._condition(each.message) for each in caught]
        return reply | {"warnings": list({each["message"]: each for each in conditions}.values())}

    def _condition(self, raised: Exception | str) -> dict[str, str]:
        code = raised.code if isinstance(raised, CfModelWarning) else "python"
        message = self.wording.message(str(raised))
        return {"kind": type(raised).__name__, "code": code, "message": message}

    def model(
        self, problem: Message, counts: FromCounts | None, likelihoods: Array | None
    ) -> CfModel:
        """Of a formula and its table. With `counts`, the genes have `likelihoods` as well."""
        variables, family, options = problem["variables"], self["family"], dict(self["options"])
        formula, context = wire.read_formula(problem["formula"], variables)
        context |= wire.read_maps(problem.get("maps", []))
        data = wire.read_table(problem["table"], variables)
        # The formula's own check of the noise part sees only its stand-in.
        for label in (each["label"] for each in variables if each["role"] == "noise"):
            if message := noise_warning(label, get_family(family).noise_name):
                warn("noise_part", message)
        if counts:
            data = pd.concat([data, pd.DataFrame(likelihoods, data.index, counts.names)], axis=1)
        return open_model(formula, data, family, self["missing"], context, options, counts)

    @cached_property
    def results(self) -> CfResults:
        with TemporaryDirectory() as folder:
            path = Path(folder, "fit")
            path.write_bytes(self._saved)
            # A matrix variable needs np.column_stack. The R object that holds these bytes also
            # holds R code, so whoever read it has trusted it already.
            return load(path, trusted=any(each["width"] > 1 for each in self["variables"]))

    def new_rows(self) -> pd.DataFrame | None:
        """Some of the fitted genes, or a table of new units, or None for the fitted ones."""
        if self.get("genes") is not None:
            return rows_at(pd.Series(wire.positions(self["genes"])), self.results._rows(None).frame)
        if self["table"] is None:
            return None
        new, variant = wire.read_table(self["table"], self["variables"]), self.results._fit.variant
        if isinstance(variant, FromCounts) and not self["prior"]:
            warn("no_counts", "New rows have no counts, so their estimates are taken to be normal.")
            new = new.reindex(columns=[*new, *variant.names])
        return new

    @cached_property
    def posterior(self) -> Posterior:
        """Of the units or their prior, and then of any sums and relative values of those."""
        of_rows = self.results.get_prior if self["prior"] else self.results.get_prediction
        posterior = of_rows(self.new_rows())
        for step in self.get("sums") or ():
            if "to" in step:
                posterior = posterior.relative(step["to"])
                continue
            # R asks for the sums afresh with each question, and wants their warnings only once.
            settings = {"average": step["average"], "check": bool(step.get("is_new"))}
            posterior = add_up(posterior, **read_grouping(step), **settings)
        return posterior


def read_grouping(columns: Message) -> Message:
    """The arguments `by` and `weights`."""
    by, weights = (columns[name] and wire.read_column(columns[name]) for name in ("by", "weights"))
    by = by if by is None else pd.CategoricalIndex(by, name=columns.get("name"))
    return {"by": by, "weights": weights}
