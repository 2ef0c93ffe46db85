"""Batches of one-dimensional distributions, one for each unit."""
