"""The value of one parameter at which a model changes between stable and unstable.

All other parameters keep their values, so the stability condition is an inequality in one symbol.

- If it is rational in that symbol, its real roots are isolated exactly.
- If it is another formula, the root is bracketed, by stepping outward from the parameter's present
  value, and then found by the secant method or by bisection.
- Without a formula, the same search runs on the numeric verdict.

Of several critical values the nearest to the present one is returned.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import sympy

from markovspec.compiler.driver import compile_rules
from markovspec.core.source import Source
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.lyapunov.inequalities import holds_at
from markovspec.errors import AccuracyError, ModelError
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.setting import free_names, generic_setting
from markovspec.symbolic.algebra.sums import written_out

from .assumptions import assumptions
from .derivation import derive
from .record import Derivation

# Is the model stable at this value? None if the value is not allowed, or the answer not known.
Verdicts = Callable[[sympy.Rational], bool | None]

FLOAT_DIGITS = 15
GUARD_DIGITS = 7  # beyond those that are asked for
SHORT_DIGITS = 8  # trial values are rounded to these, so that exact arithmetic on them stays fast
SOLVING_EFFORT = 10  # many digits take many evaluations
# The search steps outward by this factor so many times, which reaches 6e8 times the present value.
STEP_FACTOR = sympy.Rational(7, 5)
MOST_STEPS = 60
HALVINGS_TO_AN_END = 30  # of the last step, to get close to the end of the allowed values
MOST_SECANT_STEPS = 20  # the method converges superlinearly or not at all
# The numeric verdict may be undecided this close to the boundary, relatively.
UNDECIDED_WIDTH = sympy.Rational(1, 10**11)
ROOT_WIDTH = sympy.Rational(1, 10**12)  # the two sides of an exact root are looked at this far off


class _Bracket(NamedTuple):
    """Two values with different verdicts. `near` is on the side of the present value."""

    near: sympy.Rational
    far: sympy.Rational


@budget.exclusive()
def critical_value(source: Source, name: str, digits: int | None) -> sympy.Rational:
    """The critical value of the parameter `name`, to so many digits, or to those of a float."""
    if name not in free_names(source, None):  # it is defined by others: cut it loose
        source = source.with_values({name: compile_rules(source).instance.constants[name]})
    others = {key: source.parameters[key] for key in free_names(source, None) - {name}}
    missing = sorted(key for key, value in others.items() if value is None)
    if missing:
        raise ModelError(f'parameter "{missing[0]}" has no value.\nPass one.')
    setting = generic_setting(source, others)
    if name not in setting.free:
        raise ModelError(f'"{name}" must be a positive number to have a critical value.')
    symbol = sympy.Symbol(name)
    present = _short(setting.point[symbol])
    derivation = derive(setting)
    if _can_be_solved_for(derivation, symbol):
        working_digits = (digits or FLOAT_DIGITS) + GUARD_DIGITS
        solve = functools.partial(_from_formula, derivation, symbol, present, working_digits)
        root = budget.bounded(solve, SOLVING_EFFORT)
        if root is not None:
            return root
    if symbol in setting.integers:
        raise ModelError(
            f'"{name}" counts states, and the condition cannot be solved for it.\n'
            "Try its values with holds()."
        )
    return _from_verdicts(source, name, present, digits)


def _short(value: sympy.Expr) -> sympy.Rational:
    return sympy.Rational(value.evalf(SHORT_DIGITS))


def _can_be_solved_for(derivation: Derivation, symbol: sympy.Symbol) -> bool:
    """Is there a condition, in which `symbol` has stayed one and is not the end of a sum?"""
    if derivation.condition is None or derivation.premises is None:
        return False
    sums = derivation.condition.atoms(sympy.Sum, sympy.Product)
    ends_a_sum = any(limits.has(symbol) for total in sums for limits in total.limits)
    return symbol in derivation.premises.setting.point and not ends_a_sum


def _from_formula(
    derivation: Derivation, symbol: sympy.Symbol, present: sympy.Rational, digits: int
) -> sympy.Rational | None:
    """The nearest positive value, within the assumptions, at which the condition changes.

    None if none was found. It is a `ModelError` if it is certain that there is none.
    """
    condition = derivation.condition
    assert condition is not None
    bounds = [x for x in assumptions(derivation, recheck=False) if x.free_symbols == {symbol}]

    def verdicts(value: sympy.Rational) -> bool | None:
        if not all(holds_at(bound, {symbol: value}) for bound in bounds):
            return None
        return holds_at(condition, {symbol: value}, digits)

    relations = sorted(condition.atoms(sympy.Rel), key=sympy.default_sort_key)
    gaps = [sympy.together(written_out(part.lhs - part.rhs, {})) for part in relations]
    if not all(map(_is_rational_function, gaps)):
        bracket = _bracket(verdicts, present)
        if bracket is None:
            return None
        guess = _secant(gaps[0], symbol, bracket, digits)
        width = sympy.Rational(1, 10 ** (digits - 4))  # the secant's last digits are not sure
        return guess if _changes_at(verdicts, guess, width) else _bisect(verdicts, bracket, digits)
    # The sign of a fraction can also change where its denominator is zero.
    polynomials = [sympy.Poly(part, symbol) for gap in gaps for part in sympy.fraction(gap)]
    roots = [root for polynomial in polynomials for root in polynomial.real_roots() if root > 0]
    roots = [root if root.is_Rational else sympy.Rational(root.evalf(digits)) for root in roots]
    changes = [root for root in roots if _changes_at(verdicts, root, ROOT_WIDTH)]
    if not changes and not bounds:
        word = "stable" if verdicts(present) else "unstable"
        raise ModelError(f'"{symbol}" has no critical value: the model is always {word}.')
    return min(changes, key=lambda root: abs(root - present), default=None)


def _is_rational_function(gap: sympy.Expr) -> bool:
    """Is it a ratio of polynomials in its one symbol, with rational coefficients?"""
    polynomials = (part.as_poly(*gap.free_symbols) for part in sympy.fraction(gap))
    return all(x is not None and (x.domain.is_ZZ or x.domain.is_QQ) for x in polynomials)


def _from_verdicts(
    source: Source, name: str, present: sympy.Rational, digits: int | None
) -> sympy.Rational:
    """The critical value by bisection on the numeric verdict."""
    doubts = []

    def verdicts(value: sympy.Rational) -> bool | None:
        try:
            verdict = check_ergodicity(compile_rules(source, {name: value}))
        except ModelError:  # not a value that the parameter can have
            return None
        if verdict.stable is None:
            place = f"{name} = {float(value):.10g}"
            doubts.append(f"Stability is undecided at {place}: {verdict.reason}.")
        return verdict.stable

    bracket = _bracket(verdicts, present)
    if bracket is None and doubts:
        raise AccuracyError(doubts[0])
    if bracket is None:
        raise ModelError(
            f'"{name}" has no critical value: all that were tried give the same verdict.'
        )
    if (digits or 0) > FLOAT_DIGITS:
        raise AccuracyError(
            f"Without a formula, a critical value has at most {FLOAT_DIGITS} digits."
        )
    return _bisect(verdicts, bracket, FLOAT_DIGITS + 1)


def _changes_at(verdicts: Verdicts, value: sympy.Rational, width: sympy.Rational) -> bool:
    """Is the model stable on one side of `value`, at this relative distance, and not on the
    other?"""
    return {verdicts(value * (1 - width)), verdicts(value * (1 + width))} == {True, False}


def _bracket(verdicts: Verdicts, present: sympy.Rational) -> _Bracket | None:
    """The first bracket that is met by stepping up and down in turn; or None."""
    present_verdict = verdicts(present)
    if present_verdict is None:
        return None
    reached = {STEP_FACTOR: present, 1 / STEP_FACTOR: present}  # in each direction that is open
    for _ in range(MOST_STEPS):
        for factor, near in list(reached.items()):
            far = _short(near * factor)
            reached[factor] = far
            verdict = verdicts(far)
            if verdict is None:
                del reached[factor]
                far = _last_with_a_verdict(verdicts, near, far)
                verdict = verdicts(far)
            if verdict != present_verdict:
                return _Bracket(near, far)
    return None


def _last_with_a_verdict(
    verdicts: Verdicts, inside: sympy.Rational, outside: sympy.Rational
) -> sympy.Rational:
    """A value just inside the end of the allowed ones, which lies between these two."""
    for _ in range(HALVINGS_TO_AN_END):
        middle = (inside + outside) / 2
        if verdicts(middle) is None:
            outside = middle
        else:
            inside = middle
    return inside


def _secant(
    gap: sympy.Expr, symbol: sympy.Symbol, bracket: _Bracket, digits: int
) -> sympy.Rational:
    """A guess at a root of `gap`, in few evaluations, since the formula may hold an integral."""
    low, high = sorted(bracket)
    previous, latest = bracket
    previous_gap, latest_gap = (gap.xreplace({symbol: end}).evalf(digits) for end in bracket)
    for _ in range(MOST_SECANT_STEPS):
        has_converged = abs(latest - previous) * 10 ** (digits - 3) < latest
        if has_converged or not (latest_gap - previous_gap).is_nonzero:
            break
        guess = latest - latest_gap * (latest - previous) / (latest_gap - previous_gap)
        previous = latest
        previous_gap = latest_gap
        latest = min(max(sympy.Rational(guess.evalf(digits)), low), high)
        latest_gap = gap.xreplace({symbol: sympy.Float(latest, digits)}).evalf(digits, maxn=digits)
    return latest


def _bisect(verdicts: Verdicts, bracket: _Bracket, digits: int) -> sympy.Rational:
    """The middle of the bracket, once that is narrow enough for so many digits."""
    near, far = bracket
    near_verdict = verdicts(near)
    while abs(far - near) * 10**digits > near:
        middle = (near + far) / 2
        verdict = verdicts(middle)
        if verdict is None:
            is_narrow = abs(far - near) <= UNDECIDED_WIDTH * near
            if not is_narrow and not _changes_at(verdicts, middle, UNDECIDED_WIDTH):
                raise AccuracyError("Stability is undecided close to the boundary.")
            break
        if verdict == near_verdict:
            near = middle
        else:
            far = middle
    return (near + far) / 2
