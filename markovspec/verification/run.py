"""`verify`: how many digits of a result hold, and whether a printed value does."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from gmpy2 import mpfr

from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import AccuracyError, LimitError, ModelError
from markovspec.language.declaration import read_mapping
from markovspec.language.discipline import read_wait
from markovspec.language.expressions import Formula, Values
from markovspec.language.instance import instantiate
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import SMALLEST_FLOAT, real_number, whole_number
from markovspec.support.printed import first_wrong_digit, length, read_printed
from markovspec_backends import Number

from .balance import imbalance
from .formulas import block_difference
from .subjects import InEquilibrium, Maximum, Passage, Subject, Wait

PROMISED = 10  # digits of a float result
_MOST = 15  # digits that a float can be said to have
_BALANCE = 1e-9  # the share of the flow that may fail to balance
_BLOCKS = 1e-11  # the relative difference that two values of a rate may have


@dataclass(repr=False)
class Verification(Tabular):
    """`values` are the results in floats, and `reference` those at high precision."""

    values: dict[str, Any] = field(default_factory=dict)
    reference: dict[str, Any] = field(default_factory=dict)
    digits: dict[str, int] = field(default_factory=dict)  # of each float, that hold
    wrong: dict[str, int] = field(default_factory=dict)  # the first wrong digit of what is expected
    failures: list[str] = field(default_factory=list)  # the checks of our own results that failed
    residual: float = 0.0  # the share of the flow that does not balance by the rules
    precision: int = 50  # digits of the reference
    _remarks: dict[str, str] = field(default_factory=dict)
    _note: str = ""
    _shown: int = 20

    @property
    def ok(self) -> bool:
        """Did every check pass, and is every expected value right?"""
        return not self.failures and not self.wrong

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [
            [
                name,
                spell(value, 17),
                spell(self.reference[name], self._shown),
                str(self.digits[name]),
                self._remarks.get(name, ""),
            ]
            for name, value in self.values.items()
        ]
        verdict = "Verified." if not self.failures else "NOT verified."
        verdict += f" Wrong as printed: {', '.join(self.wrong)}." * bool(self.wrong)
        header = ("result", "in floats", "at high precision", "digits", "")
        return header, rows, "\n".join([self._note, *self.failures, verdict])


def verify(
    model: Model,
    values: Values = None,
    *,
    digits: int = 50,
    expect: Mapping[str, Any] | None = None,
    of: Formula | None = None,
    idle: Formula | None = None,
    to: Formula | None = None,
    avoid: Formula | None = None,
    start: Values = None,
    wait: object = None,
) -> Verification:
    """Solve in floats, again with `digits` digits, and with a second algorithm.

    The flows must balance by the rules, and the rates must be those of the lambdified blocks. This
    is about the stationary measures; with `of`, about `max_level`; with `to`, about
    `first_passage`; with `wait`, which holds its keywords, about `waiting_time`. `expect` maps
    results, such as "orbit" or "quantile(0.99)", to printed values.
    """
    printed = {k: read_printed(v, k) for k, v in read_mapping(expect, "expect").items()}
    longest = max(map(length, printed.values()), default=0)
    digits = max(whole_number(digits, "digits", 1), _MOST + 2, longest + 5)
    subject = _subject(model, values, of, idle, to, avoid, start, wait)
    found, reasons = Verification(precision=digits, _shown=max(min(digits, 25), longest + 3)), {}
    for name in dict.fromkeys([*subject.questions(), *map(str, printed)]):
        try:
            found.values[name] = subject.answer(subject.result, name)
        except (AccuracyError, LimitError) as error:
            reasons[name] = error
    precise = subject.solve(digits)
    for name in list(found.values):
        try:
            found.reference[name] = subject.answer(precise, name)
        except (AccuracyError, LimitError) as error:
            reasons[name] = error
            del found.values[name]
    for name, reason in reasons.items():
        found.digits[name] = 0
        found.failures.append(f"{name}: {' '.join(str(reason).split())}")
    with FLOATS.context():
        instance = instantiate(declaration_of(model), values)  # not the compiler's copy
        if (own := subject.generator().instance).declared.original or len(own.rules) > len(
            instance.rules
        ):
            instance = own
        found.residual, states = imbalance(instance, subject.weights())
    if not found.residual <= _BALANCE:
        found.failures.append("The flows do not balance by the rules.")
    blocks = block_difference(model, values, subject.generator())
    if blocks and not blocks[0] <= _BLOCKS:
        found.failures.append("The compiled rates differ from the lambdified blocks.")
    agreed = [_compare(found, subject, name) for name in found.values]
    for name, value in printed.items():
        if str(name) in found.values:
            _judge(found, str(name), value, digits)
    second = min((count for count in agreed if count is not None), default=None)
    found._note = (
        f"High precision: {digits} digits, with truncations to match.\n"
        + (
            "No second algorithm applies at this size."
            if second is None
            else f"Second algorithm ({subject.second}): {second} digits agree."
        )
        + f"\nBalance by the rules, over {states} states: residual {spell(found.residual, 1)}."
        + (
            f"\nLambdified blocks, over {blocks[1]} levels: difference {spell(blocks[0], 1)}."
            if blocks
            else ""
        )
    )
    return found


def _subject(
    model: Model,
    values: Values,
    of: Number,
    idle: Number,
    to: Number,
    avoid: Number,
    start: Values,
    wait: object,
) -> Subject:
    if wait is not None:
        if any(option is not None for option in (of, idle, to, avoid, start)):
            raise ModelError("wait= goes with none of of=, idle=, to=, avoid= and start=.")
        return Wait(model, values, **read_wait(wait))
    if to is not None and of is None and idle is None:
        return Passage(model, values, to=to, avoid=avoid, start=start)
    if of is not None and to is None and avoid is None:
        return Maximum(model, values, of=of, idle=idle, start=start)
    if any(option is not None for option in (of, idle, to, avoid, start)):
        raise ModelError(
            "pass of= (with idle= and start=) for a maximum, or to= (with avoid= and start=) for "
            "a passage, or none of them for the stationary measures."
        )
    return InEquilibrium(model, values)


def _agreeing(value: Number, true: Number, size: float = 0.0) -> int:
    """The digits of `value` that hold, as a share of `true`, or of `size` if that is larger."""
    if value == true:
        return _MOST
    if true in (math.inf, -math.inf) or not math.isfinite(value):
        return 0
    exact = real_number(true, "a result")
    error, scale = abs(mpfr(value, 200) - exact), max(abs(exact), size)
    if not error or not scale:
        return 0 if error else _MOST
    return max(min(math.floor(-FLOATS.log2(error / scale) * math.log10(2)), _MOST), 0)


def _compare(found: Verification, subject: Subject, name: str) -> int | None:
    """Fill in the digits that hold. Returns those of the second algorithm."""
    value, true = found.values[name], found.reference[name]
    size = max(SMALLEST_FLOAT * 10**PROMISED, subject.size(name))
    with FLOATS.context():
        found.digits[name] = _agreeing(value, true)
        if _agreeing(value, true, size) < PROMISED:
            found.failures.append(f"{name}: floats and high precision disagree.")
        elif found.digits[name] < PROMISED:
            found._remarks[name] = "too small for floats" if size < 1e-200 else "its terms cancel"
        try:
            other = subject.otherwise(name)
        except (AccuracyError, LimitError):
            other = None
        if other is None:
            return None
        agreed = _agreeing(float(other), true, size)
    if agreed < PROMISED - 1:
        found.failures.append(f"{name}: the second algorithm gives {spell(float(other), 12)}.")
    return agreed


def _judge(found: Verification, name: str, printed: Decimal, digits: int) -> None:
    place = first_wrong_digit(printed, found.reference[name], digits)
    if place is None:
        verdict = f"{printed} is right to its last digit"
    else:
        found.wrong[name] = place
        verdict = f"{printed} is wrong from significant digit {place} on"
    found._remarks[name] = "; ".join(filter(None, (found._remarks.get(name), verdict)))
