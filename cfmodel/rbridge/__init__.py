"""Run DESeq2 in R and get a table that is ready for `cfmodel.fit`.

This needs R, its DESeq2 package, and rpy2 (the extra ``[r]``). R starts at the first call, not
on import.
"""

from cfmodel.rbridge._deseq2 import airway, deseq2

__all__ = ["airway", "deseq2"]
