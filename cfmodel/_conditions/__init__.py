"""The prior of effects in several conditions. Start at `prior.py`.

Arrays have the units on their last axis, so that one NumPy call serves every unit's small matrix.
"""
