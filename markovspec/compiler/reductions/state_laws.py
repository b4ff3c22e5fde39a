"""A clock whose law reads the state, as one clock for each law that it can have.

An added variable remembers which law was read when the clock started. If the arguments keep
changing with an unbounded variable, it remembers that variable's value. Then there is a clock for
each value up to a `reach`, which the truncation sets.
"""

from dataclasses import replace

from markovspec.compiler.reductions.reduction import DraftRule
from markovspec.errors import ModelError
from markovspec.language.binding import Constants, bind, bind_law
from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require

from .reduction import Reduction, after_jump, assigning, choice, clock_guard, formula, is_kept
from .values import grid, settled_box

FIRST_REACH = 16
FAR = 2**20  # the law at this value stands for all beyond the reach


def reads_state(reduction: Reduction, rule: DraftRule) -> bool:
    return isinstance(rule.after, Expr) and bool(rule.after.names & reduction.start.keys())


def possible_laws(reduction: Reduction, rule: DraftRule) -> tuple[list[Expr], Expr] | None:
    """The laws that a rule's `after` can be, and the number of the one that holds in a state.

    None if they are infinitely many.
    """
    tests: dict[Expr, str] = {}

    def with_switches(expr: Expr) -> Expr:
        if expr.op in tree.CONDITIONS and expr.names & reduction.start.keys():
            return tree.name(tests.setdefault(expr, f"test {len(tests)}"))
        return expr.with_args(list(map(with_switches, expr.args)))

    call = with_switches(rule.after)
    box = reduction.ends | dict.fromkeys(tests.values(), (0, 1))
    entries = [
        x for arg in bind_law(call, reduction.constants).arguments for x in tree.entries(arg)
    ]
    if (finite := settled_box(entries, box)) is None:
        return None
    keys, terms, stride = {name: test for test, name in tests.items()}, [], 1
    for name, (low, high) in reversed(finite.items()):
        key = keys.get(name, tree.name(name))
        key = key if box[name][1] is not None else formula("min(x, last)", x=key, last=high)
        terms.append(tree.times(tree.num(stride), tree.minus(key, tree.num(low)) if low else key))
        stride *= high - low + 1
    steps = (node for node in call.walk() if node.op in ("min", "max", "abs"))
    reduction.pin(name for node in steps if node.names & box.keys() for name in node.names)
    pinned = {k: v for k, v in reduction.constants.items() if k in reduction.model.shaping}
    require("expression", stride, "The number of laws of a clock")
    columns, numbers, index = grid(finite), dict[Expr, int](), []
    for row in range(stride):
        state = {name: tree.num(int(column[row])) for name, column in columns.items()}
        law = call.with_args([_folded(arg.substitute(state), pinned) for arg in call.args])
        index.append(tree.num(numbers.setdefault(law, len(numbers))))
    return list(numbers), reduction.lookup(index, tree.join("add", terms))


def _folded(argument: Expr, pinned: Constants) -> Expr:
    """An array parameter stays a name."""
    return argument if argument.op == "name" else bind(argument, pinned)


def law_fault(reduction: Reduction, law: Expr) -> str:
    """What is wrong with the arguments of a law; or nothing."""
    try:
        bind_law(law, reduction.constants).check_for(reduction.model.time.is_discrete)
    except ModelError as error:
        return str(error).replace("{}", "")
    return ""


def split_laws(reduction: Reduction, reach: int) -> None:
    """Rewrite each clock that reads the state and has no copies."""
    for name in [r.name for r in reduction.rules if reads_state(reduction, r) and r.copies is None]:
        clock = next(rule for rule in reduction.rules if rule.name == name)
        found = possible_laws(reduction, clock)
        laws, which = found or _laws_up_to(reduction, clock, reach)
        runs, high = clock_guard(reduction, clock), tree.num(len(laws) - 1) if found else None
        first = int(reduction.value(choice(runs, which, tree.ZERO)))
        memory = reduction.variable(f"{name}_law", high, first)
        if not found:
            reduction.model = replace(reduction.model, memory=memory.value)
        rules = []
        for rule in reduction.rules:
            if rule.resets(clock) or after_jump(runs, rule) != runs:
                fresh = choice(after_jump(runs, rule), after_jump(which, rule), tree.ZERO)
                rule = assigning(rule, {memory: choice(is_kept(runs, clock, rule), memory, fresh)})
            if rule.name != name:
                rules.append(rule)
                continue
            for number, law in enumerate(laws):
                last = not found and number == len(laws) - 1
                own = Expr("ge" if last else "eq", memory, tree.num(number))
                if not (fault := law_fault(reduction, law)):
                    rules.append(replace(rule, when=tree.both(own, rule.when), after=law))
                elif not last:
                    rules.append(reduction.forbid(clock, tree.both(own, runs), fault))
        reduction.rules = rules


def _laws_up_to(reduction: Reduction, clock: DraftRule, reach: int) -> tuple[list[Expr], Expr]:
    names, declared = sorted(clock.after.names & reduction.start.keys()), reduction.model
    if len(names) > 1 or declared.memory or declared.time.is_discrete:
        raise reduction.refusal(
            clock,
            "its law keeps changing as a variable grows. That can be computed in continuous time, "
            "for one law that reads one variable.\nLet it settle, as with min(n, 50), or simulate.",
        )
    low = reduction.ends[names[0]][0]
    require("expression", 20 * reach, "The number of laws of a clock")
    laws = [clock.after.substitute({names[0]: tree.num(low + k)}) for k in (*range(reach + 1), FAR)]
    return laws, tree.minus(tree.name(names[0]), tree.num(low))
