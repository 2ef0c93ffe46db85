"""The public objects: the model, its results and the posterior."""
