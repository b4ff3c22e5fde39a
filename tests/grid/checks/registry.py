"""The list of checks. A check is a function of a `Case` that makes one public call, asks the result
some questions, and compares the answers with the oracle's."""

from collections.abc import Callable
from typing import NamedTuple


class Check(NamedTuple):
    run: Callable
    call: str  # the public name
    needs: tuple  # tags that the model must have
    without: tuple  # sets of tags that it must not have all of; the check's docstring says why
    light: bool  # should the queue be short, since the oracle's chain for this question is large?
    cost: float  # about the time it takes, as a multiple of a stationary solve

    def applies_to(self, tags):
        return not any(unwanted <= tags for unwanted in self.without)


CHECKS = {}


def check(call, needs="", without="", light=False, cost=1):
    """In `without`, "a b+c" leaves out the models with a, and those with both b and c."""

    def register(run):
        unwanted = tuple(frozenset(word.split("+")) for word in without.split())
        CHECKS[run.__name__] = Check(run, call, tuple(needs.split()), unwanted, light, cost)
        return run

    return register
