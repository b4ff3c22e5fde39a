"""What `certify` returns: objects that prove an interval for each result that is asked of them.

The prover gives an interval of a wanted absolute width, while the user asks for significant digits.
So the size of a result is first guessed, and the width is tightened until the interval is narrow
relative to its own ends. A result that may be 0 has no relative accuracy. Its interval is accepted
once it is negligible against the terms that cancel in it.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from markovspec._pickling import Result
from markovspec.analyses.results.interval import Interval
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real
from markovspec.proof import certificate
from markovspec.proof.binding import BoundModel
from markovspec.proof.bounds import Ends
from markovspec.proof.questions import answer, reward_of
from markovspec.proof.rules import Rules
from markovspec.proof.values import NotProved
from markovspec.support.display import Rows, Tabular, paragraphs_of, text_table
from markovspec.support.files import write_text
from markovspec.support.guards import within_memory
from markovspec.support.precision import real_number
from markovspec.support.printed import length, read_printed
from markovspec.support.progress import solving

from .argument import argument
from .prover import Prover

# The ends of an interval are rounded outward to this many more digits than were asked for.
SPARE_DIGITS = 4
# While an interval holds 0, each attempt doubles the digits. So the last reaches 256 times as many.
MOST_ATTEMPTS = 9
UNKNOWN_SIZE = Fraction(1, 100)  # the first guess of a result of which nothing is known


class Scale(NamedTuple):
    """What is known of a result before it is proved."""

    size: Fraction  # a guess of its absolute value
    cancelling: Fraction  # the size of the terms that may cancel in it; 0 if it cannot be 0


class Claim(NamedTuple):
    """An interval that has been given, and the digits that it was proved to."""

    interval: Interval
    digits: int


class ProvedResults(Result, Tabular):
    """What the three kinds of result of `certify` share."""

    def __init__(self, model: BoundModel, subject: dict[str, str], digits: int) -> None:
        Rules(model, None)  # a clock that is out of scope is refused before any work
        self._model = model
        self._subject = subject
        self._digits = digits
        self._prover = Prover(model)
        self._claims: dict[str, Claim] = {}

    def interval(self, result: str) -> Interval:
        """The proved interval of a result that is given by its name.

        Parameters
        ----------
        result : str
            A measure, an expression or "throughput(serve)"; for a maximum, "cdf(10)", "sf(10)" or
            "pmf(10)"; for a passage, "probability" or "mean".

        Returns
        -------
        Interval
            Its ends `low` and `high` are fractions.

        Raises
        ------
        AccuracyError
            If there is no proof.
        """
        return self._interval(result.strip())

    def judge(self, result: str, printed: str | float | Decimal) -> bool | None:
        """Prove that a printed number is, or is not, the true value rounded or cut off.

        Parameters
        ----------
        result : str
            The name of a result, as for `interval`.
        printed : str or number
            The number as it was printed. Only a string keeps zeros at its end.

        Returns
        -------
        bool or None
            True and False are proved. None is left for a true value on the very edge of rounding.
        """
        digits = length(read_printed(printed, result))
        verdict = self._interval(result, digits + 2).judge(printed)
        if verdict is None:
            verdict = self._interval(result, 2 * digits + 20).judge(printed)
        return verdict

    def explain(self) -> str:
        """The intervals that have been given so far, and their proof in words.

        Returns
        -------
        str
        """
        table = text_table((), self._table()[1])
        # A final line break keeps a table of one row from being wrapped as a paragraph.
        parts = [table and table + "\n", *argument(self._prover, self._subject)]
        return paragraphs_of(parts).replace("\n\n\n", "\n\n")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a certificate: the model, the intervals given so far, and their proofs.

        Parameters
        ----------
        path : str or path
            The JSON file to write. `markovspec.check_certificate` reads it.

        Raises
        ------
        ModelError
            If no interval has been asked for yet, or the file cannot be written.
        """
        if not self._claims:
            raise ModelError("there is nothing to save yet.\nAsk for an interval first.")
        claims = {
            question: Ends(claim.interval.low, claim.interval.high)
            for question, claim in self._claims.items()
        }
        text = certificate.write(self._model, self._subject, claims, self._prover.proposals)
        write_text(path, text)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [(question, repr(claim.interval)) for question, claim in self._claims.items()]
        return (), rows, "Each interval is proved to hold the true value."

    def _scale(self, question: str) -> Scale:
        return Scale(UNKNOWN_SIZE, Fraction(0))

    def _interval(self, question: str, digits: int = 0) -> Interval:
        """The interval to at least these digits. It is proved once, and then kept."""
        digits = max(digits, self._digits)
        if question not in self._claims or self._claims[question].digits < digits:
            with solving(), within_memory():
                low, high = self._narrow_ends(question, digits)
            self._claims[question] = Claim(
                Interval.around(low, high, digits + SPARE_DIGITS), digits
            )
        return self._claims[question].interval

    def _ends(self, question: str, width: Fraction) -> Ends:
        """A proved interval, from bounds on its rewards that are each at most `width` wide."""
        bound = functools.partial(self._prover.bound, width=width)
        return answer(self._model, self._subject, question, bound)

    def _narrow_ends(self, question: str, digits: int) -> Ends:
        """A proved interval whose relative width is half of 10^-(digits + 1) at most."""
        tolerance = Fraction(1, 2 * 10 ** (digits + 1))
        wanted_width = tolerance * self._scale(question).size / 2
        for attempt in range(MOST_ATTEMPTS):
            ends = self._ends(question, wanted_width)
            width = ends.high - ends.low
            least_size = max(ends.low, -ends.high, Fraction(0))
            if width <= tolerance * least_size:
                return ends
            if least_size:
                wanted_width *= tolerance * least_size / width / 4
            elif width <= tolerance**2 * self._scale(question).cancelling:
                return ends
            else:
                wanted_width *= tolerance ** (2**attempt)
            wanted_width = min(wanted_width, width / 4)
        raise NotProved(f'"{question}" may be zero, or is too small')


class Certificate(ProvedResults):
    """Proved intervals for the stationary law. Each has the fractions `low` and `high` as ends."""

    def __init__(self, model: BoundModel, subject: dict[str, str], digits: int) -> None:
        super().__init__(model, subject, digits)
        # Without measures the mean of 1 is proved, so that a model out of scope is refused now.
        for name in model.declared.measures or ["1"]:
            self._interval(name)

    @property
    def measures(self) -> dict[str, Interval]:
        """The interval of each of the model's measures, by name."""
        return {name: self._interval(name) for name in self._model.declared.measures}

    def mean(self, x: Formula) -> Interval:
        """The stationary mean of an expression.

        Parameters
        ----------
        x : expression
            An expression in the state, or the name of a measure.

        Returns
        -------
        Interval

        Raises
        ------
        AccuracyError
            If there is no proof, as for an expression that grows faster than any power of the
            level.
        """
        return self._interval(self._question(x, "mean", condition=False))

    def probability(self, condition: Formula) -> Interval:
        """The stationary probability of a condition.

        Parameters
        ----------
        condition : condition
            A condition on the state, such as "n > 10".

        Returns
        -------
        Interval
        """
        return self._interval(self._question(condition, "probability", condition=True))

    def throughput(self, rule: str) -> Interval:
        """How often a rule fires in a unit of time, in the long run.

        Parameters
        ----------
        rule : str
            The name of the rule.

        Returns
        -------
        Interval
        """
        self._model.rule_number(rule)
        question = f"throughput({rule})"
        while question in self._model.declared.measures:  # a measure of that name would win
            question = question[:-1] + " )"
        return self._interval(question)

    def _question(self, x: Formula, what: str, condition: bool) -> str:
        """The name under which the mean of `x` is claimed: that of a measure, or else its text."""
        declared = self._model.declared
        with declared.at(what):
            expr = declared.question(x, condition=condition)
        if isinstance(x, str) and declared.measures.get(x) == expr:
            return x
        question = str(expr)
        while question in declared.measures:  # a measure of that name would win
            question = f"({question})"
        return question

    def _scale(self, question: str) -> Scale:
        """From a solve in floats."""
        floats = self._prover.hints.floats
        reward = reward_of(self._model, question)
        if reward.rules:
            size = of_terms = floats.throughput(self._model.rules[reward.rules[0]].name)
        else:
            size = abs(floats.mean(reward.expr))
            of_terms = floats.mean(Expr("abs", reward.expr))
        if size < 1e-3 * of_terms:  # its terms cancel, so the rough floats do not tell its size
            return Scale(Fraction(of_terms) / 10**6, Fraction(of_terms))
        if not of_terms:  # it is 0, or too small for floats
            return Scale(Fraction(1), Fraction(self._prover.is_zero_in_the_long_run(reward)))
        # In discrete time it is divided by the share of the slots' ends among the turns of the
        # rules.
        margin = 21 if self._model.declared.slotted else 1
        return Scale(Fraction(size) / margin, Fraction(0))


class MaximumCertificate(ProvedResults):
    """Proved intervals for the law of the maximum M of an expression in a busy period."""

    def cdf(self, k: Real) -> Interval:
        """P(M <= k).

        Parameters
        ----------
        k : number

        Returns
        -------
        Interval
        """
        return self._interval(f"cdf({real_number(k, 'k')})")

    def sf(self, k: Real) -> Interval:
        """P(M > k), to the same relative accuracy however small it is.

        Parameters
        ----------
        k : number

        Returns
        -------
        Interval
        """
        return self._interval(f"sf({real_number(k, 'k')})")

    def pmf(self, k: Real) -> Interval:
        """P(M = k).

        Parameters
        ----------
        k : number

        Returns
        -------
        Interval
        """
        return self._interval(f"pmf({real_number(k, 'k')})")

    def _scale(self, question: str) -> Scale:
        """A mass is the difference of two tails, which cancel if M cannot have that value."""
        if not question.lstrip().startswith("pmf"):
            return super()._scale(question)
        tail = self._ends(question.replace("pmf", "sf", 1), Fraction(1, 10**6))
        return Scale(UNKNOWN_SIZE, tail.low)


class PassageCertificate(ProvedResults):
    """Proved intervals for a first passage."""

    def __init__(self, model: BoundModel, subject: dict[str, str], digits: int) -> None:
        super().__init__(model, subject, digits)
        self._interval("probability")

    @property
    def probability(self) -> Interval:
        """The probability that the target is ever reached, and before the states to avoid."""
        return self._interval("probability")

    def mean(self) -> Interval:
        """The mean time until the target is reached.

        Returns
        -------
        Interval

        Raises
        ------
        AccuracyError
            If the target may never be reached, so that the mean is infinite.
        """
        return self._interval("mean")
