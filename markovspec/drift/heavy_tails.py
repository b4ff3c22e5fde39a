"""Means that are infinite because of a heavy tail, however little weight that tail has."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.batches.families import LOSSY
from markovspec.compiler.batches.series import Series
from markovspec.compiler.clocks.expansion import keeps_clock, running
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import AccuracyError, LimitError


def _has_moment(law: Any, order: int) -> bool:
    if law.kind == "scipy":
        with np.errstate(all="ignore"):
            near, far = law.arguments[0].isf([1e-10, 1e-14])
        return not order * math.log10(far / near) >= 3.999
    return law.kind != "pareto" or law.numbers()[0] > order


def _sums_moment(masses: Series, order: int) -> bool:
    try:
        near, far = masses.term(2**40), masses.term(2**41)
    except LimitError:  # a factorial: the masses fall faster than any power
        return True
    return not (near > 1e-300 and far * 2 ** (order + 1) >= 0.9999 * near)


def _heavy_clock(pattern: RepeatingBlocks, degree: int) -> str:
    """A level that drifts upward while a clock runs has one finite moment fewer than its time."""
    chain, instance, level = pattern.chain, pattern.tail.instance, pattern.tail.reference
    for number in instance.clocks:
        if _has_moment(instance.rules[number].after, degree + 1):
            continue
        clock = running(chain)
        edges = (clock[chain.graph.source] == number) & (chain.rule != number)
        near, far = (pattern.rates(times * level)[edges] for times in (1, 64))
        steady = (keeps_clock(chain, clock) & (pattern.slope == 0))[edges].all()
        sources, drift = chain.graph.source[edges], far * pattern.mean_jumps()[edges]
        drifts = np.bincount(sources, drift)[sources]
        if steady and np.allclose(near, far, 0.01, 0) and drifts.min(initial=0) >= 0 < drifts.sum():
            name = instance.rules[number].name
            return f'the time of rule "{name}" has no finite moment of order {degree + 1}'
    return ""


def _heavy_family(pattern: RepeatingBlocks, degree: int) -> str:
    """If the level only comes down at a bounded speed, it has one moment fewer than its jumps."""
    jumps, begin = pattern.mean_jumps(), 0
    far, near = (pattern.rates(times * pattern.tail.reference) for times in (64, 1))
    lumped = pattern.chain.lossy & (jumps != pattern.jump)
    slow = (far <= 1.01 * near).all() and not pattern.slope.any() and np.isfinite(jumps).all()
    for rule, firing in zip(pattern.tail.instance.rules, pattern.firings, strict=True):
        own = slice(begin, begin := begin + len(firing.rate))
        rising = (firing.kind == LOSSY) & (lumped & (jumps > 0) & (far >= 0.99 * near))[own]
        for masses in set(firing.rows.extra["series"][rising]) if rising.any() else ():
            if not _sums_moment(masses, order := degree + bool(slow)):
                return f'the jumps of rule "{rule.name}" have no finite moment of order {order}'
    return ""


def refuse_infinite(tail: Tail, quantity: Quantity) -> None:
    instance = tail.instance
    rough = any(rule.endless or rule.after is not None for rule in instance.rules)
    if not rough or tail.name not in quantity.expr.names:
        return
    with FLOATS.context():
        far = tail.states([tail.reference * 64])
        degree = quantity.degree(instance, tail.position, far, tail.period)
        reason = degree and (
            _heavy_clock(tail.sketch, degree) or _heavy_family(tail.sketch, degree)
        )
    if reason:
        raise AccuracyError(f"{quantity.label} is infinite: {reason}.")
