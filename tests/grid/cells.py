"""A cell of the grid is one check, on the model that some features and a seed give."""

import contextlib
import tempfile
from typing import NamedTuple

import markovspec as ms

from .case import DrawnCase
from .checks import CHECKS
from .features import FEATURES, tags_of
from .known_faults import KNOWN_FAULTS
from .refusals import REFUSALS, Refusal


class Outcome(NamedTuple):
    agreements: int
    refusal: Refusal | None = None


class Cell(NamedTuple):
    check: str
    features: tuple
    seed: int = 0

    @classmethod
    def named(cls, name):
        """From "CHECK:FEATURE+FEATURE:SEED". The seed, or all but the check, may be left out."""
        check, features, seed = (*name.split(":"), "", "")[:3]
        return cls.of(check, filter(None, features.split("+")), int(seed or 0))

    @classmethod
    def of(cls, check, features, seed=0):
        return cls(check, tuple(sorted(features, key=list(FEATURES).index)), seed)

    def __str__(self):
        return f"{self.check}:{'+'.join(self.features)}:{self.seed}"

    def case(self):
        return DrawnCase(self.features, self.seed, CHECKS[self.check].light)

    def possible_refusals(self):
        tags = tags_of(self.features)
        return [x for x in REFUSALS if x.covers(self.check, CHECKS[self.check].call, tags)]

    def known_faults(self):
        tags = tags_of(self.features)
        return [x for x in KNOWN_FAULTS if x.covers(self.check, CHECKS[self.check].call, tags)]

    def run(self):
        """The outcome, if the cell ends in agreement or in a listed refusal. Else it raises."""
        case = self.case()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                CHECKS[self.check].run(case)
            except ms.MarkovSpecError as error:
                for refusal in self.possible_refusals():
                    if refusal.matches(error):
                        return Outcome(len(case.agreements), refusal)
                raise
        assert case.agreements, "the check has compared nothing"
        return Outcome(len(case.agreements))
