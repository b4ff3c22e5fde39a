"""Whatever the package offers is in the grid. A new call, keyword, member of a result, key, law or
function fails here until it has a check in `checks/` or a feature in `features.py`."""

import ast
import inspect
import itertools
import re
from pathlib import Path

import pytest

import markovspec as ms
from markovspec.language.expressions.tree import FUNCTIONS
from markovspec.language.laws import LAWS
from markovspec.language.model import MODEL_KEYS
from markovspec.language.rule_reading import RULE_KEYS

from . import plan
from .checks import CHECKS
from .features import FEATURES, fit_together

HERE = Path(__file__).parent
QUICK = plan.quick()
CALLS = [
    name
    for name in ms.__all__
    if inspect.isfunction(getattr(ms, name))
    and "model" in inspect.signature(getattr(ms, name)).parameters
]
WITHOUT_A_MODEL = {"load", "loads", "check_certificate", "example"}

# For each call, the keywords of some results of it, so that their members can be listed
RESULTS = {
    "certify": [{}, {"of": "n"}, {"to": "n == 2"}],
    "export": [],  # a list of paths
    "first_passage": [{"to": "n == 2"}],
    "optimize": [{"minimize": "size", "over": {"lam": [0.1]}}],
    "sensitivity": [],  # a number
    "simulate": [{"events": 20_000}],
    "sweep": [],  # a DataFrame
    "transient": [{"times": [1]}],
    "verify": [{"digits": 17}],
    "waiting_time": [{"of": "n"}],
}


def _nodes(call):
    """The syntax of the files that hold the checks of a call."""
    files = {inspect.getsourcefile(check.run) for check in CHECKS.values() if check.call == call}
    return [node for file in files for node in ast.walk(ast.parse(Path(file).read_text("utf-8")))]


def test_each_public_function_has_a_check():
    functions = {name for name in ms.__all__ if inspect.isfunction(getattr(ms, name))}
    assert functions - {check.call for check in CHECKS.values()} <= WITHOUT_A_MODEL


@pytest.mark.parametrize("call", CALLS)
def test_each_keyword_is_used(call):
    used = {"model", "values"}
    for node in _nodes(call):
        if isinstance(node, ast.keyword):
            used.add(node.arg)
        elif isinstance(node, ast.Dict):  # of keywords
            used |= {key.value for key in node.keys if isinstance(key, ast.Constant)}
    assert set(inspect.signature(getattr(ms, call)).parameters) - used == set()


@pytest.mark.parametrize("call", CALLS)
def test_each_member_of_a_result_is_asked_for(call):
    asked = {node.attr for node in _nodes(call) if isinstance(node, ast.Attribute)}
    for keywords in RESULTS.get(call, [{}]):
        result = plan.Cell.named("stationary").case().call(getattr(ms, call), **keywords)
        assert {name for name in dir(result) if not name.startswith("_")} - asked == set()


def test_each_key_law_and_function_is_in_a_drawn_model():
    models = [cell.case().declared for cell in QUICK]
    rules = [rule for model in models for rule in model["rules"].values()]
    assert set(MODEL_KEYS) - {key for model in models for key in model} == set()
    assert set(RULE_KEYS) - {key for rule in rules for key in rule} == set()
    laws = {str(rule.get("after")).partition("(")[0] for rule in rules}
    assert set(LAWS) - laws == set()
    texts = " ".join(str(value) for rule in rules for key, value in rule.items() if key != "after")
    assert set(FUNCTIONS) - set(re.findall(r"(\w+)\(", texts)) == set()


def test_the_quick_draw_has_each_check_and_each_call_with_each_feature():
    assert {cell.check for cell in QUICK} == set(CHECKS)
    met = {(CHECKS[cell.check].call, name) for cell in QUICK for name in cell.features}
    assert set(itertools.product(CALLS, FEATURES)) - met == NEVER_MET


# The docstrings of the checks say why.
NEVER_MET = {
    ("closed_form", "rare_flag"),
    ("closed_form", "slow_state"),
    ("export", "overload"),
    ("generator", "overload"),
    ("simulate", "heavy_traffic"),
    ("simulate", "slow_state"),
}


def test_the_quick_draw_has_each_pair_of_features():
    met = {pair for cell in QUICK for pair in itertools.combinations(cell.features, 2)}
    pairs = filter(fit_together, itertools.combinations(FEATURES, 2))
    possible = {pair for pair in pairs if any(plan.completions("stationary", pair))}
    assert possible - met == set()


def test_the_oracle_imports_nothing_from_the_package():
    for file in (HERE / "oracle").glob("*.py"):
        imports = re.findall(r"^\s*(?:from|import) (\S+)", file.read_text("utf-8"), re.MULTILINE)
        assert [name for name in imports if name.startswith(("markovspec", ".."))] == []
