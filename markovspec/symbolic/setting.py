"""Which parameters stay symbols, and one numeric point that stands for all their values."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import sympy
from gmpy2 import mpq

from ..compiler.space import Space, compile_declared
from ..errors import ModelError
from ..language import tree
from ..language.declaration import Declaration, Rule, read_mapping
from ..language.exact import evaluate
from ..language.instance import bind, bind_rule, law_arguments, resolve, with_values
from ..language.tree import Expr
from .sums import SymbolicLaw
from .translate import to_sympy


def counting_names(declared: Declaration) -> frozenset[str]:
    """The parameters that count states: those in ranges, jumps, indices and tests of variables."""
    state, names = set(declared.names), set[str]()
    exprs = [end for variable in declared.variables for end in variable.ends] + list(
        declared.start.values()
    )
    for rule in declared.rules:
        exprs += [value for _, value in rule.do] + [
            end for index in rule.each for end in index.ends
        ]
        for node in (*rule.when.walk(), *rule.rate.walk()):
            tests = node.op in tree.COMPARISONS or node.op in ("min", "max", "mod", "floordiv")
            if tests and node.names & (state | rule.indices):
                exprs.append(node)
            exprs += node.args if node.op == "index" else []
    pending = [name for expr in exprs for name in expr.names]
    while pending:
        if (name := pending.pop()) in declared.parameters and name not in names:
            names.add(name)
            default = declared.parameters[name]
            pending += default.names if isinstance(default, Expr) else []
    return frozenset(names)


@dataclass(frozen=True)
class Setting:
    """`declared` has a value for every parameter. Those in `free` are symbols all the same."""

    declared: Declaration
    free: frozenset[str]
    space: Space  # at those values
    fixed: tuple[str, ...] = ()  # parameters that had to keep their defaults

    def fixing(self, names: Any) -> Setting:
        names = sorted(self.free & set(names))
        return replace(self, free=self.free - set(names), fixed=(*self.fixed, *names))

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        return resolve(self.declared, self.free)

    @functools.cached_property
    def rules(self) -> list[Rule]:
        return [
            bind_rule(self.declared, rule, self.constants, law=False)
            for rule in self.declared.rules
        ]

    def bound(self, expr: Expr) -> Expr:
        return bind(expr, self.constants)

    def law(self, rule: Rule) -> SymbolicLaw | None:
        if not isinstance(rule.after, Expr):
            return None
        return SymbolicLaw(rule.after.value, law_arguments(rule.after, self.constants))

    @functools.cached_property
    def point(self) -> dict[sympy.Symbol, sympy.Expr]:
        return {
            sympy.Symbol(name): to_sympy(self.space.instance.constants[name]) for name in self.free
        }  # type: ignore[arg-type]

    @functools.cached_property
    def integers(self) -> frozenset[sympy.Symbol]:
        counting = counting_names(self.declared)
        return frozenset(
            s for s, value in self.point.items() if s.name in counting and value.is_Integer
        )

    def equations(self) -> list[Any]:
        """The values of the parameters that were fixed, as assumptions."""
        constants = self.space.instance.constants
        return [sympy.Eq(sympy.Symbol(name), to_sympy(constants[name])) for name in self.fixed]  # type: ignore[arg-type]


def free_names(declared: Declaration, values: Any) -> frozenset[str]:
    """The parameters that are not in `values`, not arrays and not defined by others."""
    given = read_mapping(values, "values")
    return frozenset(
        name
        for name, value in declared.parameters.items()
        if name not in given and (value is None or (isinstance(value, Expr) and not value.names))
    )


def generic_setting(declared: Declaration, values: Any) -> Setting:
    """A setting whose point is near the defaults, but free of zeros and of chance equalities."""
    free, counting = free_names(declared, values), counting_names(declared)
    declared = with_values(declared, values)
    failure = None
    for stand_in, shrink in (
        (mpq(1, 3), True),
        (mpq(1, 3), False),
        (mpq(3), True),
        (mpq(1, 30), False),
        (None, False),
    ):
        point = {}
        for number, name in enumerate(sorted(free)):
            default = declared.parameters[name]
            value = evaluate(default) if isinstance(default, Expr) else 0
            if stand_in is not None and value == 0:
                point[name] = tree.num(
                    3
                    if name in counting and default is None
                    else 1
                    if name in counting
                    else stand_in
                )
            if (
                shrink
                and name not in counting
                and isinstance(base := point.get(name, default), Expr)
            ):
                point[name] = Expr("mul", base, tree.num(1 - mpq(1, 1009 + 37 * number)))
        moved = replace(declared, parameters={**declared.parameters, **point})
        try:
            return Setting(moved, free, compile_declared(moved))
        except ModelError as error:
            failure = error
    assert failure is not None
    raise failure


def plain_setting(declared: Declaration, values: Any) -> Setting:
    """A setting at the defaults, whose chain has the same edges for all values of its symbols."""
    given = with_values(declared, values)
    setting = Setting(given, free_names(declared, values), compile_declared(given))
    setting = setting.fixing(counting_names(declared))
    setting = setting.fixing(s.name for s, value in setting.point.items() if value == 0)
    for rule in setting.rules:
        for part in (
            node for node in rule.rate.walk() if node.op == "add" and node.names <= setting.free
        ):
            if to_sympy(part).xreplace(setting.point) == 0:
                setting = setting.fixing(part.names)
        setting = setting.fixing(rule.when.names)
    return setting
