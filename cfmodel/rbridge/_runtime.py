"""Start R through rpy2, or say what is missing and how to get it."""

import importlib
import importlib.util
import locale
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from cfmodel.errors import DependencyError

# rpy2 3.6 calls R_getVar, which came with this version of R.
_OLDEST_R_FOR_RPY2_3_6 = (4, 5)
_LOADER_PATHS = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH")


def r_version() -> tuple[int, int] | None:
    """The major and minor version of the R that rpy2 would load, or None if there is none."""
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=os.path.join(home, "bin") if home else None)
    if program is None:
        return None
    run = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"^R .*?(\d+)\.(\d+)\.\d+", run.stdout + run.stderr, flags=re.MULTILINE)
    if found:
        return int(found[1]), int(found[2])
    # A development build prints a date in place of a number.
    return _OLDEST_R_FOR_RPY2_3_6 if "R Under development" in run.stdout else None


def rpy2_requirement(version: tuple[int, int] | None) -> str:
    """The pip requirement for an rpy2 that works with this version of R."""
    if version is None:
        return "rpy2"
    return "rpy2>=3.6" if version >= _OLDEST_R_FOR_RPY2_3_6 else "rpy2==3.5.17"


def start_r() -> ModuleType:
    """Return `rpy2.robjects`, with R running."""
    # reticulate builds this module into the Python that it embeds. Starting R a second time
    # inside the same process can crash it.
    if "rpycall" in sys.builtin_module_names or "rpycall" in sys.modules:
        raise DependencyError(
            "cfmodel.rbridge cannot run inside R through reticulate. "
            "Call DESeq2 in R, and pass its results to cf_shrink()."
        )
    if "rpy2.robjects" in sys.modules:
        return sys.modules["rpy2.robjects"]

    version = r_version()
    install_rpy2 = f'pip install "{rpy2_requirement(version)}"'
    # On Windows, rpy2 also finds R through the registry.
    if version is None and os.name != "nt":
        home = os.environ.get("R_HOME")
        place = f"under R_HOME ({home})" if home else "on the PATH"
        raise DependencyError(
            f"cfmodel.rbridge needs R, and there is none {place}. Install R from "
            "https://www.r-project.org (on Debian or Ubuntu: apt install r-base-dev "
            "r-bioc-deseq2), or set R_HOME to what `R RHOME` prints."
        )
    if importlib.util.find_spec("rpy2") is None:
        raise DependencyError(f"cfmodel.rbridge needs rpy2. Install it with: {install_rpy2}")
    try:
        with _process_state_kept():
            return importlib.import_module("rpy2.robjects")
    except Exception as error:  # A mismatch surfaces as any of several types, cffi's among them.
        r_name = "this R" if version is None else f"R {version[0]}.{version[1]}"
        raise DependencyError(
            f"The installed rpy2 does not work with {r_name} ({error}). Replace it with: "
            f"pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects && {install_rpy2} --no-cache-dir"
        ) from error


@contextmanager
def _process_state_kept() -> Iterator[None]:
    """Undo those effects of starting R that R can do without.

    The loader reads its path only when a process starts, so R's additions do nothing here, and can
    make a child Python load the wrong libpython. R goes on reading R_HOME, the variables of its
    Renviron files and the locale's collation, so those stay.
    """
    paths = {name: os.environ.get(name) for name in _LOADER_PATHS}
    formats = {part: locale.setlocale(part) for part in (locale.LC_TIME, locale.LC_MONETARY)}
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        for name, path in paths.items():
            if path is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = path
        for part, setting in formats.items():
            locale.setlocale(part, setting)
        # None is a handler that was set outside Python, which Python cannot set again.
        if on_interrupt not in (None, signal.getsignal(signal.SIGINT)):
            signal.signal(signal.SIGINT, on_interrupt)
