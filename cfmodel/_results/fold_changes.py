"""The formula of a fit of fold changes."""

from __future__ import annotations

import re
from typing import Any

from cfmodel.errors import FormulaError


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
