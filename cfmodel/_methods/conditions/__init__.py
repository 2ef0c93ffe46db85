"""The default method for units in several conditions, under the prior of `_conditions`."""
