"""Fold changes from read counts. `likelihood.py` states the model."""
