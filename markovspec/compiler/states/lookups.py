"""A model's rules as a short program on integers, which a compiled loop can run in each state.

A search for the reachable states asks of each rule only whether it fires, and where it leads. Most
guards and jumps read few variables, or read many through a sum. So each is written as a linear form
in the variables, or as the entry of a table whose index is such a form:

    a + b + c < N        is  table[a + b + c],
    at == 3 and busy     is  two tests, table[at] and table[busy],
    at if full else 4    is  table[2 * at + full].

The tables are filled by the ordinary evaluator of expressions, so the program has no arithmetic of
its own that could disagree with it. A *member* is a rule with values for any indices.
Rules that do not fit this form raise `Unsuitable`, and are left to the search in `search.py`.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.families import binomial_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import integers, is_whole
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array

# What a step does with its value.
TEST = 0  # if it is 0, the member does not fire: go on with the step `operand`
STORE = 1  # put it in the register `operand`
ASSIGN = 2  # the jump gives it to the variable `operand`
FIRE = 3  # none: the jump of the member `operand` is complete

UNDEFINED = -(2**62)  # a table's entry where the expression has no integer value
_LARGEST_VALUE = 2**40  # of a form, so that neither it nor its terms overflow
_SMALL_TABLE = 2**10  # entries, up to which no smaller table is looked for
_LARGEST_TABLE = 2**16
_MOST_MEMBERS = 500


class Program(NamedTuple):
    """Steps that are run in order. The first registers hold the variables.

    The value of step i is `constant[i]` plus the sum of `factor * registers[register]` over its
    terms, `first_term[i]` up to `first_term[i + 1]`. If it `looks_up`, that indexes `table`.
    """

    action: Array
    operand: Array
    constant: Array
    looks_up: Array
    first_term: Array
    register: Array
    factor: Array
    table: Array


class _Form(NamedTuple):
    """A linear form in the registers, or with `entries` the one of those that it indexes."""

    factors: dict[int, int]  # by register
    constant: int = 0
    entries: Array | None = None


class _Step(NamedTuple):
    action: int
    operand: int
    form: _Form


class CompiledRules:
    """The `program` of a model whose variables end at the corner `high`.

    `members` has the values of the indices for each member, and `rule_of` the number of its rule.
    `reach` is the largest value that a jump from within the box can give to each variable, and
    `ranges` are the least and the largest value of each register.
    """

    def __init__(self, instance: CoreInstance, high: Array) -> None:
        self._names = instance.names
        self._steps: list[_Step] = []
        self.ranges = list(zip(instance.low, high.tolist(), strict=True))
        self.reach = high.tolist()
        self.members: list[dict[str, int]] = []
        self.rule_of: list[int] = []
        for number, rule in enumerate(instance.rules):
            for indices in _members(rule, _MOST_MEMBERS - len(self.members)):
                self._add_member(rule, indices)
                self.members.append(indices)
                self.rule_of.append(number)
        self.program = _flattened(self._steps)

    def _add_member(self, rule: CoreRule, indices: dict[str, int]) -> None:
        """Append the steps that test the member's guard and rate, and then make its jump."""
        values = {name: tree.num(value) for name, value in indices.items()}
        begin = len(self._steps)
        for condition in tree.parts(rule.when.substitute(values), "and"):
            self._add_test(self._form(condition))
        if rule.after is None:
            self._add_rate_test(rule.rate.substitute(values))
        for variable, value in rule.do:
            place = self._names.index(variable)
            form = self._form(value.substitute(values))
            self.reach[place] = max(self.reach[place], self._range(form)[1])
            self._steps.append(_Step(ASSIGN, place, form))
        self._steps.append(_Step(FIRE, len(self.members), _Form({})))
        for position in range(begin, len(self._steps)):
            if self._steps[position].action == TEST:
                self._steps[position] = self._steps[position]._replace(operand=len(self._steps))

    def _add_test(self, form: _Form) -> None:
        always_holds = not form.factors and form.entries is None and form.constant
        if not always_holds:
            self._steps.append(_Step(TEST, 0, form))

    def _add_rate_test(self, rate: Expr) -> None:
        """Test that the rate is not 0. One that fits no table is left for the search to check."""
        step_count = len(self._steps)
        try:
            self._add_test(self._form(Expr("ne", rate, tree.ZERO)))
        except Unsuitable:
            del self._steps[step_count:]

    def _form(self, expr: Expr) -> _Form:
        """The form of an integer expression. Steps that it needs first are appended."""
        if expr.op == "name":
            return _Form({self._names.index(expr.value): 1})
        if expr.op in ("num", "bool") and is_whole(expr) and abs(expr.value) < _LARGEST_VALUE:
            return _Form({}, int(expr.value))
        if expr.names and is_whole(expr):
            if expr.op == "add":
                return self._sum([(1, self._linear(term)) for term in expr.args])
            if expr.op == "neg":
                return self._sum([(-1, self._linear(expr.args[0]))])
            if expr.op == "mul" and len(expr.args) == 2 and expr.args[0].op == "num":
                return self._sum([(int(expr.args[0].value), self._linear(expr.args[1]))])
        return self._tabulated(expr)

    def _linear(self, expr: Expr) -> _Form:
        """As `_form`, but a table's entry is first stored in a new register."""
        form = self._form(expr)
        if form.entries is None:
            return form
        self._steps.append(_Step(STORE, len(self.ranges), form))
        self.ranges.append(self._range(form))
        return _Form({len(self.ranges) - 1: 1})

    def _sum(self, terms: list[tuple[int, _Form]]) -> _Form:
        """The sum of multiples of linear forms."""
        factors: dict[int, int] = {}
        for multiple, form in terms:
            for register, factor in form.factors.items():
                factors[register] = factors.get(register, 0) + multiple * factor
        total = _Form(factors, sum(multiple * form.constant for multiple, form in terms))
        if max(map(abs, [*self._range(total), total.constant, *factors.values()])) > _LARGEST_VALUE:
            raise Unsuitable("its integers are too large")
        return total

    def _range(self, form: _Form) -> tuple[int, int]:
        """Bounds on the values of a form."""
        if form.entries is not None:
            defined = form.entries[form.entries != UNDEFINED]
            return (int(defined.min()), int(defined.max())) if len(defined) else (0, 0)
        least = largest = form.constant
        for register, factor in form.factors.items():
            ends = [factor * end for end in self.ranges[register]]
            least += min(ends)
            largest += max(ends)
        return least, largest

    def _tabulated(self, expr: Expr) -> _Form:
        """A table of `expr` over its variables, or over its integer parts if those are many."""
        arguments = {name: self._form(tree.name(name)) for name in sorted(expr.names)}
        if math.prod(self._sides(arguments)) > _SMALL_TABLE:
            arguments = {}
            outer = _with_fewer_arguments(expr)
            expr = outer.with_args([self._abstracted(part, arguments) for part in outer.args])
        sides = self._sides(arguments)
        size = math.prod(sides)
        if size > _LARGEST_TABLE:
            raise Unsuitable("an expression reads too many values")
        columns = {}
        index_terms = []
        stride = size
        for (name, form), side in zip(arguments.items(), sides, strict=True):
            least = self._range(form)[0]
            stride //= side
            columns[name] = (np.arange(size) // stride % side + least).astype(float)
            index_terms += [(stride, form), (-stride, _Form({}, least))]
        values = integers(expr, columns, size)
        entries = np.where(np.abs(values) < _LARGEST_VALUE, values, UNDEFINED).astype(np.int64)
        if entries.min() == entries.max() != UNDEFINED:
            return _Form({}, int(entries[0]))
        return self._sum(index_terms)._replace(entries=entries)

    def _sides(self, arguments: dict[str, _Form]) -> list[int]:
        """The number of values of each argument of a table."""
        return [largest - least + 1 for least, largest in map(self._range, arguments.values())]

    def _abstracted(self, expr: Expr, arguments: dict[str, _Form]) -> Expr:
        """`expr` with a name for each largest integer part, whose form is put in `arguments`."""
        if not expr.names:
            return expr
        if not is_whole(expr):
            return expr.with_args([self._abstracted(part, arguments) for part in expr.args])
        name = str(expr)
        if name not in arguments:
            arguments[name] = self._linear(expr)
        return tree.name(name)


def _with_fewer_arguments(expr: Expr) -> Expr:
    """The same value, from an operator that has fewer arguments to tabulate over."""
    if expr.op in tree.COMPARISONS and all(part.names and is_whole(part) for part in expr.args):
        return Expr(expr.op, tree.minus(*expr.args), tree.ZERO)
    if expr.op in ("and", "or", "min", "max") and len(expr.args) > 2:
        return Expr(expr.op, Expr(expr.op, *expr.args[:-1]), expr.args[-1])
    return expr


def _members(rule: CoreRule, most: int) -> list[dict[str, int]]:
    """The values of the indices in each member of a rule, if they are few and fixed."""
    ranges = []
    for index in rule.each:
        if index.high is None or any(end.names for end in index.ends) or binomial_of(rule):
            raise Unsuitable("a family has no fixed members")
        first, last = (float(integers(end, {}, 1)[0]) for end in index.ends)
        if not abs(first) + abs(last) < _LARGEST_VALUE:
            raise Unsuitable("a family has no fixed members")
        ranges.append(range(int(first), int(last) + 1))
    if math.prod(map(len, ranges)) > most:
        raise Unsuitable("the rules have too many members")
    names = [index.name for index in rule.each]
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*ranges)]


def _flattened(steps: list[_Step]) -> Program:
    """The steps as arrays. Indices are unsigned, which compiled code need not test."""
    forms = [step.form for step in steps]
    tables = [np.zeros(0, np.int64) if form.entries is None else form.entries for form in forms]
    lengths = np.array([len(table) for table in tables], dtype=np.int64)
    table_begins = np.where(lengths > 0, np.cumsum(lengths) - lengths, 0)
    return Program(
        action=np.array([step.action for step in steps], dtype=np.uint32),
        operand=np.array([step.operand for step in steps], dtype=np.uint32),
        constant=np.array([form.constant for form in forms], dtype=np.int64) + table_begins,
        looks_up=(lengths > 0).astype(np.uint32),
        first_term=np.cumsum([0, *(len(form.factors) for form in forms)]).astype(np.uint32),
        register=np.array([key for form in forms for key in form.factors], dtype=np.uint32),
        factor=np.array([each for form in forms for each in form.factors.values()], dtype=np.int64),
        table=np.concatenate([np.zeros(0, np.int64), *tables]),
    )
