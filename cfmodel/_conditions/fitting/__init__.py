"""Learn the prior of effects in several conditions. Start at `fit.py`."""
