"""The records of a formula."""

from cfmodel._base.units import Term
from cfmodel._formula.design import Design, Product
from cfmodel._formula.expression import Expression
from cfmodel._formula.variables import Factor, Numeric

RECORDS: dict[str, type] = {
    "term": Term,
    "product": Product,
    "design": Design,
    "expression": Expression,
    "numeric_variable": Numeric,
    "factor_variable": Factor,
}
