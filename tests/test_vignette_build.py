import runpy
import sys
import warnings
from pathlib import Path

import pytest

from cfmodel import CfModelWarning

SOURCE = '''"""# Title"""
from matplotlib import pyplot

total = 1 + 2  # a comment
print("printed", total)
pyplot.figure().suptitle("A picture")
assert total == 3
f"""The total is {total}."""
'''


@pytest.fixture
def build():
    return runpy.run_path(str(Path(__file__).parents[1] / "vignettes" / "build.py"))


def test_a_script_becomes_a_page_and_a_false_claim_leaves_it_alone(build, tmp_path):
    source = tmp_path / "demo.py"
    source.write_text(SOURCE)
    build["render"](source, tmp_path)
    page = (tmp_path / "demo.md").read_text()
    assert page.endswith(
        '.suptitle("A picture")\n```\n\n```text\nprinted 3\n```\n\n'
        "![A picture](figures/demo-1.png)\n\nThe total is 3.\n"
    )
    assert "# a comment" in page
    source.write_text(SOURCE.replace("1 + 2", "4"))
    with pytest.raises(AssertionError):
        build["render"](source, tmp_path)
    assert (tmp_path / "demo.md").read_text() == page
    assert (tmp_path / "figures" / "demo-1.png").read_bytes().startswith(b"\x89PNG")


def test_a_warning_fails_the_build(build, tmp_path):
    source = tmp_path / "demo.py"
    source.write_text("import warnings, cfmodel\nwarnings.warn(cfmodel.CfModelWarning('Look'))")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(CfModelWarning, match="Look"):
            build["render"](source, tmp_path)
    assert not (tmp_path / "demo.md").exists()


def test_without_r_its_vignette_is_skipped_unless_required(build, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["build.py", "airway_r"])
    monkeypatch.delenv("CFMODEL_REQUIRE_R", raising=False)
    build["main"]()
    assert "Skipping the R vignette: R is not installed" in capsys.readouterr().out
    monkeypatch.setenv("CFMODEL_REQUIRE_R", "1")
    with pytest.raises(SystemExit, match="forbids skipping"):
        build["main"]()
