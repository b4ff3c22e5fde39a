"""The probability that a rule does not fire in a slot, as an expression in the state.

For a single rule that is 1 - p. For a family, such as a batch of k arrivals with the probability
p * geometric(k, q), it is 1 less the sum over the indices. The sum is found in closed form for the
language's mass functions, term by term over a bounded range, or as the value of a series.

The difference from 1 is formed so that nothing cancels when it is evaluated. If a retrial succeeds
with the probability 1 - r**n, it fails with r**n, which must stay positive for every n.
"""

from markovspec.compiler.batches.series import INFINITE, series
from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, Table, is_rational, tree
from markovspec.language.jumps import Range
from markovspec.language.laws import SUM_TOLERANCE

from .polynomials import TooManyTerms, grouped
from .reduction import DraftRule, Reduction, choice, formula
from .values import Box, extremes

_MOST_BRANCHINGS = 6  # choices that are multiplied out, each of which doubles the expression


def chance_of_no_firing(reduction: Reduction, rule: DraftRule) -> Expr:
    """The probability that no member of a rule's family fires in its turn."""
    box = _box_with_indices(reduction, rule)
    guard = rule.when
    total = rule.rate
    for index in reversed(rule.each):
        guard, test = tree.split(guard, "and", {index.name})
        factor, mass = tree.split(total, "mul", {index.name})
        summand = choice(test, mass, tree.ZERO)
        total = tree.times(factor, _sum_over(reduction, rule, summand, index, box))
    rest = _complement(reduction, total, box)
    if _may_be_rounded(reduction, rest, box):
        rest = formula("rest if abs(rest) > tol else 0", rest=rest, tol=tree.num(SUM_TOLERANCE))
    return choice(guard, rest, tree.ONE)


def _box_with_indices(reduction: Reduction, rule: DraftRule) -> Box:
    """The ranges of the variables, and for each index a range that holds its own in all states."""
    box = dict(reduction.ends)
    for index in rule.each:
        lows = extremes(reduction.bound(index.low), box)
        highs = index.high and extremes(reduction.bound(index.high), box)
        box[index.name] = (lows[0] if lows else 0, highs[1] if lows and highs else None)
    return box


def _may_be_rounded(reduction: Reduction, rest: Expr, box: Box) -> bool:
    """Is `rest` 1 less a row of an array, which may be meant to sum to 1 but be given in floats?"""
    bound = reduction.bound(rest)
    has_symbols = any(
        node.op == "name" and node.value in reduction.model.parameters for node in rest.walk()
    )
    return (
        not has_symbols
        and any(node.op == "table" for node in bound.walk())
        and all(box[name][1] is not None for name in bound.names)
    )


def _complement(reduction: Reduction, total: Expr, box: Box) -> Expr:
    """1 - `total`, in a form that keeps the digits of a tiny result."""
    unbounded = {name for name, (_, high) in box.items() if high is None}

    def can_vanish(expr: Expr) -> bool:
        """May it fall faster than any power of the level? Rational numbers cannot follow that."""
        return any(
            not node.args[-1].names.isdisjoint(unbounded)
            for node in expr.walk()
            if node.op in ("pow", "exp")
        )

    def multiplied_out(expr: Expr, branchings: int) -> Expr:
        branch = next((n for n in _arithmetic_parts(expr) if n.op == "if" and can_vanish(n)), None)
        if branch is None or not branchings:
            return grouped(expr, reduction.reads_state)
        test = branch.args[0]
        yes, no = (multiplied_out(_assuming(expr, test, holds), branchings - 1) for holds in (1, 0))
        return choice(test, yes, no)

    factors = tree.parts(total, "mul")
    if all(_is_one_minus(factor) or not can_vanish(factor) for factor in factors):
        return _complement_of_product(factors)
    try:
        return multiplied_out(bind(tree.minus(tree.ONE, total), {}), _MOST_BRANCHINGS)
    except TooManyTerms:
        return _complement_of_product(factors)


def _arithmetic_parts(expr: Expr) -> list[Expr]:
    """The largest parts of `expr` that are not sums, products or numerators."""
    if expr.op not in ("add", "mul", "neg", "div"):
        return [expr]
    operands = expr.args[:1] if expr.op == "div" else expr.args
    return [part for operand in operands for part in _arithmetic_parts(operand)]


def _assuming(expr: Expr, test: Expr, holds: int) -> Expr:
    """`expr` with each choice on `test` decided."""
    if expr.op == "if" and expr.args[0] == test:
        return _assuming(expr.args[1] if holds else expr.args[2], test, holds)
    return expr.with_args([_assuming(arg, test, holds) for arg in expr.args]) if expr.args else expr


def _is_one_minus(expr: Expr) -> bool:
    """Has `expr` the form 1 - x?"""
    return (
        expr.op == "add"
        and len(expr.args) == 2
        and expr.args[0] == tree.ONE
        and expr.args[1].op == "neg"
    )


def _complement_of_product(factors: list[Expr]) -> Expr:
    """1 less a product, by 1 - (1 - x) * y = (1 - y) + y * x, whose terms are not negative."""
    for number, factor in enumerate(factors):
        if _is_one_minus(factor):
            small = factor.args[1].args[0]
            others = factors[:number] + factors[number + 1 :]
            if not others:
                return small
            return Expr("add", _complement_of_product(others), tree.times(*others, small))
    return tree.ZERO if set(factors) <= {tree.ONE} else tree.minus(tree.ONE, tree.times(*factors))


def _sum_over(reduction: Reduction, rule: DraftRule, mass: Expr, index: Range, box: Box) -> Expr:
    """The sum of `mass` over an index, as an expression."""
    reduction.pin(index.low.names)
    low, high = box[index.name]
    has_fixed_start = reduction.bound(index.low).op == "num"
    total = _sum_of_mass_function(mass, index, low) if has_fixed_start else None
    if total is not None:
        return total
    if index.high is not None and high is not None:
        return _snapped(reduction, _sum_term_by_term(reduction, mass, index, range(low, high + 1)))
    if index.high is None and has_fixed_start and reduction.bound(mass).names == {index.name}:
        value = series(reduction.bound(mass), index.name, low).total
        if value < INFINITE and (is_rational(value) or abs(value - 1) <= SUM_TOLERANCE):
            reduction.pin(mass.names)
            return _snapped(reduction, tree.num(value))
    raise reduction.refusal(
        rule,
        f'the sum of its probabilities over "{index.name}" has no formula here.\nGive the index a '
        "bounded range; or use a mass function over its whole range, with min(...) in the jump.",
    )


def _sum_of_mass_function(mass: Expr, index: Range, low: int) -> Expr | None:
    """The sum in closed form, if `mass` is one of the language's mass functions of the index."""
    if mass.op not in tree.MASSES or mass.args[0] != tree.name(index.name):
        return None
    if any(index.name in argument.names for argument in mass.args[1:]):
        return None
    support_begins = 1 if mass.op in ("geometric", "positive_poisson") else 0
    skipped = [mass.substitute({index.name: tree.num(k)}) for k in range(support_begins, low)]
    from_low_on = tree.minus(tree.ONE, tree.join("add", skipped)) if skipped else tree.ONE
    if index.high is None or (mass.op == "binomial" and index.high == mass.args[1]):
        return from_low_on
    if mass.op == "geometric":
        return formula(
            "whole - (1 - p)**high if high >= low else 0",
            whole=from_low_on,
            p=mass.args[1],
            high=index.high,
            low=max(low, 1),
        )
    return None


def _sum_term_by_term(reduction: Reduction, mass: Expr, index: Range, values: range) -> Expr:
    """The sum over `values`, of those terms that lie in the index's range in the present state."""
    assert index.high is not None
    # The number of terms rests on the ends of the index, and on those of the variables in them.
    reduction.pin(index.high.names)
    for variable in reduction.model.variables:
        if variable.high is not None and variable.name in index.high.names:
            reduction.pin(variable.high.names)
    in_range = [
        Expr(comparison, tree.name(index.name), end)
        for comparison, end in (("ge", index.low), ("le", index.high))
        if reduction.bound(end).names
    ]
    term = choice(tree.both(*in_range), mass, tree.ZERO)
    return tree.join("add", [term.substitute({index.name: tree.num(k)}) for k in values])


def _snapped(reduction: Reduction, total: Expr) -> Expr:
    """1 for a sum of numbers that is 1, or for any sum that misses 1 only by a rounding error.

    A sum that is exactly 1 and has parameters which formulas keep as symbols stays as it is.
    """
    if reduction.bound(total).names or abs(reduction.value(total) - 1) > SUM_TOLERANCE:
        return total
    defaults = [reduction.model.parameters[name] for name in total.names]
    only_arrays_of_numbers = all(
        isinstance(default, Table) and not any(entry.names for entry in default.entries)
        for default in defaults
    )
    if reduction.value(total) == 1 and not only_arrays_of_numbers:
        return total
    reduction.pin(total.names)
    return tree.ONE
