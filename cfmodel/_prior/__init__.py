"""The default prior and its answers, without the code that fits it. Start at `model.py`."""
