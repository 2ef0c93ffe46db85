"""What R asks before it fits genes: their design, their estimates and their covariates."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._counts.checks import check_counts
from cfmodel._counts.containers import Normalisation, choose_size_factors, scaled_weights
from cfmodel._counts.contrast import (
    Contrast,
    coefficient_weights,
    design_and_contrast,
    parse_contrast,
)
from cfmodel._counts.covariates import aligned_covariates, find_gaps
from cfmodel._counts.design import (
    SampleDesign,
    checked_design,
    design_of,
    listing,
    refuse_other_terms,
)
from cfmodel._counts.experiment import Experiment, dense
from cfmodel._counts.fit import FROM_COUNTS, likelihood_table
from cfmodel._counts.size_factors import warn_of_shift
from cfmodel._deseq2.covariance import deseq2_covariance, limma_covariance
from cfmodel._deseq2.estimates import DataSet, GeneEstimates, estimates_to_shrink
from cfmodel._deseq2.table import refuse_if_shrunken
from cfmodel._reticulate.fits import columns_of
from cfmodel._reticulate.wire import Message, doubles
from cfmodel._reticulate.wording import Wording
from cfmodel.errors import OptionError


def _array(message: Message | None) -> Any:
    """What R's encode_array() wrote: nothing, a dense array or a sparse one."""
    if message is None:
        return None
    values, shape = doubles(message["x"]), tuple(map(int, message["shape"]))
    if "i" not in message:
        return values.reshape(shape, order="F")
    places = tuple(doubles(message[axis]).astype(np.int64) - 1 for axis in "ij")
    return sparse.csr_array((values, places), shape=shape)


def _arrays(request: Message, *names: str) -> list[Any]:
    return [_array(request[name]) for name in names]


def _labels(names: list[str] | None, count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1) if names is None else pd.Index(names)


def _column(message: Message, size: int) -> Any:
    """What R's encode_column() wrote: a factor, or one or more columns of numbers."""
    values = doubles(message["values"])
    if message["levels"] is None:
        return values if len(values) == size else values.reshape(size, -1, order="F")
    codes = np.nan_to_num(values).astype(np.int64) - 1
    levels = message["levels"]
    # R writes a factor's levels as text, even if it was made from numbers.
    if not message["text"] and all(re.fullmatch(r"0|[1-9][0-9]{0,8}", each) for each in levels):
        levels = list(map(int, levels))
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _terms(request: Message, wording: Wording) -> None:
    refuse_other_terms(request["design"])


def _design(request: Message, wording: Wording) -> Message:
    size = request["size"]
    values = {name: _column(each, size) for name, each in dict(request["columns"]).items()}
    design = design_of([tuple(term) for term in request["terms"]], values, size)
    matrix, weights = design_and_contrast(design, _read_contrast(request["contrast"], design))
    return {"design": matrix, "contrast": weights}


def _contrast(request: Message, wording: Wording) -> Any:
    design = SampleDesign(np.empty(0), request["names"], {}, {})
    return coefficient_weights(_read_contrast(request["contrast"], design), design)


def _read_contrast(given: Any, design: SampleDesign) -> Contrast:
    """A coefficient may be named as by DESeq2, by model.matrix() or by makeContrasts()."""
    if given is None:
        raise OptionError(
            "Give contrast as c(factor, numerator, denominator), a coefficient's name, list(names "
            "to add, names to subtract), or a weight for each coefficient. The coefficients are "
            f"{listing(design.names, 20)}."
        )
    contrast = parse_contrast(given)
    if contrast.kind != "named":
        return contrast
    spellings = [(name, name) for name in design.names] + [
        (factor + level, design.names[place])
        for factor, places in design.levels.items()
        for level, place in places.items()
        if place is not None
    ]

    def meant(name: str) -> str:
        found = {own for spelt, own in spellings if _syntactic(spelt) == _syntactic(name)}
        return found.pop() if len(found) == 1 and name not in design.names else name

    return replace(contrast, names=tuple(map(meant, contrast.names)))


def _syntactic(name: str) -> str:
    """As R's make.names() writes it, but for the X that it may put first."""
    plain = name.replace("(Intercept)", "Intercept").replace("`", "")
    return re.sub(r"^X(?=[\d._])", "", re.sub(r"[^\w.]", ".", plain))


def _likelihoods(request: Message, wording: Wording) -> Message:
    parts = request["experiment"]
    counts, design, contrast, weights = _arrays(parts, "counts", "design", "contrast", "weights")
    genes, samples = map(_labels, (request["genes"], parts["samples"]), counts.shape)
    design, contrast = checked_design(design, parts["names"], contrast)
    if request.get("check"):
        check_counts(counts, genes, samples)
    held = Normalisation(_array(parts["size_factors"]), parts["source"], _array(parts["lengths"]))
    given, controls = _array(request.get("size_factors")), request.get("controls")
    sizes, normalisation = choose_size_factors(
        held, given, controls, counts, genes, samples, design, contrast
    )
    weights = None if weights is None else scaled_weights(dense(weights))
    table = likelihood_table(Experiment(counts, sizes, design, contrast, weights))
    return _described(GeneEstimates(table, np.zeros(len(table), dtype=bool), normalisation))


def _estimates(request: Message, wording: Wording) -> Message:
    columns = {name: doubles(raw) for name, raw in request["columns"].items()}
    if not request["unshrunken"]:
        refuse_if_shrunken(columns)
    data_set = None
    if parts := request["data_set"]:
        texts = {"names": parts["names"], "normalisation": parts["source"]}
        arrays = {name: _array(parts[name]) for name in DataSet._fields if name not in texts}
        data_set = DataSet(**texts, **arrays)
    genes = _labels(request["genes"], len(columns["baseMean"]))
    return _described(estimates_to_shrink(columns, genes, data_set, request["counts"]))


def _described(estimates: GeneEstimates) -> Message:
    table, withheld, normalisation = estimates
    own = [name for name in ("log2FoldChange", "lfcSE", "baseMean", "expr") if name in table]
    return {
        "own": columns_of(table[own]),
        "withheld": withheld,
        "likelihoods": normalisation and table[FROM_COUNTS.names].to_numpy(),
        "normalisation": normalisation,
    }


def _rows(request: Message, wording: Wording) -> Message:
    """For each gene, its row in a table of covariates."""
    read = doubles(request["read"]) == 1
    genes = pd.RangeIndex(len(read)) if request["genes"] is None else pd.Index(request["genes"])
    rows = {"rows": np.arange(1.0, request["size"] + 1)}
    labelled = request["rows"] is not None
    data = pd.DataFrame(rows, index=request["rows"]) if labelled else rows
    return columns_of(aligned_covariates(data, genes, read))


def _gaps(request: Message, wording: Wording) -> Message:
    read = doubles(request["read"]) == 1
    columns = {name: _column(each, len(read)) for name, each in request["columns"].items()}
    gaps = find_gaps(pd.DataFrame(columns, _labels(request["genes"], len(read))), read)
    return {"gaps": {gap.name: gap._replace(typical=gap.typical + 1)._asdict() for gap in gaps}}


def _shift(request: Message, wording: Wording) -> None:
    estimate, se = map(doubles, request["columns"].values())
    warn_of_shift(estimate, se, request["null"])


def _deseq2_covariance(request: Message, wording: Wording) -> Any:
    return deseq2_covariance(*_arrays(request, "design", "means", "dispersions", "weights"))


def _limma_covariance(request: Message, wording: Wording) -> Any:
    return limma_covariance(*_arrays(request, "design", "variances", "correlation"))


ACTIONS = {
    "count_terms": _terms,
    "count_design": _design,
    "count_contrast": _contrast,
    "count_likelihoods": _likelihoods,
    "deseq2_estimates": _estimates,
    "deseq2_covariance": _deseq2_covariance,
    "limma_covariance": _limma_covariance,
    "gene_rows": _rows,
    "gene_gaps": _gaps,
    "gene_shift": _shift,
}
