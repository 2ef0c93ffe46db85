"""The docs' examples run, their links lead somewhere, and the API page is complete."""

import inspect
import re
import sys
from pathlib import Path

import pytest

import cfmodel as cf
from cfmodel._methods import METHODS

ROOT = Path(__file__).resolve().parent.parent
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", flags=re.MULTILINE | re.DOTALL)
# A word in an example, and the optional package that it calls for.
OPTIONAL = {"plot": "matplotlib", "dask": "dask.dataframe", "polars": "polars"}


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in FENCED.finditer(text)
        if block[1] == "python"
    ]


def with_marks(page):
    needs_r = any("rbridge" in code for code in examples(page))
    marks = [pytest.mark.r("DESeq2", rpy2=True)] if needs_r else []
    return pytest.param(page, marks=marks, id=name_of(page))


@pytest.mark.parametrize("page", [with_marks(page) for page in MANUAL if examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    blocks, namespace = examples(page), {"__name__": "__main__"}
    assert len(blocks) == read(page).count("```python"), "Start each block's fence in column 1."
    # AnnData has an environment of its own, in which tests/counts/test_anndata.py runs these.
    blocks = [code for code in blocks if "from anndata" not in code]
    for word, package in OPTIONAL.items():
        if any(word in code for code in blocks):
            pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    try:
        for code in blocks:
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


def anchors(page):
    """The ids that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    broken = []
    for link in re.findall(r'(?:\]\(|\bsrc=")(?![a-z]+:)([^)"\s]+)', prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page", [*MANUAL, ROOT / "data/README.md", *sorted(ROOT.glob("vignettes/*.md"))], ids=name_of
)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# R's `fit`\n[a](#rs-fit) [b](page.md#gone) ![c](gone.png) [d](https://x.org) `[e](f)`"
    )
    assert broken_links(page) == ["page.md#gone", "gone.png"]


def public_objects():
    for module in (cf, cf.datasets, cf.rbridge):
        yield from ((name, getattr(module, name)) for name in module.__all__)
    for cls in (cf.CfModel, cf.CfResults, cf.Posterior):
        yield from ((name, getattr(cls, name)) for name in dir(cls) if not name.startswith("_"))


def test_the_api_page_names_everything_public():
    spans = re.findall(r"`([^`\n]+)`", FENCED.sub("", read(ROOT / "docs/api.md")))
    names = {part for span in spans for part in span.partition("(")[0].split(".")}
    calls = {
        (call[1], tuple(re.findall(r"(?:^|, )\**(\w+)", call[2])))
        for span in spans
        if (call := re.search(r"(\w+)\((.*)\)$", span))
    }
    missing = []
    for name, value in public_objects():
        if inspect.isroutine(value) or value is cf.CfModel:
            parameters = tuple(p for p in inspect.signature(value).parameters if p != "self")
            if (name, parameters) not in calls:
                missing.append(f"{name}({', '.join(parameters)})")
        elif name not in names:
            missing.append(name)
    assert missing == []


@pytest.mark.parametrize("method", METHODS)
def test_the_api_page_lists_each_methods_options(method):
    text = read(ROOT / "docs/api.md")
    _, *options = inspect.signature(METHODS[method]).parameters
    assert f'`"{method}"`' in text
    assert re.findall(rf'^\| `"{method}"` \| `(\w+)=', text, flags=re.MULTILINE) == options
