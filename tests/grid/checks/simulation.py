"""`simulate`: its intervals hold the oracle's values."""

import markovspec as ms

from .. import oracle
from .registry import check
from .waits import TOO_LARGE, expected_wait, options_of

# So high that a right simulator passes a draw of many thousand intervals
OPTIONS = {"confidence": 1 - 1e-7, "events": 60_000}

# A run does not reach the rare state, nor settle in heavy traffic. It can follow two general clocks
# at once, but the oracle cannot.
UNFIT = "slow_state heavy_traffic two_general"


def _holds(case, label, estimate, expected):
    holds = estimate.low - 1e-12 <= expected <= estimate.high + 1e-12
    case.confirm(label, holds, f"{estimate}, but the oracle has {expected!r}")
    case.confirm(label, estimate.low <= estimate.value <= estimate.high, str(estimate))


@check("simulate", without=UNFIT, cost=6)
def simulated_means(case):
    seed = case.random.randrange(1000)
    run = case.call(ms.simulate, seed=seed, **OPTIONS)
    for name in ("size", "empty"):
        _holds(case, name, run.measures[name], case.long_run.mean(name))
    case.confirm("notes", not any('"size"' in note for note in run.notes), str(run.notes))
    settings = {"confidence": run.confidence, "events": run.events}
    case.confirm("the settings", settings == OPTIONS and run.seed == seed, str(settings))
    case.survives(run, lambda restored: restored.measures["size"].value)


@check("simulate", without=f"{UNFIT} overload vacations general+retrials", cost=6)
def simulated_maximum(case):
    """See `maximum_in_the_long_run`."""
    run = case.call(ms.simulate, seed=1, of="n", idle="n == 0", **OPTIONS)
    expected = oracle.Maximum(case.chain, "n", "n == 0", in_long_run=True)
    _holds(case, "cdf", run.maximum.cdf(1), expected.cdf(1))
    _holds(case, "sf", run.maximum.sf(1), expected.sf(1))


@check("simulate", without=f"{UNFIT} {TOO_LARGE} overload", light=True, cost=8)
def simulated_wait(case):
    options = options_of(case, case.random.choice(["random", "fifo", "lifo"]))
    run = case.call(ms.simulate, seed=1, wait=options, **OPTIONS)
    expected = expected_wait(case, options)
    _holds(case, "mean", run.wait.mean(), expected.mean())
    if not case.has("general"):
        _holds(case, "cdf", run.wait.cdf(2), expected.cdf(2))
