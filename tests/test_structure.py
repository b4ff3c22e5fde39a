"""Rules about the source as a whole: where features are known, and what public calls look like."""

import ast
import doctest
import importlib
import inspect
import re
import tomllib
from pathlib import Path

import pytest

import markovspec as ms

SOURCE = Path(ms.__file__).parent
ANALYSES = ("analyses", "compiler", "ergodicity", "exports", "formulas", "symbolic")
FEATURES_OF_THE_LANGUAGE = {"copies", "pause", "slotted", "unpaused"}
PUBLIC_CALLS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ms, ms.solvers, ms.plots)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name)) or name == "Model"
}
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in SOURCE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
each_call = pytest.mark.parametrize("call", PUBLIC_CALLS.values(), ids=PUBLIC_CALLS)


def test_only_the_reductions_read_slots_copies_and_pauses():
    readers = [
        f"{path.relative_to(SOURCE)}:{node.lineno}"
        for folder in ANALYSES
        for path in (SOURCE / folder).rglob("*.py")
        if "reductions" not in path.parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in FEATURES_OF_THE_LANGUAGE
    ]
    assert readers == []


@each_call
def test_a_public_call_has_real_types(call):
    signature = inspect.signature(call)
    annotations = [parameter.annotation for parameter in signature.parameters.values()]
    assert inspect.Parameter.empty not in annotations
    assert re.findall(r"\b(?:Any|object)\b", str(signature)) == []


@each_call
def test_a_public_call_has_its_parameters_and_an_example_in_its_docstring(call):
    assert re.findall(r"^(Parameters|Examples)\n-+$", inspect.getdoc(call), re.MULTILINE) == [
        "Parameters",
        "Examples",
    ]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_hold(module, elsewhere):
    if "plot" in module:
        pytest.importorskip("matplotlib.pyplot").switch_backend("agg")
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_paths_on_the_architecture_page_exist():
    page = (SOURCE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = set(re.findall(r"`([\w./]+(?:\.py|/))`", page))
    found = [SOURCE, *SOURCE.parent.glob("[a-z]*/**/*")]
    known = [path.as_posix() + "/" * path.is_dir() for path in found]
    missing = [
        path
        for path in paths
        if not any(name.endswith("/" + path.removeprefix("../")) for name in known)
    ]
    assert len(paths) > 50
    assert missing == []


def test_the_wheel_lists_every_package():
    root = SOURCE.parent
    settings = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))
    found = {
        ".".join(path.parent.relative_to(top).parts)
        for top in (root, root / "backends")
        for path in top.glob("markovspec*/**/__init__.py")
    }
    assert found | {"markovspec._examples"} == set(settings["tool"]["setuptools"]["packages"])
