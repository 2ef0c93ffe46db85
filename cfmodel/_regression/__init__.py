"""Penalised regression with smooths and sparse groups, for every centre, spread and weight."""
