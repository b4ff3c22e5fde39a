"""`sweep`, `sensitivity` and `optimize`: the oracle solves each point by itself."""

import markovspec as ms

from .. import oracle
from .registry import check
from .waits import TOO_LARGE, expected_wait, options_of


def _two_rates(case):
    return [round(0.8 * case.number("lam"), 3), case.number("lam")]


def _sweep(case, **keywords):
    """The rows of a sweep over two arrival rates, each with the case at that rate."""
    table = case.call(ms.sweep, grid={"lam": _two_rates(case)}, **keywords)
    for reason in table.get("reason", ()):
        if isinstance(reason, str) and reason:
            kind, _, message = reason.partition(": ")
            raise getattr(ms, kind)(message)
    return [(row, case.at({"lam": row["lam"]})) for row in table.to_dict("records")]


@check("sweep", cost=2)
def sweep(case):
    first = _sweep(case, of=["size", "n > 2"], tol=1e-10, checkpoint="rows.jsonl", jobs=1)
    for row, there in first:
        case.agree("size", row["size"], there.long_run.mean("n"))
        case.agree("n > 2", row["n > 2"], there.long_run.mean("n > 2"))
    resumed = _sweep(case, of=["size", "n > 2"], tol=1e-10, checkpoint="rows.jsonl", client=None)
    case.agree("the checkpoint", resumed[0][0]["size"], first[0][0]["size"], relative=0)


@check("sweep", without="infinite", cost=6)
def sweep_of_maxima(case):
    """The oracle sums the mean over all levels."""
    for row, there in _sweep(case, max_level="n", digits=17):
        expected = oracle.Maximum(there.chain, "n", there.at_home())
        case.agree("mean", row["mean"], sum(map(expected.sf, range(case.number("K")))))


@check("sweep", without=TOO_LARGE, light=True, cost=8)
def sweep_of_waits(case):
    options = options_of(case, "lifo")
    for row, there in _sweep(case, wait=options, of="wait.moment(2)"):
        case.agree("moment", row["wait.moment(2)"], expected_wait(there, options).second_moment())


def _slope(case):
    """Of the mean of n in the arrival rate, by a central difference of sixth order."""
    rate = case.number("lam")
    step = rate / (2000 if case.has("heavy_traffic", "slow_state") else 300)

    def mean(steps):
        there = case.at({"lam": rate + steps * step})
        return oracle.LongRun(there.listed(case.tops)).mean("n")

    return sum(c * (mean(k) - mean(-k)) for k, c in [(1, 45), (2, -9), (3, 1)]) / (60 * step)


@check("sensitivity", cost=10)
def sensitivity(case):
    found = case.call(ms.sensitivity, of="size", wrt="lam")
    case.agree("the slope", found, _slope(case), relative=1e-8)


@check("sensitivity", without="infinite general", cost=15)
def sensitivity_digits(case):
    """Five solves with many digits are quick only for a finite Markov chain."""
    found = case.call(ms.sensitivity, of="n", wrt="lam", digits=17)
    case.agree("the slope", found, _slope(case), relative=1e-8)


@check("optimize", without="overload two_general", cost=3)
def optimum(case):
    """The highest of three arrival rates at which the queue is empty often enough. The bound
    comes from the oracle, so that must have a stationary law."""
    low, middle = _two_rates(case)
    rates = [round(low / 2, 4), low, middle]
    empty = [case.at({"lam": rate}).long_run.mean("n == 0") for rate in (low, middle)]
    bound = f"empty >= {sum(empty) / 2:.12f}"
    best = case.call(ms.optimize, maximize="lam + size", over={"lam": rates}, subject_to=bound)
    size = case.at({"lam": low}).long_run.mean("n")
    case.agree("the rate", best.values["lam"], low)
    case.agree("the objective", best.objective, low + size)
    case.agree("the measures", best.measures["size"], size)
    case.survives(best, lambda restored: restored.objective)


@check("optimize", without=TOO_LARGE, light=True, cost=8)
def optimum_of_a_wait(case):
    options = options_of(case, "fifo")
    rates = _two_rates(case)
    best = case.call(ms.optimize, minimize="wait.mean", over={"lam": rates}, wait=options)
    least = min(expected_wait(case.at({"lam": rate}), options).mean() for rate in rates)
    case.agree("the objective", best.objective, least)
