"""A stable point with concrete laws, at which formulas have values and can be checked."""

from __future__ import annotations

import functools
import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import sympy
from gmpy2 import mpq

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_declared
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import MarkovSpecError, ModelError
from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, parse
from markovspec.language.instance import bind_law, with_values
from markovspec.language.laws import LAWS

from .numeric import Numbers, value_at
from .open_laws import moment_symbol, transform_function
from .setting import Setting
from .translate import rational, to_sympy

MOST_MOMENTS = 12
HEAVIEST = 0.85  # of the loads at a witness, unless none is lower
_S = sympy.Dummy("s")


@dataclass(frozen=True)
class Witness:
    """`declared` is the model at this point, with a concrete law for each open one."""

    declared: Declaration
    generator: BlockGenerator
    values: dict[sympy.Symbol, sympy.Expr]  # of the symbols
    laws: dict[str, Expr]  # of the open rules that have clocks
    batches: frozenset[str]  # the other open rules, whose batches are geometric here

    @functools.cached_property
    def _transforms(self) -> dict[Rule, sympy.Expr]:
        found = {}
        for rule in self.declared.rules:
            if rule.name in self.laws:
                found[rule] = bind_law(rule.after, {}).transform(_S, to_sympy)
            elif rule.name in self.batches:
                low, mean = int(rule.each[-1].low.value), self.values[moment_symbol(rule.name, 1)]
                found[rule] = _S**low / (1 + (mean - low) * (1 - _S))
        return found

    def _moment(self, rule: Rule, order: int) -> sympy.Expr:
        transform = self._transforms[rule]
        transform = transform.subs(_S, sympy.exp(-_S)) if rule.after is None else transform
        return (-1) ** order * transform.diff(_S, order).subs(_S, 0)

    def concrete(self, expr: sympy.Basic) -> sympy.Basic:
        """`expr` with the transforms and the higher moments of the concrete laws."""
        for rule, transform in self._transforms.items():
            expr = expr.replace(transform_function(rule), sympy.Lambda(_S, transform))
            orders = (k for k in range(2, MOST_MOMENTS) if expr.has(moment_symbol(rule.name, k)))
            expr = expr.xreplace(
                {moment_symbol(rule.name, k): self._moment(rule, k) for k in orders}
            )
        return expr.replace(
            lambda x: isinstance(x, sympy.Subs | sympy.Derivative), lambda x: x.doit()
        )

    def value(self, expr: sympy.Basic, more: Numbers | None = None) -> Any:
        return value_at(self.concrete(expr), {**self.values, **(more or {})})


def witnesses(setting: Setting, condition: sympy.Basic | None) -> Iterator[Witness]:
    """Stable points near the defaults, at which no two symbols are equal by chance.

    `condition` is the stability condition, if it is known.
    """
    draw, found = random.Random(0), 0
    for attempt in range(60):
        spread = 0.2 * (1 + found) / (1 + attempt // 5)
        values = {
            s: x * rational(mpq(1000 - draw.randint(1, int(1000 * min(spread, 0.7))), 1000))
            for s, x in setting.point.items()
        }
        try:
            witness = _lightened(setting, condition, values, found)
        except MarkovSpecError:
            continue
        if witness is not None:
            found += 1
            yield witness
    if not found:
        raise ModelError(
            "no closed form: no stable values were found near the defaults, at which to check it.\n"
            "Choose defaults for which the model is stable."
        )


def _at(setting: Setting, values: dict[sympy.Symbol, sympy.Expr], kind: int) -> Witness:
    """Open laws are gamma laws or have two values, by turns."""
    declared, laws = with_values(setting.defaults, values), {}
    for rule in (r for r in declared.rules if r.name in declared.arbitrary and r.after is not None):
        mean, shape = (
            values[moment_symbol(rule.name, 1)],
            sympy.Rational(5 + 8 * kind, 2 + 3 * kind**2),
        )
        low, high = (1, int(mean) + 2 + kind) if rule.slotted else (mean / 4, 2 * mean)
        share = (mean - low) / (high - low)
        text = f"discrete([{low}, {high}], [{1 - share}, {share}])"
        laws[rule.name] = parse(
            text if rule.slotted or kind % 2 else f"gamma({shape}, {shape / mean})", calls=LAWS
        )
    rules = (replace(rule, after=laws.get(rule.name, rule.after)) for rule in declared.rules)
    declared = replace(declared, rules=tuple(rules), whole=frozenset(), arbitrary=frozenset())
    return Witness(
        declared, compile_declared(declared), values, laws, setting.defaults.arbitrary - laws.keys()
    )


def _load(witness: Witness, condition: sympy.Basic | None) -> float:
    """Below 1 just where the model is stable."""
    verdict = check_ergodicity(witness.generator)
    if verdict.rates is not None and verdict.rates[1]:
        return verdict.rates[0] / verdict.rates[1]
    if verdict.stable or condition is None or not condition.is_Relational:
        return 0 if verdict.stable else 1e9
    return max(float(witness.value(condition.lts / condition.gts)), 1)


def _lightened(
    setting: Setting,
    condition: sympy.Basic | None,
    values: dict[sympy.Symbol, sympy.Expr],
    kind: int,
) -> Witness | None:
    """Change one symbol after another by a factor, as long as that lowers a heavy load."""
    best = _at(setting, values, kind)
    load, symbols = (
        _load(best, condition),
        sorted(condition.free_symbols if condition is not None else values, key=str),
    )
    for _ in range(12):
        before = load
        for symbol, factor in itertools.product(
            symbols, (sympy.Rational(2, 3), sympy.Rational(3, 2))
        ):
            if load > HEAVIEST and symbol in values:
                try:
                    other = _at(setting, best.values | {symbol: best.values[symbol] * factor}, kind)
                    best, load = min(
                        (best, load), (other, _load(other, condition)), key=lambda pair: pair[1]
                    )
                except MarkovSpecError:
                    continue
        if load == before:
            break
    return best if load < 1 else None
