"""Imports run one way, between folders and between modules, those for typing included."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parent.parent / "cfmodel"
# Each may import only those before it.
ORDER = [
    "errors",
    "_tuning",
    "_base",
    "_numerics",
    "_distributions",
    "_formula",
    "_families",
    "_tables",
    "_score",
    "_regression",
    "_prior",
    "_fitting",
    "_conditions",
    "_methods",
    "_targets",
    "_storage",
    "_report",
    "_results",
    "_counts",
    "_deseq2",
    "datasets",
    "rbridge",
    "_reticulate",
]


def imports(package):
    """For each module, by its dotted name, the package's modules that it imports anywhere."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in files}
    graph = {}
    for name, path in files.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parents = name.split(".")[: -node.level] if node.level else []
                source = ".".join([*parents, *filter(None, [node.module])])
                inner = (f"{source}.{alias.name}" for alias in node.names)
                found |= {each if each in modules else source for each in inner}
        graph[name.removesuffix(".__init__")] = found & modules
    return graph


def backward_imports(package):
    def rank(module):
        return ORDER.index(module.split(".")[1]) if "." in module else len(ORDER)

    pairs = ((module, used) for module, found in imports(package).items() for used in found)
    return sorted(pair for pair in pairs if rank(pair[1]) > rank(pair[0]))


def test_folders_import_only_earlier_ones():
    assert backward_imports(PACKAGE) == []


def test_no_modules_form_a_circle():
    graph = imports(PACKAGE)
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_private_module_lies_loose():
    assert [path.name for path in PACKAGE.glob("_*.py")] == ["__init__.py"]


def test_hidden_imports_are_found(tmp_path):
    package = tmp_path / "cfmodel"
    for name, text in {
        "_report/plot.py": "if TYPE_CHECKING:\n    from cfmodel._results.model import Model",
        "_results/model.py": "def draw():\n    from .._report import plot",
    }.items():
        (package / name).parent.mkdir(parents=True)
        (package / name).write_text(text)
    assert backward_imports(package) == [("cfmodel._report.plot", "cfmodel._results.model")]
    with pytest.raises(CycleError):
        TopologicalSorter(imports(package)).prepare()


def test_a_fitted_prior_answers_without_fitting_code_or_tuning_constants():
    graph = imports(PACKAGE)
    reached = {name for name in graph if name.startswith("cfmodel._prior")}
    reached.add("cfmodel._conditions.loadings")
    reached.add("cfmodel._methods.prior_rule")
    while more := set().union(*(graph[name] for name in reached)) - reached:
        reached |= more
    assert "cfmodel._regression.features" in reached
    assert not [name for name in reached if name.split(".")[1] in ("_fitting", "_tuning")]
