"""The constants that shape a fit, each with its reason.

Only code that fits reads them, and always as `tuning.NAME`. A fitted object holds whatever it
needs to answer, so a change here never changes a saved fit.
"""
