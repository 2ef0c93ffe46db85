"""Run the vignettes, and write each as Markdown with its output and figures.

A Python vignette is a script. At its top level, a bare string or f-string is Markdown, an `assert`
is a hidden check on a claim of that prose, and the rest is shown as code.
"""

import argparse
import ast
import contextlib
import io
import os
import shutil
import subprocess
import sys
import warnings
from itertools import groupby
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from cfmodel import CfModelWarning

HERE = Path(__file__).resolve().parent
VIGNETTES = ("airway_python", "county_rates", "league_table", "hitters")
R_VIGNETTES = ("airway_r", "cell_lines_r")


def kind(statement: ast.stmt) -> str:
    value = statement.value if isinstance(statement, ast.Expr) else None
    if isinstance(value, ast.JoinedStr) or isinstance(getattr(value, "value", None), str):
        return "prose"
    return "check" if isinstance(statement, ast.Assert) else "code"


def run(statements: list[ast.stmt], source: Path, names: dict[str, object]) -> str:
    """Execute the statements, and return what they print. A warning of ours is an error."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("error", CfModelWarning)
        warnings.showwarning = lambda text, category, *_: print(f"{category.__name__}: {text}")
        exec(compile(ast.Module(statements, []), source, "exec"), names)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def render(source: Path, folder: Path) -> None:
    text = source.read_text(encoding="utf-8")
    lines, names, figures = text.splitlines(), {"__name__": "__main__"}, {}
    parts = [f"<!-- Built from {source.name} by `make vignettes`. Edit that file. -->"]
    for what, group in groupby(ast.parse(text).body, kind):
        statements = list(group)
        if what == "prose":
            for prose in statements:
                parts.append(eval(compile(ast.Expression(prose.value), source, "eval"), names))
            continue
        printed = run(statements, source, names)
        if what == "code":
            code = "\n".join(lines[statements[0].lineno - 1 : statements[-1].end_lineno])
            parts.append(f"```python\n{code}\n```")
        if printed:
            parts.append(f"```text\n{printed}\n```")
        for figure in map(pyplot.figure, pyplot.get_fignums()):
            name = f"figures/{source.stem}-{len(figures) + 1}.png"
            figures[name] = figure
            parts.append(f"![{figure.get_suptitle() or 'Figure'}]({name})")
        pyplot.close("all")

    # Nothing is replaced until the whole vignette has run.
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for old in folder.glob(f"figures/{source.stem}-*.png"):
        old.unlink()
    for name, figure in figures.items():
        figure.savefig(folder / name, dpi=90, metadata={"Software": None})
    page = "\n\n".join(part.strip() for part in parts) + "\n"
    (folder / f"{source.stem}.md").write_text(page, encoding="utf-8")


def why_no_r() -> str | None:
    if shutil.which("Rscript") is None:
        return "R is not installed (no Rscript on the PATH)"
    wanted = 'c("DESeq2", "generics", "knitr", "reticulate", "rmarkdown")'
    check = f"cat(Filter(function(p) !nzchar(system.file(package = p)), {wanted}), sep = ', ')"
    lacking = ask_r(check) or ask_r("if (!rmarkdown::pandoc_available()) cat('pandoc')")
    return f"R lacks {lacking}" if lacking else None


def ask_r(code: str) -> str:
    return subprocess.check_output(["Rscript", "-e", code], text=True).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(VIGNETTES + R_VIGNETTES)}")
    parser.add_argument("--output", type=Path, default=HERE, help="the folder to write to")
    options = parser.parse_args()
    output = options.output.resolve()
    names = options.names or [*VIGNETTES, *R_VIGNETTES]
    if unknown := set(names) - {*VIGNETTES, *R_VIGNETTES}:
        parser.error(f"There is no vignette named {', '.join(sorted(unknown))}.")

    # Copied first, as rpy2 sets variables that would mislead the R vignette's own R.
    environment = {"RETICULATE_PYTHON": sys.executable, **os.environ}
    missing = why_no_r()
    if os.environ.get("CFMODEL_REQUIRE_R") == "1":
        if missing:
            sys.exit(f"{missing}, and CFMODEL_REQUIRE_R=1 forbids skipping.")
        from cfmodel.rbridge._runtime import start_r

        start_r()  # raises where the Python vignette would fall back on the stored table

    pyplot.switch_backend("Agg")
    for name in names:
        if name in VIGNETTES:
            print(f"Building {name}.md", flush=True)
            os.chdir(HERE.parent)  # a vignette names its data from the repository's root
            with pd.option_context("display.width", 100, "display.max_columns", 20):
                render(HERE / f"{name}.py", output)
        elif missing:
            print(f"Skipping the R vignette: {missing}.")
        else:
            print("Building the R vignette", flush=True)
            command = ["Rscript", HERE / "render_r.R", output, name]
            subprocess.run(command, env=environment, cwd=HERE.parent, check=True)


if __name__ == "__main__":
    main()
