"""A checkpoint knows a function by its source, and notices when what it computes may differ."""

import ast
import itertools
import linecache
import sys

import pytest

import markovspec as ms
from markovspec.studies.fingerprint import Fingerprint
from markovspec.studies.function_source import syntax_of

SCRIPT = """
import math
RATE = 2
class Cost:
    factor = 3
    def of(self, x):
        return x * self.factor
def helper(x):
    return math.sqrt(x) + RATE
def ask(model, values, power=2):
    table = [helper(k) ** power for k in range(3)]
    return Cost().of(table[0])
"""
_numbers = itertools.count()


@pytest.fixture
def defined(tmp_path):
    """The function `ask` of a script, which is a file unless it is said to have no source."""

    def define(text, has_source=True):
        path = tmp_path / f"script{next(_numbers)}.py"
        if has_source:
            path.write_text(text)
        names = {"__name__": "script"}
        exec(compile(text, str(path), "exec"), names)
        return names["ask"]

    return define


def digest(function):
    return Fingerprint(function).digest


def test_the_text_of_a_function_holds_nothing_of_this_python(defined):
    ask = defined("def ask(model, values):\n    return values['c'] + 1\n")
    assert syntax_of(ask) == (
        "[arguments(args=[arg(arg='model'),arg(arg='values')]),[Return(value=BinOp(left=Subscript("
        "slice=Constant(value='c'),value=Name(id='values')),op=Add(),right=Constant(value=1)))]]"
    )
    assert not Fingerprint(defined(SCRIPT)).depends_on_python
    assert digest(defined(SCRIPT)) == "94cc1504a1238701f5b196f3ee65a48d"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import math", "# A comment.\n\nimport math"),
        ("power=2):", 'power: int = 2):\n    """A docstring."""'),
        ("RATE = 2", "RATE = 2\ntable = model = 'names that are local to the function'"),
    ],
)
def test_what_does_not_matter(defined, old, new):
    assert digest(defined(SCRIPT)) == digest(defined(SCRIPT.replace(old, new)))


@pytest.mark.parametrize("has_source", [True, False])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("table[0]", "table[1]"),
        ("range(3)", "range(3.0.__floor__())"),
        ("power=2", "power=2.0"),
        ("RATE = 2", "RATE = 3"),
        ("math.sqrt", "math.exp"),
        ("factor = 3", "factor = 4"),
        ("x * self", "x / self"),
    ],
)
def test_what_matters(defined, has_source, old, new):
    before = digest(defined(SCRIPT, has_source))
    assert before == digest(defined(SCRIPT, has_source))
    assert before != digest(defined(SCRIPT.replace(old, new), has_source))


def test_lambdas_that_share_a_line(defined):
    line = "ask = [lambda: a, lambda: b, lambda: lambda: c]"
    functions = defined(line)
    alone = [defined(f"ask = {text}") for text in ("lambda: a", "lambda: b", "lambda: lambda: c")]
    assert list(map(syntax_of, functions)) == list(map(syntax_of, alone))
    assert syntax_of(functions[2]()) == "[arguments(),[Name(id='c')]]"


def test_a_file_that_was_edited_after_it_was_loaded_is_not_trusted(defined):
    ask = defined("def ask(model, values):\n    return 1\n")
    with open(ask.__code__.co_filename, "w") as file:
        file.write("def ask(model, values):\n    return 22\n")
    assert syntax_of(ask) is None


def test_a_cell_of_a_notebook(monkeypatch, defined):
    """IPython keeps a cell's text in `linecache`, and compiles its statements one by one."""
    text = "import math\ndef ask(model, values):\n    return math.sqrt(2)\n"
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, text.splitlines(True), "<cell>"))
    names = {}
    for statement in ast.parse(text).body:
        exec(compile(ast.Module([statement], []), "<cell>", "exec"), names)
    assert digest(names["ask"]) == digest(defined(text))


@pytest.mark.parametrize("has_source", [True, False])
def test_another_python(defined, has_source, tmp_path, monkeypatch):
    """A function with source resumes. One without is refused, since bytecode changes."""
    options = {"of": defined(SCRIPT, has_source), "checkpoint": tmp_path / "rows"}
    ms.sweep(ms.example("mmc"), {"c": [1]}, **options)
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    if has_source:
        assert ms.sweep(ms.example("mmc"), {"c": [1]}, **options)["value"][0] == 12
    else:
        with pytest.raises(ms.ModelError, match="another version of Python"):
            ms.sweep(ms.example("mmc"), {"c": [1]}, **options)
