"""Every public call describes its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import cfmodel as cf


def public_calls():
    for name in cf.__all__:
        if inspect.isfunction(value := getattr(cf, name)) or value is cf.CfModel:
            yield pytest.param(value, id=name)
    for cls in (cf.CfModel, cf.CfResults, cf.Posterior):
        for name, method in inspect.getmembers(cls, inspect.isroutine):
            if not name.startswith("_"):
                yield pytest.param(method, id=f"{cls.__name__}.{name}")


def described(text):
    """The names that a numpydoc Parameters section lists."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^(\S[^:\n]*)", section[1] if section else "", re.MULTILINE)
    return {name for head in heads for name in re.findall(r"\w+", head)}


@pytest.fixture(scope="module")
def shared_names():
    """What the examples of a class's methods take as given: the names that its own example sets."""
    names = {}
    for cls in (cf.CfResults, cf.Posterior):
        examples = doctest.DocTestParser().get_doctest(inspect.getdoc(cls), {}, "class", None, 0)
        assert not doctest.DocTestRunner().run(examples, clear_globs=False).failed
        names[cls.__name__] = examples.globs
    return names


@pytest.mark.parametrize("call", list(public_calls()))
def test_a_docstring_is_complete_and_true(call, shared_names, request, tmp_path, monkeypatch):
    text = inspect.getdoc(call)
    assert described(text) == set(inspect.signature(call).parameters) - {"self"}
    names = shared_names.get(request.node.callspec.id.partition(".")[0], {})
    examples = doctest.DocTestParser().get_doctest(text, names, call.__name__, None, 0)
    assert examples.examples
    pyplot = pytest.importorskip("matplotlib.pyplot") if ".plot_" in text else None
    monkeypatch.chdir(tmp_path)
    report = []
    doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples, out=report.append)
    if pyplot:
        pyplot.close("all")
    assert not report, "".join(report)
