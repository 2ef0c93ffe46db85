"""The benchmarks and their pages stay in step."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize("name", ["accuracy", "speed"])
def test_each_section_has_its_figures_on_the_page(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    filled = re.findall(r"<!-- begin (\S+) -->\n\n.+?\n\n<!-- end \1 -->", page, flags=re.DOTALL)
    assert filled == list(importlib.import_module(name).SECTIONS)
