"""`certify`, whose intervals must hold the oracle's values, and `verify`, which must pass them."""

import markovspec as ms

from .. import oracle
from .registry import check
from .waits import TOO_LARGE, expected_wait, options_of

ORACLE_ERROR = 1e-10  # the oracle works in floats, and proved intervals are narrower


def _holds(case, label, interval, expected):
    width = float(interval.high - interval.low)
    case.confirm(
        f"the width of {label}", 0 <= width <= 1e-12 * abs(expected) + 1e-24, str(interval)
    )
    case.agree(label, interval.low, expected, ORACLE_ERROR, absolute=1e-24)


def _is_checked_again(case, found, name):
    found.save("certificate.json")
    claims = ms.check_certificate("certificate.json").claims
    case.confirm("the certificate", claims[name] == found.interval(name), str(claims))
    case.confirm("explain", name in found.explain(), found.explain())
    case.survives(found, lambda restored: restored.interval(name).low)


@check("certify", cost=5)
def proved_means(case):
    found = case.call(ms.certify, digits=12)
    expected = case.long_run
    _holds(case, "size", found.measures["size"], expected.mean("n"))
    _holds(case, "n**2", found.mean("n**2"), expected.mean("n**2"))
    _holds(case, "n > 2", found.probability("n > 2"), expected.mean("n > 2"))
    _holds(case, "throughput", found.throughput("serve"), expected.throughput("serve"))
    case.confirm("judge", found.judge("size", f"{expected.mean('n'):.5f}") is True)
    case.confirm("judge", found.judge("size", f"{expected.mean('n') + 0.001:.5f}") is False)
    _is_checked_again(case, found, "size")


@check("certify", cost=4)
def proved_maximum(case):
    found = case.call(ms.certify, of="n", idle="n == 0", start={"n": 1})
    expected = oracle.Maximum(case.chain_from({"n": 1}), "n", "n == 0")
    _holds(case, "sf", found.sf(2), expected.sf(2))
    _holds(case, "cdf", found.cdf(2), expected.cdf(2))
    _holds(case, "pmf", found.pmf(1), expected.cdf(1))
    _is_checked_again(case, found, "sf(2)")


@check("certify", cost=4)
def proved_passage(case):
    race = case.call(ms.certify, to="n >= 3", avoid="n == 0", start={"n": 1})
    chain = case.chain_from({"n": 1})
    expected = oracle.Passage(chain, chain.holds("n >= 3"), chain.holds("n == 0"))
    _holds(case, "probability", race.probability, expected.probability)
    found = case.call(ms.certify, to="n >= 3", start={"n": 1})
    _holds(case, "mean", found.mean(), oracle.Passage(chain, chain.holds("n >= 3")).mean())
    _is_checked_again(case, found, "mean")


def _verifies(case, name, expected, **keywords):
    """The oracle's value passes as a printed one, and both of the package's values are it. So the
    oracle is asked first, and two general clocks at once are left out."""
    found = case.call(ms.verify, digits=17, expect={name: f"{expected:.6e}"}, **keywords)
    case.agree(name, found.values[name], expected)
    case.agree(f"the reference for {name}", found.reference[name], expected)
    case.confirm("ok", found.ok and not found.failures and not found.wrong, str(found))
    case.confirm("digits", found.digits[name] >= 10 and found.precision >= 17, str(found))
    case.confirm("residual", not found.residual or found.residual <= 1e-9, str(found))
    case.survives(found, lambda restored: restored.values[name])


@check("verify", without="two_general", cost=8)
def verified_means(case):
    expected = 1 if case.has("overload") else case.long_run.throughput("serve")
    _verifies(case, "throughput(serve)", expected)


@check("verify", without="two_general", cost=8)
def verified_maximum(case):
    expected = oracle.Maximum(case.chain_from({"n": 1}), "n", "n == 0")
    _verifies(case, "cdf(2)", expected.cdf(2), of="n", idle="n == 0", start={"n": 1})


@check("verify", without="two_general", cost=6)
def verified_passage(case):
    chain = case.chain_from({"n": 1})
    expected = oracle.Passage(chain, chain.holds("n >= 3"), chain.holds("n == 0")).probability
    _verifies(case, "probability", expected, to="n >= 3", avoid="n == 0", start={"n": 1})


@check("verify", without=f"{TOO_LARGE} overload two_general", light=True, cost=15)
def verified_wait(case):
    options = options_of(case, "fifo")
    _verifies(case, "mean", expected_wait(case, options).mean(), wait=options)
