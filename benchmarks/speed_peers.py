"""Time R packages on the airway genes. Start-up and reading the data are never timed."""

from __future__ import annotations

from typing import NamedTuple

from studies import peers

import cfmodel as cf

_ASH = 'ash(genes$y, genes$lfcSE, mixcompdist = "normal", method = "{}")'
_DESEQ = """
samples[] <- lapply(samples, factor)
dds <- DESeq(DESeqDataSetFromMatrix(counts, samples, ~ cell + dex), quiet = TRUE)
res <- results(dds)
"""
# For each package: the untimed preparation, and the calls to time under their descriptions.
PEERS = {
    "ashr": (
        "",
        {
            'The fit alone, as `lfcShrink` calls it (`method = "shrink"`)': _ASH.format("shrink"),
            'The fit alone, with its point mass (`method = "fdr"`)': _ASH.format("fdr"),
        },
    ),
    "DESeq2": (
        _DESEQ,
        {
            '`lfcShrink(type = "normal")` alone': (
                'lfcShrink(dds, "dex_untrt_vs_trt", res = res, type = "normal", quiet = TRUE)'
            )
        },
    ),
    "mgcv": (
        "",
        {
            "`gam(family = gaulss)` with the same terms, the fit alone": (
                "gam(list(y ~ s(expr) + gene_length, ~ s(expr) + gene_length), gaulss(), genes)"
            )
        },
    ),
}


class Peer(NamedTuple):
    name: str
    work: str
    seconds: float | None = None  # None if the peer is missing


def time_peer(package: str, repeats: int) -> list[Peer]:
    if peers.version(package) is None:
        return [Peer(package, "Not installed")]
    preparation, calls = PEERS[package]
    timings = [f"median(replicate({repeats}, system.time({call})[[3]]))" for call in calls.values()]
    code = f"{preparation}\ndata.frame(seconds = c({', '.join(timings)}))"
    genes, (counts, samples) = cf.datasets.load_airway(), cf.datasets.load_airway_counts()
    job = {"genes": genes, "counts": counts.loc[genes.index], "samples": samples}
    times = peers.run_r(package, code, [job])[0]["seconds"]
    return [Peer(peers.describe(package), *each) for each in zip(calls, times, strict=True)]
