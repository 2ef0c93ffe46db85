"""Markdown tables, and their places in the docs."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"

Section = Callable[[argparse.Namespace], str]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are text. The others are numbers, and are set to the right."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def fill_page(page: str, tables: dict[str, str]) -> str:
    """Put each table between its `<!-- begin NAME -->` and `<!-- end NAME -->`."""
    for name, table in tables.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = page.partition(begin)
        _, found, after = rest.partition(end)
        if not found:
            raise ValueError(f"The page has no place for a table. Add {begin} and {end}.")
        page = f"{before}{begin}\n\n{table}\n\n{end}{after}"
    return page


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def run_sections(
    parser: argparse.ArgumentParser, sections: Mapping[str, Section], page: str
) -> None:
    """Print the sections that the command line names, and write them to the page if asked."""
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(sections)} (all)")
    parser.add_argument("--docs", action="store_true", help=f"also write the tables to docs/{page}")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in sections]:
        parser.error(f"There is no section {unknown[0]!r}. Choose from {', '.join(sections)}.")
    for name in options.sections or sections:
        table = sections[name](options)
        print(f"## {name}\n\n{table}\n", flush=True)
        if options.docs:
            text = fill_page((DOCS / page).read_text(encoding="utf-8"), {name: table})
            (DOCS / page).write_text(text, encoding="utf-8")
