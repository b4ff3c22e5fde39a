"""The value of one parameter at the boundary of stability."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import sympy

from markovspec.compiler.driver import compile_declared
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.declaration import Declaration
from markovspec.language.instance import with_values
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.setting import free_names, generic_setting
from markovspec.symbolic.algebra.sums import written_out

from .assumptions import assumptions
from .derivation import Derivation, derive
from .inequalities import truth

Side = Callable[[sympy.Rational], bool | None]  # is it stable there? None if that is not known
STEPS = 60  # the search goes out to 2**(STEPS / 2) times the parameter's value, and as far in


@exclusive()
def boundary(declared: Declaration, name: str, digits: int | None) -> sympy.Rational:
    """From the formula if there is one, and otherwise by bisection on the numeric verdict."""
    if name not in free_names(declared, None):
        own = compile_declared(declared).instance.constants[name]
        declared = with_values(declared, {name: own})
    others = {key: declared.parameters[key] for key in free_names(declared, None) - {name}}
    if missing := sorted(key for key, value in others.items() if value is None):
        raise ModelError(f'parameter "{missing[0]}" has no value.\nPass one.')
    setting, symbol = generic_setting(declared, others), sympy.Symbol(name)
    if name not in setting.free:
        raise ModelError(f'"{name}" must be a positive number to have a critical value.')
    found, start = derive(setting), sympy.Rational(setting.point[symbol].evalf(8))
    is_solvable = found.condition is not None and not any(
        limit.has(symbol)
        for x in found.condition.atoms(sympy.Sum, sympy.Product)
        for limit in x.limits
    )
    if is_solvable and found.facts is not None and symbol in found.facts.setting.point:
        task = functools.partial(_from_formula, found, symbol, start, (digits or 15) + 7)
        roots = bounded(task, 10)
        if roots:
            return min(roots, key=lambda root: abs(root - start))
        if not found.facts.assumed:
            verdict = "stable" if truth(found.condition, found.facts.setting.point) else "unstable"
            raise ModelError(f'"{name}" has no critical value: the model is always {verdict}.')
    if symbol in setting.integers:
        raise ModelError(
            f'"{name}" counts states, and the condition cannot be solved for it.\n'
            "Try its values with holds()."
        )
    return _from_verdicts(declared, name, start, digits)


def _from_verdicts(
    declared: Declaration, name: str, start: sympy.Rational, digits: int | None
) -> sympy.Rational:
    doubts = []

    def side(value: sympy.Rational) -> bool | None:
        try:
            verdict = check_ergodicity(compile_declared(declared, {name: value}))
        except ModelError:  # not a value that the parameter can have
            return None
        if verdict.stable is None:
            doubts.append(
                f"Stability is undecided at {name} = {float(value):.10g}: {verdict.reason}."
            )
        return verdict.stable

    for near, far in _brackets(side, start) if side(start) is not None else ():
        if (digits or 0) > 15:
            raise AccuracyError("Without a formula, a critical value has at most 15 digits.")
        return _bisect(side, near, far, 16)
    if doubts:
        raise AccuracyError(doubts[0])
    raise ModelError(f'"{name}" has no critical value: all that were tried give the same verdict.')


def _from_formula(
    found: Derivation, symbol: sympy.Symbol, start: sympy.Rational, digits: int
) -> list[sympy.Rational]:
    """Positive values, within the assumptions, at which the condition changes."""
    given = [c for c in assumptions(found, recheck=False) if c.free_symbols == {symbol}]

    def side(value: sympy.Rational) -> bool | None:
        if not all(truth(assumption, {symbol: value}) for assumption in given):
            return None
        return truth(found.condition, {symbol: value}, digits)

    if not found.condition.free_symbols:
        return []
    parts = sorted(found.condition.atoms(sympy.Rel), key=sympy.default_sort_key)
    gaps = [sympy.together(written_out(part.lhs - part.rhs, {})) for part in parts]
    tops = [sympy.numer(gap).as_poly(symbol) for gap in gaps]
    if not all(top is not None and (top.domain.is_ZZ or top.domain.is_QQ) for top in tops):
        for near, far in _brackets(side, start):
            root = _secant(gaps[0], symbol, near, far, digits)
            sides = {
                side(root * (1 + sympy.Rational(sign, 10 ** (digits - 4)))) for sign in (1, -1)
            }
            return [root if sides == {True, False} else _bisect(side, near, far, digits)]
        return []
    roots = [root for top in tops for root in top.real_roots() if root > 0]
    roots = [root if root.is_Rational else sympy.Rational(root.evalf(digits)) for root in roots]
    step = sympy.Rational(1, 10**12)
    return [r for r in roots if {side(r * (1 - step)), side(r * (1 + step))} == {True, False}]


def _brackets(side: Side, start: sympy.Rational) -> Iterator[tuple[Any, Any]]:
    """Pairs of values with different verdicts, the nearest first."""
    first = side(start)
    last = dict.fromkeys((sympy.Rational(7, 5), sympy.Rational(5, 7)), start)
    for _ in range(STEPS):
        for factor, near in list(last.items()):
            last[factor] = far = sympy.Rational((near * factor).evalf(8))
            if (verdict := side(far)) is None:
                # The values that are allowed end in between: look just inside their end.
                del last[factor]
                inner = near
                for _ in range(30):
                    middle = (inner + far) / 2
                    inner, far = (inner, middle) if side(middle) is None else (middle, far)
                far, verdict = inner, side(inner)
            if verdict != first:
                yield near, far


def _secant(
    gap: sympy.Expr, x: sympy.Symbol, near: sympy.Expr, far: sympy.Expr, digits: int
) -> sympy.Rational:
    """A guess at a root, in few steps: the formula may hold an integral."""
    low, high = sorted((near, far))
    before, now = (gap.xreplace({x: end}).evalf(digits) for end in (near, far))
    for _ in range(20):
        if not (now - before).is_nonzero or abs(far - near) * 10 ** (digits - 3) < far:
            break
        guess = (far - now * (far - near) / (now - before)).evalf(digits)
        near, far = far, min(max(sympy.Rational(guess), low), high)
        before, now = now, gap.xreplace({x: sympy.Float(far, digits)}).evalf(digits, maxn=digits)
    return far


def _bisect(side: Side, near: sympy.Expr, far: sympy.Expr, digits: int) -> sympy.Rational:
    first = side(near)
    while abs(far - near) * 10**digits > near:
        middle = (near + far) / 2
        if (verdict := side(middle)) is None:
            sides = {side(middle * (1 + sympy.Rational(sign, 10**11))) for sign in (1, -1)}
            if abs(far - near) * 10**11 > near and sides != {True, False}:
                raise AccuracyError("Stability is undecided close to the boundary.")
            break
        near, far = (middle, far) if verdict == first else (near, middle)
    return (near + far) / 2
