"""Brute-force chains for the whole language, with every single clock written into the state.

Like `brute`, this shares no code with markovspec. The last entry of a state numbers what the clocks
are doing: for each rule, a sorted tuple with one item for each of its clocks. In continuous time an
item is a phase-type law and a phase, and in discrete time the number of slots that are left.
"""

import collections
import itertools
import re

import brute
from brute import _code, _copies

PHASE_TYPE = {  # entry probabilities, and (from, to, rate) with None for the end
    "exponential": lambda x: ((1,), ((0, None, x),)),
    "erlang": lambda r, x: ((1,), tuple((i, i + 1 if i + 1 < r else None, x) for i in range(r))),
    "hyperexponential": lambda p, x: (tuple(p), tuple((i, None, y) for i, y in enumerate(x))),
}
IN_SLOTS = {
    "deterministic": lambda d: {d: 1},
    "discrete": lambda times, chances: dict(zip(times, chances, strict=True)),
}


class _Rules:
    def __init__(self, variables, rules, parameters, slotted, top):
        self.names, self.rules, self.slotted, self.top = list(variables), rules, slotted, top or {}
        self.scope = brute.FUNCTIONS | (IN_SLOTS if slotted else PHASE_TYPE) | (parameters or {})
        self.numbers, self.clocks, self.codes = {}, [], {}

    def value(self, text, state):
        self.scope.update(zip(self.names, state, strict=True))
        if text not in self.codes:
            self.codes[text] = _code(text)
        return eval(self.codes[text], self.scope)

    def members(self, rule, state):
        """The size and the target of each member whose guard holds."""
        found = re.findall(r"(\w+) in (.+?)\.\.(.*?)(?:, (?=\w+ in )|$)", rule.get("each", ""))
        ranges = [(index, _code(low), high and _code(high)) for index, low, high in found]
        size = rule.get("rate", rule.get("probability", rule.get("weight", 1)))
        self.value("0", state)
        for _ in _copies(ranges, self.scope, 60):
            if self.value(rule.get("when", "True"), state) and (x := self.value(size, state)):
                target = dict(zip(self.names, state, strict=True))
                for name, sign, text in re.findall(r"(\w+) *([-+]?)= *([^;]+)", rule.get("do", "")):
                    new = self.value(f"{name} {sign} ({text})" if sign else text, state)
                    target[name] = min(int(new), self.top.get(name, new))
                yield x, tuple(target.values())

    def settled(self, state, clocks, restart=()):
        """The clocks after a jump into `state`, with their probabilities."""
        options = []
        for (name, rule), own in zip(self.rules.items(), clocks, strict=True):
            runs = "after" in rule and self.value(rule.get("when", "True"), state)
            wanted = self.value(rule.get("copies", "1"), state) if runs else 0
            own = () if name in restart else own
            kept = list(itertools.combinations(own, min(wanted, len(own))))
            law = self.value(rule["after"], state) if wanted > len(own) else ((), ())
            fresh = (
                law.items()
                if isinstance(law, dict)
                else [((law, i), p) for i, p in enumerate(law[0])]
            )
            cases = collections.Counter()
            for old in kept:
                for new in itertools.product(fresh, repeat=wanted - len(old)):
                    key = tuple(sorted([*old, *(item for item, _ in new)], key=str))
                    cases[key] += brute.math.prod(p for _, p in new) / len(kept)
            options.append(cases.items())
        for case in itertools.product(*options):
            yield brute.math.prod(p for _, p in case), tuple(own for own, _ in case)

    def number(self, clocks):
        if clocks not in self.numbers:
            self.numbers[clocks] = len(self.clocks)
            self.clocks.append(clocks)
        return self.numbers[clocks]

    def fire(self, rule, state, clocks):
        for size, target in list(self.members(rule, state)):
            for chance, later in self.settled(target, clocks, rule.get("restart", ())):
                yield size * chance, target, later

    def jumps(self, *full):
        state, clocks = full[:-1], self.clocks[full[-1]]
        for k, (name, rule) in enumerate(self.rules.items()):
            ways = [] if "after" in rule else [(1, clocks)]
            for i, (law, phase) in enumerate(
                () if self.value(rule.get("pause", "0"), state) else clocks[k]
            ):
                others = clocks[k][:i] + clocks[k][i + 1 :]
                for _, to, rate in (move for move in law[1] if move[0] == phase):
                    own = others if to is None else tuple(sorted([*others, (law, to)], key=str))
                    changed = (*clocks[:k], own, *clocks[k + 1 :])
                    if to is None:
                        ways.append((rate, changed))
                    else:
                        yield rate, (*state, self.number(changed))
            for rate, changed in ways:
                for size, target, later in self.fire(rule, state, changed):
                    yield rate * size, (*target, self.number(later)), name

    def slot(self, *full):
        """The probabilities of a whole slot; each is named by the rules that have fired in it."""
        paths = {(full[:-1], self.clocks[full[-1]], ""): 1}
        for k, (name, rule) in enumerate(self.rules.items()):
            before, paths = paths, collections.Counter()
            for (state, clocks, fired), chance in before.items():
                if clocks[k] and not self.value(rule.get("pause", "0"), state):
                    left = clocks[k][0] - 1
                    clocks, due = (*clocks[:k], (left,) * bool(left), *clocks[k + 1 :]), not left
                else:
                    due = "after" not in rule
                found = list(self.fire(rule, state, clocks)) if due else []
                for size, target, later in found:
                    paths[target, later, f"{fired} {name}"] += chance * size
                if (rest := 1 - sum(size for size, _, _ in found)) > 1e-14:
                    paths[state, clocks, fired] += chance * rest
        for (state, clocks, fired), chance in paths.items():
            yield chance, (*state, self.number(clocks)), fired


def from_rules(variables, rules, parameters=None, *, slotted=False, top=None):
    """A `brute.Chain`. In discrete time its rates are the probabilities of a slot.

    If a clock runs at the start, `starts` has the states that it may start in, and their chances.
    """
    own = _Rules(variables, rules, parameters, slotted, top)
    low = tuple(int(ends.split("..")[0]) for ends in variables.values())
    starts = [(p, (*low, own.number(c))) for p, c in own.settled(low, ((),) * len(rules)) if p]
    names = " ".join([*variables, "clocks"])
    chain = brute.Chain(names, starts[0][1], own.slot if slotted else own.jumps, scope=parameters)
    chain.starts = starts
    return chain


def firings(chain, rule):
    """How often a rule fires, in either kind of time."""
    shares = chain._stationary[0]
    return sum(shares[i] * rate for i, _, rate, move in chain.edges if rule in move.rule.split())


def after_slots(chain, count, stop="False"):
    """The distribution after some slots, if the chain stays where `stop` holds."""
    stopped, vector = chain.values(stop).astype(bool), 0 * chain.values("0")
    for chance, state in chain.starts:
        vector[chain.index[state]] += chance
    matrix = chain._matrix(edge for edge in chain.edges if not stopped[edge[0]])
    return vector @ brute.np.linalg.matrix_power(matrix + brute.np.diag(stopped), count)
