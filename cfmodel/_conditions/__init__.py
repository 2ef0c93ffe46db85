"""The prior of effects in several conditions. Start at `prior.py`.

These modules answer from a fitted prior, and `fitting/` learns one. Arrays have the units on their
last axis, so that one NumPy call serves every unit's small matrix.
"""
