"""The reachable states and their edges by a compiled breadth-first search, one state at a time.

Its cost follows the states that are reached, however large the box around them and however many
variables they have. A state is packed into one integer, its *key*, with some bits for each variable
and the first variable highest. Keys are looked up in a hash table with linear probing. The rules
are run as the program of `lookups.py`, which says whether each fires and where it leads. The rates
are evaluated afterwards, for all edges of a rule at once.

The chain is the same as that of `search.py`, in the same order. Faults of the model are not worded
here: at the first one this search raises `Unsuitable`, and that one finds it again.
"""

from typing import NamedTuple

import numpy as np

from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions.arrays import spread
from markovspec.language.laws import SUM_TOLERANCE
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import limits, require
from markovspec.support.progress import report
from markovspec_backends import Array, kernel

from .chain import EDGE_BYTES, FLOATS, Chain
from .lookups import ASSIGN, STORE, TEST, UNDEFINED, CompiledRules, Program

_KEY_BITS = 61  # one more marks the states outside the box, when they are sorted
_GOLDEN = 0x61C8864680B583EB  # 2**64 over the square of the golden ratio, for Fibonacci hashing
_FIRST_ROOM = 256  # states; so few are searched without machine code
_QUICK_GROWTH = 2**19  # items, up to which a full array is made four times as long, and then twice
_COUNTED = 8_000_000  # edges up to which a chain is counted, so that a refusal has its whole need
_SEARCH_BYTES = 40  # for each edge, while the arrays of the search grow
_WORK_A_STEP = 8  # of the program, by which the kernel is judged worth compiling
_VARIABLE_BYTES = 24  # for each variable of a state, as an integer and in copies as a float
_LARGEST_COUNT = 2**31  # of states, whose numbers are held in 32 bits

# The places in the array `counts`, which carries the search from one call of the kernel to the next
_EXPANDED, _FOUND, _EDGES = range(3)


class _Packing(NamedTuple):
    """For each variable: its bits in a key, and its range. Beyond its cap a state is outside."""

    shift: Array
    mask: Array
    low: Array
    cap: Array
    high: Array


class _Found(NamedTuple):
    """States in the order of their discovery. The edges of state i begin at `first_edge[i]`."""

    keys: Array
    first_edge: Array
    target: Array
    member: Array


def compiled_chain(instance: CoreInstance, high: Array) -> Chain:
    """The chain in floats on the states that the start reaches up to the corner `high`."""
    rules = CompiledRules(instance, high)
    packing = _packing(instance, high, rules.reach)
    found = _search(instance, rules, packing)
    _require_room(len(found.keys), len(found.target), len(high), "The chain")

    is_outside = np.zeros(len(found.keys), dtype=bool)
    for place in np.flatnonzero(packing.high > high):
        values = (found.keys >> packing.shift[place]) & packing.mask[place]
        is_outside |= values > high[place] - packing.low[place]
    order = np.argsort(found.keys | (is_outside.astype(np.int64) << _KEY_BITS))
    states = _unpacked(found.keys[order], packing)

    rule_of = np.array(rules.rule_of, dtype=np.int64)
    member_counts = np.bincount(found.member, minlength=len(rule_of))
    counts = np.bincount(rule_of, member_counts, len(instance.rules)).astype(np.int64)
    first = np.append(0, np.cumsum(counts))
    source, target = np.empty((2, first[-1]), dtype=np.int64)
    member = np.empty(first[-1], dtype=np.uint32)
    outputs = [np.empty(len(order), dtype=np.uint32), first.copy(), source, target, member]
    FLOATS.run(_sort_edges, 6 * len(source), [found, order, rule_of], outputs)

    rate = np.empty(len(source))
    for rule, begin, end in zip(instance.rules, first[:-1], first[1:], strict=True):
        if begin < end:
            edges = slice(begin, end)
            rate[edges] = _rates(instance, rule, states, source[edges], rules, member[edges])
    graph = Graph(len(states), source, target, rate)
    rule_numbers = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    inside = len(states) - int(is_outside.sum())
    return Chain(instance, states, inside, graph, rule_numbers, np.zeros(len(rate), dtype=bool))


def _packing(instance: CoreInstance, cap: Array, reach: list[int]) -> _Packing:
    """The layout of the keys. An unbounded variable gets room for the `reach` of its jumps."""
    low = np.array(instance.low, dtype=np.int64)
    ends = [far if end is None else end for end, far in zip(instance.high, reach, strict=True)]
    high = np.array(ends, dtype=np.int64)
    bits = np.array([int(extent).bit_length() for extent in high - low], dtype=np.int64)
    if bits.sum() > _KEY_BITS or (instance.starts > cap).any():
        raise Unsuitable("its states do not fit into keys")
    return _Packing(bits.sum() - np.cumsum(bits), (1 << bits) - 1, low, cap.astype(np.int64), high)


def _unpacked(keys: Array, packing: _Packing) -> Array:
    """A row for each state. In memory they lie by columns, as most later steps read them."""
    columns = np.empty((len(packing.low), len(keys)), dtype=np.int64)
    for place, column in enumerate(columns):
        np.right_shift(keys, packing.shift[place], out=column)
        column &= packing.mask[place]
        column += packing.low[place]
    return columns.T


def _require_room(states: int, edges: int, variables: int, what: str) -> None:
    require("states", states, what)
    edge_bytes = edges * (EDGE_BYTES + FLOATS.itemsize)
    require("memory", edge_bytes + states * variables * _VARIABLE_BYTES, what)


def _search(instance: CoreInstance, rules: CompiledRules, packing: _Packing) -> _Found:
    """Run the kernel, and enlarge its arrays whenever it stops for want of room."""
    keys = np.unique(((instance.starts - packing.low) << packing.shift).sum(axis=1))
    counts = np.array([0, len(keys), 0])
    first_edge = np.zeros(1, dtype=np.int64)
    target = member = np.zeros(0, dtype=np.uint32)
    registers = np.zeros(len(rules.ranges), dtype=np.int64)
    members = len(rules.members)
    key_bits = int((packing.mask << packing.shift).sum()).bit_length()
    while counts[_EXPANDED] < counts[_FOUND]:
        expanded, states, edges = counts.tolist()
        if states > limits.states or edges > min(_COUNTED, limits.memory / _SEARCH_BYTES):
            _require_room(states, edges, len(packing.low), "The part of the chain found so far")
        room = max(_grown(states), _FIRST_ROOM) + members
        if room > _LARGEST_COUNT:
            raise Unsuitable("it has too many states")
        edge_room = max(_grown(edges), _FIRST_ROOM * members) + members
        keys = _resized(keys[:states], room)
        first_edge = _resized(first_edge[: expanded + 1], room + 1)
        target = _resized(target[:edges], edge_room)
        member = _resized(member[:edges], edge_room)
        slot_bits = (3 * room // 2).bit_length()
        is_direct = key_bits <= slot_bits + 1  # each key can have a slot of its own
        slots = np.zeros(1 << (key_bits if is_direct else slot_bits), dtype=np.uint32)
        hash_shift = 0 if is_direct else 64 - slot_bits
        work = _WORK_A_STEP * (room - expanded) * len(rules.program.action)
        outputs = [keys, first_edge, target, member, slots, registers, counts]
        if not FLOATS.run(_expand, work, [rules.program, packing, members, hash_shift], outputs):
            raise Unsuitable("a rule may have a fault")
        report(f"Found {counts[_FOUND]:,} states")
    _, states, edges = counts.tolist()
    return _Found(keys[:states], first_edge[: states + 1], target[:edges], member[:edges])


def _grown(length: int) -> int:
    return length + max(min(3 * length, _QUICK_GROWTH), length)


def _resized(array: Array, length: int) -> Array:
    longer = np.zeros(length, dtype=array.dtype)
    longer[: len(array)] = array
    return longer


@kernel
def _slot_of(key: int, keys: Array, slots: Array, hash_shift: int) -> int:
    """The slot that holds 1 + the place of `key` in `keys`, or else the empty one for it."""
    if not hash_shift:
        return key
    last = len(slots) - 1
    slot = ((key * _GOLDEN) >> hash_shift) & last
    while slots[slot] and keys[slots[slot] - 1] != key:
        slot = (slot + 1) & last
    return slot


@kernel
def _expand(
    program: Program,
    packing: _Packing,
    members: int,
    hash_shift: int,
    keys: Array,
    first_edge: Array,
    target: Array,
    member: Array,
    slots: Array,
    registers: Array,
    counts: Array,
) -> bool:
    """List the edges of one state after another, while those of all `members` would have room.

    New targets are appended to `keys`. False if a value is undefined or a jump is out of range.
    """
    state = counts[_EXPANDED]
    found = counts[_FOUND]
    edges = counts[_EDGES]
    for known in range(found):
        slots[_slot_of(keys[known], keys, slots, hash_shift)] = known + 1
    step_count = len(program.action)
    while state < found and found + members <= len(keys) and edges + members <= len(target):
        key = keys[state]
        step = 0
        for place in range(len(packing.low)):
            height = (key >> packing.shift[place]) & packing.mask[place]
            registers[place] = packing.low[place] + height
            if registers[place] > packing.cap[place]:
                step = step_count  # a state outside has no edges
        while step < step_count:
            step = max(step, 0)  # tells the compiler that this index is not negative
            value = program.constant[step]
            for term in range(program.first_term[step], program.first_term[step + 1]):
                value += program.factor[term] * registers[program.register[term]]
            if program.looks_up[step]:
                value = program.table[value]
                if value == UNDEFINED:
                    return False
            action = program.action[step]
            operand = program.operand[step]
            step += 1
            if action == TEST:
                if not value:
                    step = operand
            elif action == ASSIGN:
                if not packing.low[operand] <= value <= packing.high[operand]:
                    return False
                key += (value - registers[operand]) << packing.shift[operand]
            elif action == STORE:
                registers[operand] = value
            else:
                slot = _slot_of(key, keys, slots, hash_shift)
                if not slots[slot]:
                    keys[found] = key
                    found += 1
                    slots[slot] = found
                target[edges] = slots[slot] - 1
                member[edges] = operand
                edges += 1
                key = keys[state]
        state += 1
        first_edge[state] = edges
    counts[_EXPANDED] = state
    counts[_FOUND] = found
    counts[_EDGES] = edges
    return True


@kernel
def _sort_edges(
    found: _Found,
    order: Array,
    rule_of: Array,
    number: Array,
    next_free: Array,
    source: Array,
    target: Array,
    member: Array,
) -> None:
    """Number the states in their `order`, and list the edges by rule and then by source."""
    for state in range(len(order)):
        number[order[state]] = state
    for state in range(len(order)):
        for edge in range(found.first_edge[order[state]], found.first_edge[order[state] + 1]):
            rule = rule_of[found.member[edge]]
            position = next_free[rule]
            next_free[rule] = position + 1
            source[position] = state
            target[position] = number[found.target[edge]]
            member[position] = found.member[edge]


def _rates(
    instance: CoreInstance,
    rule: CoreRule,
    states: Array,
    source: Array,
    rules: CompiledRules,
    member: Array,
) -> Array:
    """The rates of one rule's edges, given the source and the member of each."""
    columns = {}
    for name in rule.rate.names:
        if name in rule.indices:
            index_values = [indices.get(name, 0) for indices in rules.members]
            columns[name] = np.array(index_values, dtype=float)[member]
        else:
            columns[name] = states[source, instance.names.index(name)].astype(float)
    rate = spread(rule.rate, columns, len(source))
    if not rate.min() > 0:
        raise Unsuitable("a rate is not positive")
    if rule.after is not None:
        weight_sums = np.bincount(source, rate)[source]
        if np.abs(weight_sums - 1).max() > float(SUM_TOLERANCE):
            raise Unsuitable("the weights of a clock's outcomes do not sum to 1")
    return rate
