"""From a formula and a data frame to the arrays that estimators read."""

from cfmodel._formula.build import build_design
from cfmodel._formula.design import Design
from cfmodel._formula.parse import parse_formula

__all__ = ["Design", "build_design", "parse_formula"]
