"""Numerical derivatives, to check the exact ones against."""

import numpy as np


def differences(function, at, step=1e-5):
    """Central differences; the first axis follows the elements of `at`."""
    moves = step * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])
