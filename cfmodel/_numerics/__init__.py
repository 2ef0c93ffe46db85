"""Numerical tools that know nothing of families or estimators."""
