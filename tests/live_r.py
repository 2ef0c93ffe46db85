"""Run R in a separate process, to test against the packages that our users know."""

import functools
import importlib.util
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from pandas.api import types

_READ_AND_WRITE = r"""
.read_frame <- function(path, classes, row_names) {
  read.csv(path, colClasses = classes, row.names = row_names, check.names = FALSE,
           na.strings = "<NA>", blank.lines.skip = FALSE, encoding = "UTF-8")
}
.write_frame <- function(value) {
  if (is.atomic(value) && is.null(dim(value))) value <- data.frame(value = value)
  frame <- as.data.frame(value, optional = TRUE)
  if (is.null(colnames(value)) && is.matrix(value)) names(frame) <- seq_along(frame) - 1
  labels <- attr(frame, "row.names")
  if (is.character(labels)) frame[[".row"]] <- labels
  writeLines(vapply(frame, function(x) if (is.factor(x)) "character" else typeof(x), ""), "types")
  frame[] <- lapply(frame, function(x) {
    if (is.double(x)) ifelse(is.na(x), NA, sprintf("%.17g", x)) else x
  })
  write.csv(frame, "result.csv", row.names = FALSE, na = "<NA>", fileEncoding = "UTF-8")
}
"""


def run_r(code, **frames):
    """Run `code` with each keyword bound to a data.frame, and return its last value as a frame.

    Doubles cross without rounding, categories become factors with the same level order, and an
    index of text becomes row names, as row names become the index. The value may be a
    data.frame, a matrix, a list of equally long vectors, or one vector (the column "value").
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = [_send(frame, variable, folder) for variable, frame in frames.items()]
        script = "\n".join([_READ_AND_WRITE, *inputs, f".write_frame({{\n{code}\n}})"])
        (folder / "script.R").write_text(script, encoding="utf-8")
        run = _rscript("script.R", cwd=folder)
        if run.returncode:
            raise RuntimeError(f"R failed:\n{run.stderr}")
        return _receive(folder)


def why_unavailable(*packages, rpy2=False):
    """Say what is missing for a test that needs R and these packages; None if nothing is."""
    if shutil.which("Rscript") is None:
        return "R is not installed (no Rscript on the PATH)"
    missing = [package for package in packages if not _is_installed(package)]
    if missing:
        return f"R lacks the package {', '.join(missing)}"
    if rpy2 and importlib.util.find_spec("rpy2") is None:
        return "rpy2 is not installed"
    return None


@functools.cache
def _is_installed(package):
    check = f"quit(status = !nzchar(system.file(package = {json.dumps(package)})))"
    return _rscript("-e", check).returncode == 0


def _rscript(*arguments, cwd=None):
    command = ["Rscript", "--no-init-file", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def _r_class(column):
    if types.is_bool_dtype(column):
        return "logical"
    return "numeric" if types.is_numeric_dtype(column) else "character"


def _r_strings(values):
    return f"c({', '.join(json.dumps(str(value)) for value in values)})"


def _send(frame, variable, folder):
    """Write `frame` to a CSV file, and return the R code that reads it."""
    classes = [_r_class(column) for _, column in frame.items()]
    has_row_names = frame.index.inferred_type == "string"
    if has_row_names:
        classes.insert(0, "character")
    path = f"input-{variable}.csv"
    # R can misread the last bit of a decimal, but reads hexadecimal exactly.
    frame.to_csv(
        folder / path,
        index=has_row_names,
        na_rep="<NA>",
        float_format=lambda value: float(value).hex(),
    )
    row_names = "1" if has_row_names else "NULL"
    lines = [f'{variable} <- .read_frame("{path}", {_r_strings(classes)}, {row_names})']
    for position, (_, column) in enumerate(frame.items(), start=1):
        if isinstance(column.dtype, pd.CategoricalDtype):
            target = f"{variable}[[{position}]]"
            lines.append(f"{target} <- factor({target}, {_r_strings(column.cat.categories)})")
    return "\n".join(lines)


def _receive(folder):
    r_types = (folder / "types").read_text().split()
    as_text = [position for position, kind in enumerate(r_types) if kind in ("double", "character")]
    frame = pd.read_csv(
        folder / "result.csv",
        dtype=dict.fromkeys(as_text, str),
        na_values=["<NA>"],
        keep_default_na=False,
    )
    for name, kind in zip(frame.columns, r_types, strict=True):
        if kind == "double":
            # Python's parser rounds correctly, which that of older pandas does not.
            frame[name] = frame[name].map(float).astype(float)
    return frame.set_index(".row").rename_axis(None) if ".row" in frame else frame
