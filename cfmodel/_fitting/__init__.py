"""Fit the prior of `_prior/model.py`. Start at `objective.py`."""
