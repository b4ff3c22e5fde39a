"""`certify`: intervals that are proved to hold the true values."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from markovspec._pickling import Result, reproducible
from markovspec.analyses.prover.argument import argument
from markovspec.analyses.prover.prover import Prover
from markovspec.analyses.results.interval import Interval
from markovspec.analyses.results.quantities import is_state
from markovspec.compiler.driver import compile_declared
from markovspec.errors import ModelError
from markovspec.language.expressions import Formula, Real, Values, tree
from markovspec.language.files import loads
from markovspec.language.instance import Instance, instantiate, with_values
from markovspec.language.model import Model, declaration_of, read_state
from markovspec.proof import certificate
from markovspec.proof.questions import answer, reward_of
from markovspec.proof.rules import Rules
from markovspec.proof.values import NotProved
from markovspec.support.display import Rows, Tabular, paragraphs_of, text_table
from markovspec.support.files import read_path, write_text
from markovspec.support.limits import require
from markovspec.support.precision import real_number, whole_number, within_memory
from markovspec.support.printed import length, read_printed
from markovspec.support.progress import solving


@reproducible
def certify(
    model: Model,
    values: Values = None,
    digits: int = 12,
    *,
    of: Formula | None = None,
    idle: Formula | None = None,
    to: Formula | None = None,
    avoid: Formula | None = None,
    start: Values = None,
) -> Any:
    """Proved intervals, each narrower than a tenth of a unit in its last of `digits` digits.

    They are for the stationary law; with `of`, for the maximum of that in a busy period; with `to`,
    for the passage to that condition. Where there is no proof, an `AccuracyError` says why.
    """
    require("digits", digits := whole_number(digits, "digits", 1), "The precision")
    if of is not None and to is not None:
        raise ModelError("pass of= for a maximum or to= for a passage, not both.")
    for name, given, partner in (("idle", idle, of), ("avoid", avoid, to)):
        if given is not None and partner is None:
            raise ModelError(f"{name}= goes with {'of' if name == 'idle' else 'to'}=.")
    declared = with_values(declaration_of(model), values)
    home = instantiate(declared)
    if start is not None:
        declared = replace(declared, start={**declared.start, **read_state(declared, start)})
    instance = instantiate(declared)
    if of is not None and (idle is None or start is None):
        resting = is_state(home, home.start)
        if idle is not None and not _is_only(home, idle):
            raise NotProved(
                "among several idle states, busy periods begin as they do in the long run. "
                "Pass start= for the first one from a state"
            )
        idle = str(resting)
    parts = {"of": of, "idle": idle, "to": to, "avoid": avoid}
    subject = {k: str(declared.question(x)) for k, x in parts.items() if x is not None}
    kind = MaximumCertificate if "of" in subject else PassageCertificate if subject else Certificate
    return kind(instance, subject, digits)


def _is_only(instance: Instance, idle: Formula) -> bool:
    """Does the condition plainly hold in the start state alone?"""
    equations = tree.parts(instance.read(idle, "idle", condition=True), "and")
    own = tree.parts(is_state(instance, instance.start), "and")
    return not instance.clocks and set(equations) == set(own)


class _Proved(Result, Tabular):
    def __init__(self, instance: Instance, subject: dict[str, str], digits: int) -> None:
        self._instance, self._subject, self._digits = instance, subject, digits
        Rules(instance, None)  # a clock that is out of scope is refused before any work
        self._prover = Prover(instance, compile_declared(instance.declared))
        self._claims: dict[str, tuple[Interval, int]] = {}

    def _estimates(self, question: str) -> tuple[Fraction, Fraction]:
        """The size that the answer may have, and the size against which it may count as zero."""
        return Fraction(1, 100), Fraction(0)

    def _interval(self, question: str, digits: int = 0) -> Interval:
        digits = max(digits, self._digits)
        if self._claims.get(question, (None, 0))[1] < digits:
            with solving(), within_memory():
                self._claims[question] = (
                    Interval.around(*self._prove(question, digits), digits + 4),
                    digits,
                )
        return self._claims[question][0]

    def _prove(self, question: str, digits: int) -> tuple[Fraction, Fraction]:
        tol = Fraction(1, 2 * 10 ** (digits + 1))
        want = tol * self._estimates(question)[0] / 2
        for attempt in range(9):
            bound = functools.partial(self._prover.bound, want=want)
            low, high = answer(self._instance, self._subject, question, bound)
            size = max(low, -high, Fraction(0))
            if high - low <= tol * size or (
                not size and high - low <= tol**2 * self._estimates(question)[1]
            ):
                return low, high
            want *= tol * size / (high - low) / 4 if size else tol**2**attempt
            want = min(want, (high - low) / 4)
        raise NotProved(f'"{question}" may be zero, or is too small')

    def interval(self, result: str) -> Interval:
        """A result by its name, such as a measure, "throughput(serve)" or "sf(10)"."""
        return self._interval(result.strip())

    def judge(self, result: str, printed: object) -> bool | None:
        """Is `printed` the true value of `result`, rounded or cut off at its last place?

        True and False are proved. None is left for a true value on the very edge of that.
        """
        digits = length(read_printed(printed, result))
        verdict = self._interval(result, digits + 2).judge(printed)
        return (
            self._interval(result, 2 * digits + 20).judge(printed) if verdict is None else verdict
        )

    def explain(self) -> str:
        """The proof of the intervals that have been given so far."""
        table = text_table((), self._table()[1])
        return paragraphs_of(
            [table + "\n" * bool(table), *argument(self._prover, self._subject)]
        ).replace("\n\n\n", "\n\n")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the intervals that have been given so far, with their proofs and the model."""
        claims = {question: (own.low, own.high) for question, (own, _) in self._claims.items()}
        if not claims:
            raise ModelError("there is nothing to save yet.\nAsk for an interval first.")
        write_text(
            path, certificate.write(self._instance, self._subject, claims, self._prover.proposals)
        )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [(question, repr(own)) for question, (own, _) in self._claims.items()]
        return (), rows, "Each interval is proved to hold the true value."


class Certificate(_Proved):
    """Proved intervals for the stationary law."""

    def __init__(self, instance: Instance, subject: dict[str, str], digits: int) -> None:
        super().__init__(instance, subject, digits)
        for name in instance.declared.measures or ["1"]:
            self._interval(name)

    def _estimates(self, question: str) -> tuple[Fraction, Fraction]:
        floats, f = self._prover.floats, reward_of(self._instance, question)
        if f.rules:
            size = signed = floats.throughput(self._instance.rules[f.rules[0]].name)
        else:
            signed, size = abs(floats.mean(f.expr)), floats.mean(tree.Expr("abs", f.expr))
        if signed < 1e-3 * size:
            return Fraction(size) / 10**6, Fraction(size)
        if not size:
            return Fraction(1), Fraction(self._prover.is_passing(f))
        return Fraction(signed) / (1 + 20 * self._instance.declared.slotted), Fraction(0)

    @property
    def measures(self) -> dict[str, Interval]:
        return {name: self._interval(name) for name in self._instance.declared.measures}

    def mean(self, x: Formula) -> Interval:
        return self._interval(self._text(x, "mean", False))

    def probability(self, condition: Formula) -> Interval:
        return self._interval(self._text(condition, "probability", True))

    def throughput(self, rule: str) -> Interval:
        """How often `rule` fires in a unit of time."""
        self._instance.rules_named(rule)
        return self._interval(f"throughput({rule})")

    def _text(self, x: Formula, what: str, condition: bool) -> str:
        declared = self._instance.declared
        with declared.at(what):
            expr = declared.question(x, condition=condition)
        return (
            x
            if isinstance(x, str) and declared.measures.get(x) == expr
            else f"({expr})"
            if str(expr) in declared.measures
            else str(expr)
        )


class MaximumCertificate(_Proved):
    """Proved intervals for the law of the maximum in a busy period."""

    def _estimates(self, question: str) -> tuple[Fraction, Fraction]:
        if not question.lstrip().startswith("pmf"):
            return super()._estimates(question)
        bound = functools.partial(self._prover.bound, want=Fraction(1, 10**6))
        return Fraction(1, 100), answer(
            self._instance, self._subject, question.replace("pmf", "sf"), bound
        )[0]

    def cdf(self, k: Real) -> Interval:
        return self._interval(f"cdf({real_number(k, 'k')})")

    def sf(self, k: Real) -> Interval:
        return self._interval(f"sf({real_number(k, 'k')})")

    def pmf(self, k: Real) -> Interval:
        return self._interval(f"pmf({real_number(k, 'k')})")


class PassageCertificate(_Proved):
    """Proved intervals for a passage."""

    def __init__(self, instance: Instance, subject: dict[str, str], digits: int) -> None:
        super().__init__(instance, subject, digits)
        self._interval("probability")

    @property
    def probability(self) -> Interval:
        return self._interval("probability")

    def mean(self) -> Interval:
        return self._interval("mean")


class Checked(Tabular):
    """What a certificate proves: `claims` about the `model`, and about the maximum or the passage
    that `subject` names, if it does."""

    def __init__(
        self, model: Model, subject: Mapping[str, str], claims: dict[str, Interval]
    ) -> None:
        self.model, self.subject, self.claims = model, dict(subject), claims

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [*self.subject.items(), *((name, repr(own)) for name, own in self.claims.items())]
        return (), rows, "The certificate is valid: each interval is proved for the model in it."


def check_certificate(path: str | os.PathLike[str]) -> Checked:
    """Prove the claims of a saved certificate again. An `AccuracyError` says if that fails."""
    try:
        data = read_path(path).read_bytes()
    except OSError as error:
        raise ModelError(f'cannot read "{path}": {error.strerror}.') from None
    with within_memory():
        text, subject, claims = certificate.check(data)
    return Checked(loads(text), subject, {name: Interval(*ends) for name, ends in claims.items()})
