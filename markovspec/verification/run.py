"""`verify`: how many digits of a model's results hold, and whether a printed value does.

The results are computed in floats, as a user would get them, and then held against

1. the same analysis at high precision, which shows rounding and a tail that was cut too early;
2. a second algorithm, which shows a fault in a solver;
3. the balance equations, and the symbolic blocks of the generator, which show a fault in the rates;
4. a chain or a simulation that reads the user's rules without the compiler, which shows a fault in
   the rewriting of clocks or of discrete time;
5. conservation laws: the flows in and out of each variable, and Little's law.

None of this is a proof. A value from a paper is right if it is the high-precision result, rounded
or cut off at its last printed digit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from gmpy2 import mpfr

from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import AccuracyError, LimitError, ModelError
from markovspec.language.discipline import read_wait
from markovspec.language.expressions import Formula, Real, Values
from markovspec.language.model import Model
from markovspec.language.reading import read_mapping
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.guards import within_memory
from markovspec.support.precision import SMALLEST_FLOAT, real_number, whole_number
from markovspec.support.printed import first_wrong_digit, length, read_printed
from markovspec_backends import Number

from .balance import imbalance
from .blocks import block_difference
from .subjects import InEquilibrium, Maximum, Passage, Subject, Wait

PROMISED = 10  # digits of a float result
_FLOAT_DIGITS = 15  # the most that a float can be said to have
_BALANCE = 1e-9  # the share of the flow that may fail to balance
_BLOCKS = 1e-11  # the relative difference that two values of a rate may have
_CONSERVATION = 1e-8  # that of the two sides of a law, each a sum of products of ten-digit results
_LONGEST_SHOWN = 25  # digits of the reference in the table, unless a printed value has more


@dataclass(repr=False)
class Verification(Tabular):
    """The outcome of `verify`. It prints as a table with one line for each check.

    Attributes
    ----------
    values : dict of str to float
        The results in floats, by name.
    reference : dict of str to mpmath.mpf
        The same at high precision.
    digits : dict of str to int
        How many digits of each float hold, up to 15.
    wrong : dict of str to int
        For each expected value that is wrong, its first wrong significant digit.
    failures : list of str
        The checks of the library's own results that failed, in words.
    residual : float
        The share of the flow that does not balance by the rules.
    precision : int
        The digits of the reference.
    """

    # Stored pickles hold these fields.
    values: dict[str, float] = field(default_factory=dict)
    reference: dict[str, Number] = field(default_factory=dict)
    digits: dict[str, int] = field(default_factory=dict)
    wrong: dict[str, int] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    residual: float = 0.0
    precision: int = 50
    _remarks: dict[str, str] = field(default_factory=dict)  # the last column of the table
    _note: str = ""  # the lines on the checks
    _shown: int = 20  # digits of the reference in the table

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
        verdict = "NOT verified." if self.failures else "Verified."
        if self.wrong:
            verdict += f" Wrong as printed: {', '.join(self.wrong)}."
        header = ("result", "in floats", "at high precision", "digits", "")
        return header, rows, "\n".join([self._note, *self.failures, verdict])


@within_memory
def verify(
    model: Model,
    values: Values = None,
    *,
    digits: int = 50,
    expect: Mapping[str, Real] | None = None,
    of: Formula | None = None,
    idle: Formula | None = None,
    to: Formula | None = None,
    avoid: Formula | None = None,
    start: Values = None,
    wait: Formula | Mapping[str, Formula | Sequence[str] | Mapping[str, str]] | None = None,
) -> Verification:
    """Cross-check a model's results, and judge printed values against them.

    The results in floats are compared with those at high precision, with a second algorithm, and
    with an independent reading of the rules. Their flows must balance, and obey Little's law.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    digits : int, default 50
        The precision of the reference. It is raised to 17, and beyond the longest expected value.
    expect : mapping, optional
        Printed values by the names of results, such as "orbit" or "quantile(0.99)". Only a string
        keeps zeros at its end.
    of, idle : expression, optional
        Verify `max_level` with these keywords, and not the stationary measures.
    to, avoid : condition, optional
        Verify `first_passage` with these keywords.
    start : mapping, optional
        The start of the maximum or of the passage.
    wait : expression or mapping, optional
        Verify `waiting_time`, with this `of` or with these keywords.

    Returns
    -------
    Verification
        `ok` says whether all is well. A failed check is listed in `failures`, and is not raised.

    Raises
    ------
    ModelError
        If the model, the values or the question are invalid, or a clock has a scipy law.
    UnstableError
        If a result needs a stationary law, and there is none.

    Examples
    --------
    >>> import markovspec as ms
    >>> values = {"c": 1, "lambda": 0.25}
    >>> check = ms.verify(ms.example("mmc"), values, digits=20, expect={"size": "0.3343"})
    >>> check.failures, check.wrong
    ([], {'size': 3})
    """
    expected = read_mapping(expect, "expect")
    printed = {str(name): read_printed(value, name) for name, value in expected.items()}
    longest = max(map(length, printed.values()), default=0)
    digits = max(whole_number(digits, "digits", 1), _FLOAT_DIGITS + 2, longest + 5)
    subject = _subject(model, values, of, idle, to, avoid, start, wait)
    outcome = Verification(precision=digits, _shown=max(min(digits, _LONGEST_SHOWN), longest + 3))
    _solve_twice(outcome, subject, list(dict.fromkeys([*subject.questions(), *printed])))
    of_rates = [_check_balance(outcome, subject), _check_blocks(outcome, subject)]
    for name in outcome.values:
        _check_digits(outcome, subject, name)
    notes = [
        f"High precision: {digits} digits, with truncations to match.",
        _check_second_algorithm(outcome, subject),
        *of_rates,
        _check_declared_rules(outcome, subject),
        _check_conservation(outcome, subject),
    ]
    outcome._note = "\n".join(filter(None, notes))
    for name, value in printed.items():
        if name in outcome.values:
            _judge(outcome, name, value)
    return outcome


def _subject(
    model: Model,
    values: Values,
    of: Formula | None,
    idle: Formula | None,
    to: Formula | None,
    avoid: Formula | None,
    start: Values,
    wait: object,
) -> Subject:
    """The analysis that these keywords ask for, solved in floats."""
    has_keyword = any(option is not None for option in (of, idle, to, avoid, start))
    if wait is not None:
        if has_keyword:
            raise ModelError("wait= goes with none of of=, idle=, to=, avoid= and start=.")
        return Wait(model, values, **read_wait(wait))
    if to is not None and of is None and idle is None:
        return Passage(model, values, to=to, avoid=avoid, start=start)
    if of is not None and to is None and avoid is None:
        return Maximum(model, values, of=of, idle=idle, start=start)
    if has_keyword:
        raise ModelError(
            "pass of= (with idle= and start=) for a maximum, or to= (with avoid= and start=) for "
            "a passage, or none of them for the stationary measures."
        )
    return InEquilibrium(model, values)


def _solve_twice(outcome: Verification, subject: Subject, names: list[str]) -> None:
    """Fill in each result in floats and at high precision. One that fails in either is a
    failure."""

    def answers(result: object, wanted: Sequence[str]) -> dict[str, Number]:
        found = {}
        for name in wanted:
            try:
                found[name] = subject.answer(result, name)
            except (AccuracyError, LimitError) as error:
                outcome.digits[name] = 0
                outcome.failures.append(f"{name}: {' '.join(str(error).split())}")
        return found

    in_floats = answers(subject.result, names)
    outcome.reference = answers(subject.solve(outcome.precision), list(in_floats))
    outcome.values = {name: in_floats[name] for name in outcome.reference}


# Each check adds what it finds wrong to `failures`, and most return their line of the report.


def _check_balance(outcome: Verification, subject: Subject) -> str:
    instance = subject.generator().instance if subject.is_rewritten else subject.instance
    with FLOATS.context():
        outcome.residual, states = imbalance(instance, subject.weights())
    if not outcome.residual <= _BALANCE:
        outcome.failures.append("The flows do not balance by the rules.")
    return f"Balance by the rules, over {states} states: residual {spell(outcome.residual, 1)}."


def _check_blocks(outcome: Verification, subject: Subject) -> str:
    difference = block_difference(subject.model, subject.values, subject.generator())
    if difference is None:
        return ""
    if not difference.largest <= _BLOCKS:
        outcome.failures.append("The compiled rates differ from the lambdified blocks.")
    largest = spell(difference.largest, 1)
    return f"Lambdified blocks, over {difference.levels} levels: difference {largest}."


def _check_declared_rules(outcome: Verification, subject: Subject) -> str:
    """Only for a model with clocks or slots. For any other, the balance has read the declared
    rules."""
    if not (subject.instance.clocks or subject.is_rewritten):
        return ""
    with FLOATS.context():
        finding = subject.by_declared_rules(outcome.values)
    if finding is None:
        missing = "No independent reading of the rewritten rules applies to this model."
        return missing if subject.is_rewritten else ""
    outcome.failures += finding.failures
    return finding.note


def _check_conservation(outcome: Verification, subject: Subject) -> str:
    with FLOATS.context():
        identities = subject.conservation(outcome.values)
    if not identities:
        return ""
    outcome.failures += [law.text for law in identities if not law.residual <= _CONSERVATION]
    residual = spell(float(max(law.residual for law in identities)), 1)
    laws = "1 law" if len(identities) == 1 else f"{len(identities)} laws"
    return f"Conservation of flows and Little's law, {laws}: residual {residual}."


def _agreeing(value: Number, true: Number, size: float = 0.0) -> int:
    """The digits of `value` that hold, as a share of `true`, or of `size` if that is larger."""
    if value == true:
        return _FLOAT_DIGITS
    if true in (math.inf, -math.inf) or not math.isfinite(value):
        return 0
    with FLOATS.context():
        exact = real_number(true, "a result")
        error = abs(mpfr(value, 200) - exact)  # with bits enough for the difference to be exact
        scale = max(abs(exact), size)
        if not error:
            return _FLOAT_DIGITS
        if not scale:
            return 0
        digits = math.floor(-FLOATS.log2(error / scale) * math.log10(2))
    return max(min(digits, _FLOAT_DIGITS), 0)


def _size(subject: Subject, name: str) -> float:
    """What the promised digits of a result refer to, where that is more than its value: the size of
    terms that cancel, or the least that floats can hold so many digits of."""
    return max(SMALLEST_FLOAT * 10**PROMISED, subject.size(name))


def _check_digits(outcome: Verification, subject: Subject, name: str) -> None:
    value = outcome.values[name]
    true = outcome.reference[name]
    size = _size(subject, name)
    outcome.digits[name] = _agreeing(value, true)
    if _agreeing(value, true, size) < PROMISED:
        outcome.failures.append(f"{name}: floats and high precision disagree.")
    elif outcome.digits[name] < PROMISED:
        outcome._remarks[name] = "too small for floats" if size < 1e-200 else "its terms cancel"


def _check_second_algorithm(outcome: Verification, subject: Subject) -> str:
    agreements = []
    for name, true in outcome.reference.items():
        try:
            with FLOATS.context():
                other = subject.otherwise(name)
        except (AccuracyError, LimitError):
            continue
        if other is None:
            continue
        agreements.append(_agreeing(float(other), true, _size(subject, name)))
        if agreements[-1] < PROMISED - 1:
            outcome.failures.append(
                f"{name}: the second algorithm gives {spell(float(other), 12)}."
            )
    if not agreements:
        return "No second algorithm applies at this size."
    return f"Second algorithm ({subject.second}): {min(agreements)} digits agree."


def _judge(outcome: Verification, name: str, printed: Decimal) -> None:
    """Say in the table whether a printed value is right."""
    place = first_wrong_digit(printed, outcome.reference[name], outcome.precision)
    if place is None:
        verdict = f"{printed} is right to its last digit"
    else:
        outcome.wrong[name] = place
        verdict = f"{printed} is wrong from significant digit {place} on"
    outcome._remarks[name] = "; ".join(filter(None, (outcome._remarks.get(name), verdict)))
