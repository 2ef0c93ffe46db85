"""The summary and the plots."""
