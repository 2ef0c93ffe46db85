"""What R's cf_shrink asks for, so that it treats genes as `cfmodel.shrink` does."""

from __future__ import annotations

from typing import Any

from cfmodel._deseq2.refit import Counts, refit
from cfmodel._deseq2.table import looks_shrunken, read_genes
from cfmodel._reticulate.wire import doubles
from cfmodel._reticulate.wording import Wording


def _read(request: dict[str, Any], wording: Wording) -> dict[str, Any]:
    columns = {name: doubles(raw) for name, raw in request["columns"].items()}
    return {**read_genes(columns)._asdict(), "shrunken": looks_shrunken(columns)}


def _refit(request: dict[str, Any], wording: Wording) -> dict[str, Any]:
    given = {name: doubles(raw) for name, raw in request["columns"].items()}
    stated, se = given.pop("stated"), given.pop("se")
    for name in ("counts", "size_factors", "weights"):
        given[name] = given[name].reshape(len(stated), -1, order="F")
    given["design"] = given["design"].reshape(-1, len(given["contrast"]), order="F")
    estimate, se = refit(Counts(**given), stated, se)
    return {"estimate": estimate, "se": se}


DESEQ2_ACTIONS = {"deseq2_read": _read, "deseq2_refit": _refit}
