"""Time other packages on the airway genes. Start-up and reading the data are never timed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import NamedTuple

import cfmodel as cf

PEERS = ("DESeq2", "mgcv", "ashrink")
R_WORK = {
    "DESeq2": '`lfcShrink(type = "normal")` alone, after `DESeq` and `results`',
    "mgcv": "`gam(family = gaulss())` with the same terms for mean and scale, fit alone",
}


class Peer(NamedTuple):
    name: str
    work: str
    seconds: float | None = None  # None if the peer is missing
    capped: bool = False  # it was stopped, so `seconds` is a lower bound


def time_peer(name: str, repeats: int, cap: float) -> Peer:
    return _time_ashrink(cap) if name == "ashrink" else _time_in_r(name, repeats)


def _time_in_r(package: str, repeats: int) -> Peer:
    if shutil.which("Rscript") is None:
        return Peer(package, "R is not installed")
    genes = cf.datasets.load_airway()
    counts, samples = cf.datasets.load_airway_counts()
    script = Path(__file__).resolve().with_suffix(".R")
    with tempfile.TemporaryDirectory() as folder:
        tables = {"genes": genes, "counts": counts.loc[genes.index], "samples": samples}
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"))
        command = ["Rscript", "--no-init-file", str(script), package, str(repeats)]
        reply = subprocess.check_output(command, cwd=folder, text=True).splitlines()
    if reply[-1] == "missing":
        return Peer(package, "The R package is not installed")
    work = f"{R_WORK[package]}, median of {repeats}"
    return Peer(reply[-2], work, median(map(float, reply[-1].split())))


def _run_ashrink(stages: Connection) -> None:
    import ashrink

    genes = cf.datasets.load_airway()
    effects, errors = genes["y"].to_numpy(), genes["lfcSE"].to_numpy()
    stages.send("ready")
    fit = ashrink.fit(effects, errors)
    stages.send("fitted")
    fit.to_dataframe()
    stages.send("summarised")


def _time_ashrink(cap: float) -> Peer:
    try:
        name = f"ashrink {version('ashrink')}"
    except PackageNotFoundError:
        return Peer("ashrink", "It is not installed")
    context = get_context("spawn")
    stages, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_ashrink, args=(sender,))
    process.start()
    sender.close()  # so that a crash raises EOFError here, and is not taken for slowness
    ends: list[float] = []
    try:
        stages.recv()
        start = perf_counter()
        while len(ends) < 2 and stages.poll(max(start + cap - perf_counter(), 0)):
            stages.recv()
            ends.append(perf_counter() - start)
    finally:
        process.kill()
        process.join()
    note = f"the fit takes {ends[0]:.1f} s" if ends else "stopped during the fit"
    work = f"`fit` and `to_dataframe()`, without covariates, once ({note})"
    return Peer(name, work, ends[1]) if len(ends) == 2 else Peer(name, work, cap, capped=True)
