"""A clock whose law reads the state, rewritten as one clock for each law that it can have.

In `after = "deterministic(d / (1 + min(n, 4)))"`, the service time depends on the orbit n at the
moment when the service starts. An added variable, the *memory*, holds the number of the law that
was read then. The rule is replaced by one rule for each law, guarded by `memory == number`, and
every jump that starts the clock sets the memory.

If the law keeps changing with an unbounded variable, there are infinitely many. The memory then
holds that variable's value and is unbounded itself. Only the first values, up to a `reach`, get a
rule; the compiler reduces the model again with a larger reach whenever a truncation needs it.
"""

from dataclasses import replace
from typing import NamedTuple

from markovspec.errors import ModelError
from markovspec.language.binding import Constants, bind, bind_law
from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require

from .reduction import (
    DraftRule,
    Reduction,
    after_jump,
    assigning,
    choice,
    clock_guard,
    formula,
    is_kept,
)
from .values import Box, FiniteBox, grid, settled_box

FIRST_REACH = 16  # the values of an unbounded variable that get a law before any truncation is set
# All values beyond the reach share the law at this one. It only lets the compiler see which edges
# there are: no truncation contains such a state, and stability is not concluded from it.
_BEYOND_REACH = 2**20
_TERMS_A_LAW = 20  # about what one more rule adds to the size of the model


class Laws(NamedTuple):
    """The laws that a clock can have, and the number of the one that it reads in a state."""

    laws: list[Expr]
    number: Expr


def reads_state(reduction: Reduction, rule: DraftRule) -> bool:
    """Has the rule a clock whose law depends on the state?"""
    return isinstance(rule.after, Expr) and reduction.reads_state(rule.after)


def split_laws(reduction: Reduction, reach: int) -> None:
    """Rewrite each clock that reads the state. Those with copies are left to `count_copies`."""
    names = [
        rule.name
        for rule in reduction.rules
        if reads_state(reduction, rule) and rule.copies is None
    ]
    for name in names:
        _split(reduction, next(rule for rule in reduction.rules if rule.name == name), reach)


def _split(reduction: Reduction, clock: DraftRule, reach: int) -> None:
    finitely_many = possible_laws(reduction, clock)
    laws, number = finitely_many or _laws_up_to(reduction, clock, reach)
    runs = clock_guard(reduction, clock)
    memory = reduction.variable(
        f"{clock.name}_law",
        high=tree.num(len(laws) - 1) if finitely_many else None,
        start=int(reduction.value(choice(runs, number, tree.ZERO))),
    )
    if not finitely_many:
        reduction.model = replace(reduction.model, memory=memory.value)
    rules = []
    for rule in reduction.rules:
        runs_after = after_jump(runs, rule)
        if rule.resets(clock) or runs_after != runs:  # the jump may start or stop the clock
            fresh = choice(runs_after, after_jump(number, rule), tree.ZERO)
            rule = assigning(rule, {memory: choice(is_kept(runs, clock, rule), memory, fresh)})
        if rule.name == clock.name:
            rules += _rule_for_each_law(reduction, rule, laws, memory, not finitely_many)
        else:
            rules.append(rule)
    reduction.rules = rules


def _rule_for_each_law(
    reduction: Reduction, clock: DraftRule, laws: list[Expr], memory: Expr, is_open_ended: bool
) -> list[DraftRule]:
    """The cases of a clock. An invalid law is a fault only in a state in which it is read."""
    cases = []
    for number, law in enumerate(laws):
        stands_for_rest = is_open_ended and number == len(laws) - 1
        is_read = Expr("ge" if stands_for_rest else "eq", memory, tree.num(number))
        fault = law_fault(reduction, law)
        if not fault:
            cases.append(replace(clock, when=tree.both(is_read, clock.when), after=law))
        elif not stands_for_rest:
            where = tree.both(is_read, clock_guard(reduction, clock))
            cases.append(reduction.forbid(clock, where, fault))
    return cases


def possible_laws(reduction: Reduction, rule: DraftRule) -> Laws | None:
    """The laws that a rule's `after` can be; None if they are infinitely many."""
    call, tests = _with_switches(reduction, rule.after)
    box = reduction.ends | dict.fromkeys(tests, (0, 1))
    arguments = bind_law(call, reduction.constants).arguments
    finite = settled_box([entry for array in arguments for entry in tree.entries(array)], box)
    if finite is None:
        return None
    row, count = _row_in_grid(finite, box, tests)
    require("expression", count, "The number of laws of a clock")
    # Where the law stops changing rests on the parameters in its min, max and abs.
    for node in call.walk():
        if node.op in ("min", "max", "abs") and not node.names.isdisjoint(box):
            reduction.pin(node.names)
    pinned = reduction.constants_of(reduction.model.shaping)
    points = grid(finite)
    numbers: dict[Expr, int] = {}
    number_in_row = []
    for point in range(count):
        state = {name: tree.num(int(column[point])) for name, column in points.items()}
        law = call.with_args([_folded(arg.substitute(state), pinned) for arg in call.args])
        number_in_row.append(tree.num(numbers.setdefault(law, len(numbers))))
    return Laws(list(numbers), reduction.lookup(number_in_row, row))


def _with_switches(reduction: Reduction, call: Expr) -> tuple[Expr, dict[str, Expr]]:
    """The law with a name for each test of the state, and the tests by those names.

    A law such as `exponential(2 if n > K else 1)` then has two cases, whatever K is.
    """
    names: dict[Expr, str] = {}

    def replaced(expr: Expr) -> Expr:
        if expr.op in tree.CONDITIONS and reduction.reads_state(expr):
            return tree.name(names.setdefault(expr, f"test {len(names)}"))
        return expr.with_args(list(map(replaced, expr.args)))

    switched = replaced(call)
    return switched, {name: test for test, name in names.items()}


def _row_in_grid(finite: FiniteBox, box: Box, tests: dict[str, Expr]) -> tuple[Expr, int]:
    """An expression for the row of `grid(finite)` that a state falls in, and the count of rows."""
    terms = []
    stride = 1
    for name, (low, high) in reversed(list(finite.items())):
        value = tests.get(name, tree.name(name))
        if box[name][1] is None:
            value = formula("min(value, last)", value=value, last=high)
        offset = tree.minus(value, tree.num(low)) if low else value
        terms.append(tree.times(tree.num(stride), offset))
        stride *= high - low + 1
    return tree.join("add", terms), stride


def _folded(argument: Expr, pinned: Constants) -> Expr:
    """An argument with the pinned parameters bound. The name of an array stays a name."""
    return argument if argument.op == "name" else bind(argument, pinned)


def law_fault(reduction: Reduction, law: Expr) -> str:
    """What is wrong with the arguments of a law; or the empty text."""
    try:
        bind_law(law, reduction.constants).check_for(reduction.model.time.is_discrete)
    except ModelError as error:
        return str(error).replace("{}", "")  # a complaint's text has that place for a value
    return ""


def _laws_up_to(reduction: Reduction, clock: DraftRule, reach: int) -> Laws:
    """The laws at the first values of an unbounded variable, and one for all others."""
    names = sorted(clock.after.names & reduction.start.keys())
    if len(names) > 1 or reduction.model.memory or reduction.model.time.is_discrete:
        raise reduction.refusal(
            clock,
            "its law keeps changing as a variable grows. That can be computed in continuous time, "
            "for one law that reads one variable.\nLet it settle, as with min(n, 50), or simulate.",
        )
    (name,) = names
    low = reduction.ends[name][0]
    require("expression", _TERMS_A_LAW * reach, "The number of laws of a clock")
    offsets = (*range(reach + 1), _BEYOND_REACH)
    laws = [clock.after.substitute({name: tree.num(low + offset)}) for offset in offsets]
    return Laws(laws, tree.minus(tree.name(name), tree.num(low)))
