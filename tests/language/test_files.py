"""Model files: as editors save them, as people type them, and as `to_toml` writes them."""

from fractions import Fraction

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import markovspec as ms
from markovspec.gallery import names

TEXT = """title = "Café – 5 × 2"

[parameters]
mu = 0.1

[variables]
n = "0.."

[rules]
go = { rate = "2 × mu", do = "n += 1" }
"""
MODEL = ms.Model(
    {"mu": Fraction(1, 10)},
    {"n": "0.."},
    title="Café – 5 × 2",
    rules={"go": {"rate": "2 * mu", "do": "n += 1"}},
)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert ms.load(path) == MODEL


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("λ = 4", '"λ"'),
        ("mu = .5", "0.5"),
        ("mu = 5.", "5.0"),
        ("mu = 0,5", "0.5"),
        ("mu = 1/3", '"1/3"'),
        ("mu = [1/3, 2/3]", '"1/3"'),
        ("mu = 2 * c", '"2 * c"'),
        ("mu = 0..c", '"0..c"'),
        ("mu = “1/3”", 'mu = "1/3"'),
        ("mu\xa0= 1", "U+00A0"),
        ("mu = −1", '"−1"'),
        ("mu = { a = 1,", "one line"),
        ("```toml", "Markdown"),
        ("mu: 1", "name = value"),
        ("// the service rate", '"#"'),
        ("% the service rate", '"#"'),
    ],
)
def test_what_toml_forbids_gets_its_line_and_a_remedy(line, remedy):
    with pytest.raises(ms.ModelError, match=r"^line 4: ") as error:
        ms.loads(TEXT.replace("mu = 0.1", line))
    assert remedy in str(error.value).splitlines()[-1]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "no variables"),
        ("format = 2\n" + TEXT, "newer"),
        (TEXT + "[measure]", 'Did you mean "measures"'),
        (TEXT.replace("rate", "rat"), 'Did you mean "rate"'),
        (TEXT.replace("0.1", "0.1\nmu = 1"), "twice"),
        (TEXT.replace("0.1", "inf"), "finite"),
        (TEXT.replace("0.1", "1979-05-27"), "not a finite number"),
        (TEXT.replace("0.1", '0.1\nassume = ["mu < 0"]'), "top of the file"),
        (TEXT.replace('"0.."', "5"), "not a range"),
        (TEXT.replace("[rules]", "[[rules]]"), "must map"),
    ],
    ids=range(10),
)
def test_bad_files_are_named(tmp_path, text, problem):
    path = tmp_path / "bad.toml"
    path.write_text(text, "utf-8")
    with pytest.raises(ms.ModelError, match=f"(?s)^bad.toml: .*{problem}"):
        ms.load(path)


@pytest.mark.parametrize(
    "title", ["Очередь".encode("cp1251"), "排队".encode("gbk"), "Café".encode() + b" \xe9"]
)
def test_other_code_pages_are_not_taken_for_windows_1252(title):
    rest = b'\n[variables]\nn = "0.."'
    with pytest.raises(ms.ModelError, match="Save it as UTF-8"):
        ms.loads(b'title = "' + title + b'"' + rest)
    assert ms.loads(b"# " + title + rest).variables == {"n": "0.."}


def test_paths_that_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "none.toml", "a\0b"):
        with pytest.raises(ms.ModelError, match="cannot read"):
            ms.load(path)


def test_decimals_keep_all_their_digits():
    model = ms.loads(TEXT.replace("0.1", "0.100000000000000000000000000001"))
    assert Fraction(model.parameters["mu"]) == Fraction(10**29 + 1, 10**30)


def test_many_dots_in_comments_and_expressions_are_harmless():
    rate = " + ".join(["0.5 * mu"] * 100)
    model = ms.loads("# " + "." * 80 + "\n" + TEXT.replace("2 × mu", rate))
    assert model.rules["go"]["rate"] == rate


LARGE = {
    "size": lambda: "#" * 10_000_001,
    "arrays": lambda: "a = " + "[" * 10_000 + "]" * 10_000,
    "tables": lambda: "a = " + "{a = " * 10_000 + "1" + "}" * 10_000,
    "dotted key": lambda: "a" + '."=".b' * 50_000 + " = 1",
    "integer": lambda: "format = " + "9" * 10_000,
    "hexadecimal": lambda: "format = 0x" + "f" * 10_000,
    "exponent": lambda: "a = 1e9999999999",
    "many exponents": lambda: "a = [" + "1e99999, " * 100_000 + "]",
    "variables": lambda: "[variables]\n" + "".join(f'n{i} = "0.."\n' for i in range(1000)),
}


@pytest.mark.parametrize("kind", LARGE)
def test_limits(kind):
    with pytest.raises(ms.LimitError):
        ms.loads(LARGE[kind]())


@pytest.mark.parametrize("name", names())
def test_examples_are_written_back(name):
    assert ms.loads(ms.example(name).to_toml()) == ms.example(name)


@pytest.mark.parametrize("number", ["1e-400", "-3e99999", "1.5e-99999", "1e25", "2**63", 2**63])
def test_extreme_numbers_are_written_back(number):
    model = ms.Model({"a": number}, {"n": "0.."})
    assert ms.loads(model.to_toml()) == model


FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ("+", "-", "*", "/", "//", "%", "**")),
    *("({})", "({})", "+({})", "-{}", "({} < {} <= {})", "(not {})", "({} if {} else {})"),
    *("(({}) > 0 and ({}) != 1)", "min({}, {})", "poisson({}, {})", "D[{}, {}]"),
]


def expressions(*leaves):
    def grow(inner):
        return st.builds(str.format, st.sampled_from(FORMS), inner, inner, inner)

    numbers = ["0", "1", "2", "0.1", "1e-30", "1e30", "True"]
    return st.recursive(st.sampled_from([*leaves, *numbers]), grow, max_leaves=12)


FIXED, VARYING = expressions("lambda", "μ"), expressions("lambda", "μ", "n", "j")
NUMBERS = st.integers() | st.fractions() | st.floats(allow_nan=False, allow_infinity=False)
LABELS = st.text("ab λ\"'\\\n\x7f\x01.=#[😀", min_size=1, max_size=5).map(lambda text: f"<{text}>")
LAWS = st.builds("gamma({}, μ)".format, FIXED) | st.just({0: 0.5, "μ": 0.5})
SHARED = {
    "when": VARYING,
    "do": st.builds("n {} ({}); j = 0".format, st.sampled_from(["=", "+=", "-="]), VARYING),
    "each": st.builds("k in 1.., r in {}..({})".format, st.integers(-1, 1), VARYING),
    "restart": st.lists(LABELS, max_size=2),
}
RULES = st.fixed_dictionaries({"rate": VARYING | NUMBERS}, optional=SHARED) | st.fixed_dictionaries(
    {"after": LAWS}, optional={**SHARED, "weight": VARYING}
)
MODELS = st.builds(
    ms.Model,
    st.fixed_dictionaries(
        {
            "lambda": NUMBERS | st.none(),
            "μ": NUMBERS,
            "rho": FIXED,
            "D": st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=2),
        }
    ),
    st.fixed_dictionaries({"n": st.just("0.."), "j": st.tuples(FIXED, FIXED)}),
    st.dictionaries(LABELS, VARYING, max_size=2),
    title=LABELS,
    assume=st.lists(FIXED, max_size=2),
    start=st.fixed_dictionaries({}, optional={"j": FIXED}),
    level=st.none() | VARYING,
    rules=st.dictionaries(LABELS, RULES, max_size=3),
)


@settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(MODELS)
def test_random_models_are_written_back(model):
    assert ms.loads(model.to_toml()) == model
