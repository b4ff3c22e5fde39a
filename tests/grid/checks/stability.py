"""`stability`: at random points, the condition gives the verdict that the oracle's chain shows."""

import pickle

import markovspec as ms

from .. import oracle
from .formulas import NO_TRANSFORM, open_laws, roots_if_assumed, with_values
from .registry import check

CLEAR = 4  # the factor by which the mass must fall or rise over a quarter of the levels


def seems_stable(case):
    """Does the mass of a truncated chain fall towards the last levels? None if it is not clear."""
    top = 36 if len(case.unbounded) > 1 or case.has("patience_clocks") else 96
    long_run = oracle.LongRun(case.listed(dict.fromkeys(case.unbounded, top)))
    verdicts = []
    for name in case.unbounded:
        middle = long_run.mean(f"{top // 2} <= {name} < {3 * top // 4}")
        last = long_run.mean(f"{3 * top // 4} <= {name} < {top}")
        verdicts.append(
            True if last * CLEAR <= middle else False if last > CLEAR * middle else None
        )
    return False if False in verdicts else None if None in verdicts else True


def _arrival_rates(case, found):
    """The default, a high one, and those on both sides of the critical one."""
    rates = [case.number("lam"), 0.95]
    if case.unbounded and "lam" in map(str, getattr(found.condition, "free_symbols", ())):
        critical = float(found.critical("lam"))
        rates += [round(critical * factor, 4) for factor in (0.85, 1.15)]
    return [rate for rate in rates if rate <= 0.95 or not (case.slotted or case.has("assume"))]


def _compare(case, found, rates, arbitrary=False):
    if found.condition is None:
        raise ms.AccuracyError(f"undecided: {found.reason}")
    for rate in rates:
        there = case.at({"lam": rate})
        stable = seems_stable(there)
        if stable is None:
            continue
        said = found.holds({"lam": rate})
        case.confirm(f"holds at {rate}", said == stable, f"{said}, but the oracle has {stable}")
        laws = open_laws(there) if arbitrary else None
        if roots_if_assumed(found.assumptions, there, laws) is not None:
            said = bool(with_values(found.condition, there, laws).doit())
            case.confirm(f"the condition at {rate}", said == stable, f"{found}\nsays {said}")


@check("stability", needs="infinite", cost=2)
def stability(case):
    found = case.call(ms.stability)
    _compare(case, found, _arrival_rates(case, found))
    case.confirm("both sides", found.sufficient == found.necessary == found.condition)
    in_words = found.verdict()
    case.confirm("verdict", in_words.startswith("not stable") == case.has("overload"), in_words)
    restored = pickle.loads(pickle.dumps(found))
    texts = [(str(x), x.explain().splitlines()[0], x.latex()) for x in (restored, found)]
    case.confirm("pickling and printing", texts[0] == texts[1])


@check("stability", without="infinite", cost=20)
def stability_of_a_finite_queue(case):
    found = case.call(ms.stability)
    case.confirm("the condition", bool(found.condition) and found.holds(), str(found))


@check("stability", needs="law infinite", without=NO_TRANSFORM, cost=8)
def stability_for_any_law(case):
    found = case.call(ms.stability, arbitrary=True)
    _compare(case, found, [case.number("lam"), 0.4, 0.95], arbitrary=True)
