"""Wrong proposals and forged certificates: a wider interval or a refusal, never a wrong one."""

import hashlib
import json
import random
from fractions import Fraction

import pytest

import markovspec as ms
from conftest import birth_death
from markovspec.language.expressions import tree
from markovspec.proof.bounds import Checker
from markovspec.proof.generator import Reward

QUEUE = birth_death("1", "2")  # its mean is 1


@pytest.fixture
def content(tmp_path):
    found = ms.certify(QUEUE)
    found.mean("n")
    found.save(tmp_path / "proof.json")
    return json.loads((tmp_path / "proof.json").read_text())


@pytest.fixture
def check(tmp_path):
    """Check a content as a forger would hand it in, with a fitting digest."""

    def forged(content):
        del content["digest"]
        digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
        (tmp_path / "forged.json").write_text(json.dumps(content | {"digest": digest}))
        return ms.check_certificate(tmp_path / "forged.json")

    return forged


def test_a_certificate_is_checked_again(content, check):
    found = check(content)
    assert 1 in found.claims["n"]
    assert found.model == QUEUE


@pytest.mark.parametrize(
    "make",
    [
        lambda: (
            found := ms.certify(ms.example("batch_negative"), {"c": 2, "mu": 2}, 5),
            found.throughput("remove"),
        )[0],
        lambda: (found := ms.certify(ms.example("mg1_retrial"), of="n"), found.pmf(3))[0],
        lambda: (found := ms.certify(ms.example("slotted_retrial"), to="n == 4"), found.mean())[0],
    ],
)
def test_each_kind_of_certificate(make, tmp_path):
    (found := make()).save(tmp_path / "proof.json")
    claims = ms.check_certificate(tmp_path / "proof.json").claims
    assert claims == {name: found.interval(name) for name in claims} != {}


def test_a_later_and_finer_question_leaves_earlier_claims_provable(tmp_path):
    found = ms.certify(ms.example("slotted_retrial"), digits=3)
    assert found.judge("busy", "0.5400000000")
    found.save(tmp_path / "proof.json")
    assert ms.check_certificate(tmp_path / "proof.json").claims == found.measures


def test_perturbed_functions_only_widen_the_interval():
    found, draw, widths = ms.certify(QUEUE), random.Random(0), set()
    found.mean("n")
    own, f = found._prover.proposals[-1], Reward(tree.name("n"))
    bits = own.checker.generator.bits
    for size in range(-70, 30, 4):
        h, v = own.h[f].copy(), own.v.copy()
        (h if size % 8 == 2 else v)[draw.randrange(len(h) - 1)] += (
            draw.choice([-1, 1]) << bits + size
        )
        low, high = Checker(own.checker.generator, v, own.ratio, own.weights).bounds(f, h)[0]
        assert low <= 1 <= high
        widths.add(high - low)
    assert max(widths) > 1


def _drop_a_state(content):
    for proof in content["proofs"]:
        proof["states"][5] = "999"


def _perturb(content):
    for proof in content["proofs"]:
        proof["h"] = {k: " ".join(["1" + "0" * 60, *h.split()[1:]]) for k, h in proof["h"].items()}


def _in_all(**changes):
    return lambda content: [proof.update(changes) for proof in content["proofs"]]


def _rate(text):
    def change(content):
        assert content["model"].count('rate = "1"') == 1
        content["model"] = content["model"].replace('rate = "1"', f'rate = "{text}"')

    return change


def _clocked(weight, family=""):
    """Write the service as an exponential clock with this weight. TOP is the last listed level."""

    def change(content):
        top = str(max(proof["cut"][1] for proof in content["proofs"]) - 1)
        service = f'after = "exponential(2)"\nweight = "{weight.replace("TOP", top)}"\n{family}'
        assert content["model"].count('rate = "2"') == 1
        content["model"] = content["model"].replace('rate = "2"', service)

    return change


@pytest.mark.parametrize(
    ("forge", "reason"),
    [
        (lambda c: c["claims"].update(n=["1.1", "1.2"]), "does not prove"),
        (lambda c: c["claims"].update(n=["1", "1"]), "does not prove"),
        (lambda c: c["claims"].update({"n * n": ["0", "9"]}), "damaged"),
        (_perturb, "does not prove"),
        (_drop_a_state, "lacks"),
        (_in_all(level=None), "lacks"),
        (_in_all(ratio="1"), "does not grow"),
        (_in_all(ratio="3"), "does not fall"),
        (_in_all(cut=[5, 4, 1]), "out of order"),
        (_rate("1.0001"), "does not prove"),
        (_rate("1 + 5 * (n > 1e6)"), "not settled"),
        (_rate("1 + (n / 1e6)**20"), "does not fall"),
        (_rate("1 + max(n - 1e6, 0)"), "not settled"),
        (_rate("1 + (1 + exp(-5000) > 1)"), "may be equal"),  # floats take it for 1
        (_rate("2 * geometric(1, 3 / 2) / 3"), "undefined"),
        (lambda c: c.update(format=2), "format 1"),
        (lambda c: c.update(remark="orbit [99, 99]"), "format 1"),
        (lambda c: c.update(claims={}), "claims nothing"),
        (lambda c: c["claims"].update(n=["0", "1e999999999"]), "damaged"),
        (lambda c: c.update(subject={"orbit": "[99, 99]"}), "neither a maximum nor a passage"),
        (lambda c: c.update(subject={"idle": "n == 0"}), "neither a maximum nor a passage"),
        (lambda c: c.update(subject={"to": "n > 3", "of": "n"}), "neither a maximum nor a passage"),
        (_clocked("1/2"), "do not sum to exactly 1"),
        (_clocked("1 + 1e-30"), "do not sum to exactly 1"),
        (_clocked("1 - (n == 7)"), "do not sum to exactly 1"),
        (_clocked("1 + (n > 1e6)"), "not settled"),
        (_clocked("1 + max(n - TOP, 0) / (n + 1)"), "do not sum to exactly 1"),
        (_clocked("1 + (n > TOP) * 0.999**n"), "not shown to sum to 1"),
        (_clocked("(n != 7) / 2", 'each = "k in 1..2"'), "do not sum to exactly 1"),
        (_clocked("geometric(k, 1/2)", 'each = "k in 2.."'), "do not sum to exactly 1"),
    ],
)
def test_a_forgery_fails(content, check, forge, reason):
    forge(content)
    with pytest.raises(ms.AccuracyError, match=reason):
        check(content)


def test_a_key_that_stands_twice_is_refused(tmp_path, content):
    text = json.dumps(content).replace('"claims": {', '"claims": {"n": ["99", "99"], ')
    (tmp_path / "twice.json").write_text(text)
    with pytest.raises(ms.AccuracyError, match="same key twice"):
        ms.check_certificate(tmp_path / "twice.json")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("size", "size  {}  the mean of n"),
        ("n > 3", "n > 3  {}  the mean of n"),
        ("orbit  [99.0, 99.1]\nn", "(n)  {}"),
    ],
)
def test_a_measure_is_shown_with_its_definition(content, check, name, shown):
    content["model"] += f'\n[measures]\n{json.dumps(name)} = "n"\n'
    content["claims"] = {name: content["claims"]["n"]}
    checked = check(content)
    assert str(checked).splitlines()[0] == shown.format(checked.claims[name])


def test_the_subject_is_shown_as_it_was_read(tmp_path, check):
    ms.certify(QUEUE, to="n > 3").save(tmp_path / "passage.json")
    content = json.loads((tmp_path / "passage.json").read_text())
    content["subject"]["to"] = "(n\r\n>3)"
    assert check(content).subject == {"to": "n > 3"}


def test_damage_is_found(tmp_path, content):
    text, draw = json.dumps(content), random.Random(1)
    for place in [draw.randrange(len(text)) for _ in range(30)]:
        for damaged in (text[:place], text[:place] + "7~"[text[place] == "7"] + text[place + 1 :]):
            (tmp_path / "bad.json").write_text(damaged)
            with pytest.raises(ms.AccuracyError):
                ms.check_certificate(tmp_path / "bad.json")


def test_the_ends_are_fractions():
    interval = ms.certify(QUEUE).probability("n == 0")
    assert type(interval.low) is type(interval.high) is Fraction
    assert float(interval) == pytest.approx(0.5, rel=1e-12)
