"""DESeq2's results as input: `cfmodel.shrink`, and what R's `cf_shrink` shares with it."""
