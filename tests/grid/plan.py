"""Which cells are run: a quick draw that covers the grid, or the full product."""

import itertools
import math
import random

from .cells import Cell
from .checks import CHECKS
from .features import FEATURES, fit_together, tags_of, unmet_needs

BUDGET = 40  # in a quick draw, the most that a check's cost times its features' sizes may be
MOST_FEATURES = 8
CHECKS_FOR_PAIRS = ("stationary_of_a_short_queue", "passage_up")


def _is_cell(check, features):
    tags = tags_of(features)
    return fit_together(features) and CHECKS[check].applies_to(tags)


def _cost(check, features):
    return CHECKS[check].cost * math.prod(FEATURES[name].size for name in features)


def _is_answered(check, features):
    return not Cell(check, features).possible_refusals()


def completions(check, features):
    """Every way to add the features that these, and the check, need."""
    if not _is_cell(check, features):
        return
    tags = tags_of(features)
    needs = [*unmet_needs(features), *(tag for tag in CHECKS[check].needs if tag not in tags)]
    if not needs:
        yield features
        return
    for name, feature in FEATURES.items():
        if needs[0] in feature.tags:
            yield from completions(check, (*features, name))


def is_complete(cell):
    return cell.features in completions(cell.check, cell.features)


def _simplest(checks, features):
    """The cheapest (check, features) that has these, and that is answered if any is; or None.
    Of the checks, an earlier one is preferred."""
    options = (
        (not _is_answered(check, whole), rank, _cost(check, whole), check, whole)
        for rank, check in enumerate(checks)
        for whole in completions(check, features)
    )
    best = min(options, default=None)
    return best and best[3:]


def _pairs(features):
    return set(map(frozenset, itertools.combinations(features, 2)))


def _filled(check, features, gain, chance):
    """Add the features with the most `gain(name, features)` while the model stays cheap. A refusal
    would hide them, so a cell that may end in one gets none."""
    candidates = chance.sample(list(FEATURES), len(FEATURES))
    while candidates and _is_answered(check, features):
        name = max(candidates, key=lambda name: gain(name, features) / FEATURES[name].size ** 0.5)
        candidates.remove(name)
        if not gain(name, features):
            break
        for larger in completions(check, (*features, name)) if name not in features else ():
            is_small = len(larger) <= MOST_FEATURES and _cost(check, larger) <= BUDGET
            if is_small and _is_answered(check, larger):
                features = larger
                break
    return features


def _cells_of_call(call, seed):
    """Cells in which the call meets each feature, and each of its checks is run."""
    chance = random.Random(f"{call} {seed}")
    checks = [name for name, check in CHECKS.items() if check.call == call]
    unmet = chance.sample(list(FEATURES), len(FEATURES))
    unmet.sort(key=lambda name: -FEATURES[name].size)
    unused = list(checks)
    cells = []
    while unmet or unused:
        if unmet:
            first = unmet.pop(0)
            is_costly = FEATURES[first].size > 4
            by_cost = sorted(checks, key=lambda name: CHECKS[name].cost)
            found = _simplest(by_cost if is_costly else [*unused, *by_cost], (first,))
        else:
            found = _simplest(unused[:1], ())
        if found:
            check, features = found
            features = _filled(check, features, lambda name, _: name in unmet, chance)  # noqa: B023
            cells.append(Cell.of(check, features, seed))
            unmet = [name for name in unmet if name not in features]
            unused = [name for name in unused if name != check]
    return cells


def quick(seed=0):
    """Each call against each feature, each check, and each pair of features, at least once."""
    calls = dict.fromkeys(check.call for check in CHECKS.values())
    cells = [cell for call in calls for cell in _cells_of_call(call, seed)]
    chance = random.Random(seed)
    met = set().union(
        *(_pairs(cell.features) for cell in cells if CHECKS[cell.check].call != "loads")
    )

    def new_pairs(name, features):
        return sum(frozenset((name, other)) not in met for other in features if other != name)

    largest_first = sorted(FEATURES, key=lambda name: -FEATURES[name].size)
    for pair in itertools.combinations(largest_first, 2):
        if frozenset(pair) in met:
            continue
        if found := _simplest(CHECKS_FOR_PAIRS, pair):
            check, features = found
            features = _filled(check, features, new_pairs, chance)
            cells.append(Cell.of(check, features, seed))
            met |= _pairs(features)
    return cells


def full(seed=0):
    """Each check against no feature, each one and each pair, in a random order."""
    chance = random.Random(seed)
    chosen = [x for size in (0, 1, 2) for x in itertools.combinations(FEATURES, size)]
    cells = {}
    for check, features in itertools.product(CHECKS, chosen):
        if options := list(completions(check, features)):
            answered = [whole for whole in options if _is_answered(check, whole)]
            cells[Cell.of(check, chance.choice(answered or options), seed)] = None
    return chance.sample(list(cells), len(cells))
