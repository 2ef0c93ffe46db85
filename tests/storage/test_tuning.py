"""A saved fit holds all that it needs, so no tuning constant can change its answers."""

import ast
import importlib
import pkgutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf
from cfmodel import _tuning

pytestmark = pytest.mark.filterwarnings("ignore::cfmodel.CfModelWarning")

FILES = sorted(Path(__file__).parents[1].glob("fixtures/saved_fits_v*/*.cfmodel"))
MODULES = [
    importlib.import_module(f"{_tuning.__name__}.{module.name}")
    for module in pkgutil.iter_modules(_tuning.__path__)
]
QUESTIONS = [
    lambda fit: fit.summary_frame(),
    lambda fit: fit.get_prior().se_mean,
    lambda fit: fit.diagnostics(),
    lambda fit: fit.variance_components(),
    lambda fit: fit.get_prediction().total().se_mean,
    lambda fit: fit.get_prediction().sample(2),
    lambda fit: fit.patterns(),
    lambda fit: fit.params,
    lambda fit: [fit.risk, fit.null_share],
    lambda fit: [str(fit.summary())],
]


def changed(value):
    if isinstance(value, dict):
        return {key: changed(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(map(changed, value))
    whole = np.issubdtype(np.asarray(value).dtype, np.integer)
    return 2 * value + 1 if whole else 0.7 * value + 0.01 * (value == 0)


def change_every_constant(monkeypatch):
    for module in MODULES:
        for name in filter(str.isupper, dir(module)):
            monkeypatch.setattr(module, name, changed(getattr(module, name)))


def answer(fit, question):
    try:
        return pd.DataFrame(question(fit))
    except (cf.CfModelError, AttributeError) as refusal:
        return pd.DataFrame([str(refusal)])


def answers(path):
    fit = cf.load(path)
    return [answer(fit, question) for question in QUESTIONS]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name[-2:]}_{path.stem}")
def test_a_saved_fit_ignores_every_tuning_constant(path, monkeypatch):
    before = answers(path)
    change_every_constant(monkeypatch)
    for now, then in zip(answers(path), before, strict=True):
        pd.testing.assert_frame_equal(now, then, check_exact=True)


def test_a_new_fit_does_follow_them(monkeypatch):
    genes = cf.datasets.load_airway().head(100)
    before = cf.fit("y ~ 1 | sigma2", genes).fittedvalues
    change_every_constant(monkeypatch)
    assert not np.allclose(cf.fit("y ~ 1 | sigma2", genes).fittedvalues, before, atol=1e-3)


def read_on_import(node):
    """Such a copy of a constant would escape the change above."""
    if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("cfmodel._tuning."):
        yield node.lineno
    if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("tuning"):
        yield node.lineno
    deferred = isinstance(node, ast.FunctionDef | ast.Lambda)
    for child in [node.args] if deferred else ast.iter_child_nodes(node):
        yield from read_on_import(child)


def test_no_constant_is_copied_on_import():
    for path in Path(cf.__file__).parent.rglob("*.py"):
        assert list(read_on_import(ast.parse(path.read_text(encoding="utf-8")))) == [], path
    sample = "STEP = tuning.STEP\ndef f(a=tuning.A):\n    return tuning.B"
    assert list(read_on_import(ast.parse(sample))) == [1, 2]
