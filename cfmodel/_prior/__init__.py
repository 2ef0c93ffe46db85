"""The default method's prior. `model.py` states the model and its objective."""
