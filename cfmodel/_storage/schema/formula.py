"""The records of a formula."""

from cfmodel._base.units import Term
from cfmodel._formula.design import Design
from cfmodel._formula.expression import Expression
from cfmodel._formula.neighbours import Neighbours
from cfmodel._formula.variables import Factor, GroupCodes, Numeric, Product
from cfmodel._storage.record import Record

RECORDS = {
    "term": Record(
        Term,
        "name",
        "kind",
        "columns",
        "labels",
        "k",
        "by",
        "by_numeric",
        "variable",
        "levels",
        "edges",
        "times",
    ),
    "grouping": Record(GroupCodes, "term", "start", "variables", "cells"),
    "neighbours": Record(Neighbours, "areas", "edges"),
    "product": Record(Product, "term", "start", "variables", "reduced", "level"),
    "design": Record(
        Design,
        "formula",
        "response",
        "noise",
        "terms",
        "columns",
        "factor_columns",
        "response_variable",
        "noise_variable",
        "variables",
        "products",
        "context",
        "df_variable",
        "noise_name",
        "extra_columns",
        "across",
        "keeps_singles",
        "row_values",
        "null_link",
        "fills",
    ).ignoring("has_intercept"),
    "expression": Record(Expression, "text", "columns", "context_names", "states"),
    "numeric_variable": Record(Numeric, "expression", "width"),
    "factor_variable": Record(Factor, "expression", "levels", "coding", "pooled"),
}
