"""One drawn model, as the package sees it and as the oracle does, and the ways to compare them."""

import copy
import functools
import math
import pickle
import random
import re

import numpy as np

import markovspec as ms

from . import oracle
from .features import drafted, tags_of

DIGITS = 1e-9  # the relative error that is allowed; the package promises 1e-10
INVERSION = 2e-9  # the absolute error of the oracle at a fixed time, with a general clock
TAIL = 1e-11  # tail probabilities of about this size are asked for
SHORT_TAIL = 1e-14  # the mass that the oracle leaves out of a light queue, whose tail is not asked
MOST_LEVELS = 1500  # a queue that needs more is taken to be unstable


class Disagreement(AssertionError):
    """The package and the oracle differ."""


class Case:
    """`declared` holds the keys of the model, and `values` go with it into every call.

    The oracle lists an infinite model up to levels whose probability is below `beyond`.
    """

    def __init__(self, declared, values=None, tags=frozenset(), beyond=TAIL**2, least_top=0):
        self.declared = declared
        self.values = values or {}
        self.tags = tags
        self.beyond = beyond
        self.least_top = least_top
        self.slotted = declared.get("time") == "discrete"
        ranges = declared["variables"].items()
        self.unbounded = [name for name, ends in ranges if str(ends).endswith("..")]
        self.agreements = []  # the label of each comparison that has held

    def at(self, values):
        """The same model with other values. Its comparisons count as this one's."""
        other = copy.copy(self)
        other.values = self.values | values
        for solved in ("_deep_enough", "chain"):
            vars(other).pop(solved, None)
        return other

    def has(self, *tags):
        """Does a feature of the model have one of these tags?"""
        return not self.tags.isdisjoint(tags)

    # The package

    @functools.cached_property
    def model(self):
        return ms.Model(**self.declared)

    def call(self, function, **keywords):
        return function(self.model, values=self.values, **keywords)

    # The oracle

    def process(self, tops=None, **options):
        negligible = 1e-50 if self.least_top else self.beyond / 100
        return oracle.Process(self.declared, self.values, tops, negligible, **options)

    def listed(self, tops, start=None, **options):
        process = self.process(tops, **options)
        return oracle.Chain(process, process.starts(start))

    @functools.cached_property
    def _deep_enough(self):
        """The last value of each unbounded variable, and the stationary law up to there."""
        tops = dict.fromkeys(self.unbounded, 14)
        if self.least_top:
            tops["n"] = self.least_top
        while True:
            if self.has("overload"):
                return tops, None
            long_run = oracle.LongRun(self.listed(tops))
            needed = {name: self._needed(long_run, name, top) for name, top in tops.items()}
            if needed == tops:
                return tops, long_run
            if max(needed.values()) > MOST_LEVELS:
                raise Disagreement("the oracle finds no stationary law")
            tops = needed

    def _needed(self, long_run, name, top):
        """The last value that `name` needs, if its probabilities go on falling as they do."""
        at_top = long_run.sf(name, top - 2)
        if at_top <= self.beyond:
            return top
        decay = math.log(at_top / long_run.sf(name, top // 2 - 2)) / (top - top // 2)
        further = math.log(self.beyond / at_top) / min(decay, -1e-3)
        return top + int(min(1.05 * further, 4 * top)) + 3

    @property
    def tops(self):
        return self._deep_enough[0]

    @property
    def long_run(self):
        return self._deep_enough[1]

    @functools.cached_property
    def chain(self):
        return self.long_run.chain if self.long_run else self.listed(self.tops)

    def chain_from(self, start):
        return self.listed(self.tops, start)

    def number(self, text):
        """The value of an expression in the parameters."""
        return self.process().text.constant(text)

    def at_home(self):
        """The condition that the variables have their first values."""
        first = zip(self.declared["variables"], self.chain.statuses[0].values, strict=True)
        return " and ".join(f"{name} == {value}" for name, value in first)

    def tails(self, size=TAIL):
        """For each unbounded variable, a condition whose probability is about `size`, if the
        oracle goes deep enough for that."""
        conditions = []
        if self.beyond > TAIL**2:
            return conditions
        for name, top in self.tops.items():
            levels = np.arange(top + 1)
            masses = np.bincount(self.chain.values(name).astype(int), self.long_run.weights)
            above = np.cumsum(masses[::-1])[::-1]
            conditions.append(f"{name} >= {levels[: len(above)][above > size][-1]}")
        return conditions

    # Comparisons

    def agree(self, label, found, expected, relative=DIGITS, absolute=0.0):
        if self.unbounded and not self.least_top:
            absolute += 10 * self.beyond  # what the oracle's own truncation may cost
        found = float(found)
        expected = float(expected)
        close = found == expected or abs(found - expected) <= relative * abs(expected) + absolute
        self.confirm(label, close, f"{found!r}, but the oracle has {expected!r}")

    def agree_in_time(self, label, found, expected, relative=DIGITS):
        """For a value at a fixed time, which the oracle may have from a Laplace transform."""
        self.agree(label, found, expected, relative, INVERSION * self.has("general"))

    def confirm(self, label, holds, otherwise="it does not hold"):
        if not holds:
            raise Disagreement(f"{label}: {otherwise}")
        self.agreements.append(label)

    def survives(self, result, answer):
        """A result prints, and after pickling it prints and answers as before."""
        first_answer = answer(result)
        printed = str(result)
        getattr(result, "_repr_html_", str)()
        getattr(result, "_repr_latex_", str)()
        restored = pickle.loads(pickle.dumps(result))
        self.agree("pickling", answer(restored), first_answer)
        words = [re.findall(r"[A-Za-z]{4,}", text) for text in (str(restored), printed)]
        self.confirm("printing", words[0][-1] == words[1][-1], f"{restored}\nwas\n{printed}")


class DrawnCase(Case):
    """The queue that some features and a seed give. `random` is for a check's own draws."""

    def __init__(self, features, seed, light=False):
        self.random = random.Random(f"{sorted(features)} {seed}")
        self.draft = drafted(features, self.random, light)
        self._features = features
        self._seed = seed
        beyond = SHORT_TAIL if light else TAIL**2
        declared = self.draft.model()
        super().__init__(
            declared, self.draft.values, tags_of(features), beyond, self.draft.least_top
        )

    def redrawn(self):
        """The same features with other numbers."""
        return DrawnCase(self._features, self._seed + 1, self.draft.light)
