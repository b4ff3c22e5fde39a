"""Throughputs, and means before and after a rule, however the compiler has rewritten that rule.

The expected values come from conservation: customers leave at the rate at which they come, and a
level is crossed downward as often as upward.
"""

import math

import pytest

import markovspec as ms
from conftest import clock, close, declare, rule

BUSY = "n > 0"
ERLANG_ARRIVALS = clock("erlang(2, 2)", "n += 1")
SERVICES = {
    "exponential law that reads the state": clock("exponential(2 + min(n, 2))", "n -= 1", BUSY),
    "Erlang law that reads the state": clock("erlang(1 + (n > 1), 5)", "n -= 1", BUSY),
    "random first phase": clock("hyperexponential([0.3, 0.7], [2 + (n > 2), 6])", "n -= 1", BUSY),
    "copies": clock("erlang(2, 3)", "n -= 1", BUSY, copies="min(n, 2)"),
    "copies that read the state": clock("erlang(2, 3 + v)", "n -= 1", BUSY, copies="min(n, 2)"),
    "pause": clock("erlang(1 + (n > 1), 9)", "n -= 1", BUSY, pause="v == 1"),
    "fixed time that reads the state": clock("deterministic(0.2 + 0.1 * v)", "n -= 1", BUSY),
}


def check_crossings(result, rate):
    close(result.throughput("arrive"), rate)
    close(result.throughput("serve"), rate)
    arriving, leaving = result.before("arrive"), result.after("serve")
    close(leaving.mean("n"), arriving.mean("n"))
    close(leaving.probability("n > 6"), arriving.probability("n > 6"))
    close(result.before("serve").mean("n"), arriving.mean("n") + 1)
    assert leaving.distribution("n").modes() == arriving.distribution("n").modes()


@pytest.mark.parametrize("service", SERVICES)
def test_departures_match_arrivals(service):
    rules = {"arrive": ERLANG_ARRIVALS, "serve": SERVICES[service], "flip": rule(1, "v = 1 - v")}
    check_crossings(ms.stationary(declare({"n": "0..", "v": "0..1"}, rules)), 1)


def test_firings_in_slots():
    rules = {
        "arrive": {"probability": 0.25, "do": "n += 1"},
        "serve": clock("deterministic(1 + (n < 3))", "n -= 1", BUSY),
    }
    model = ms.Model(variables={"n": "0.."}, rules=rules, time="discrete")
    check_crossings(ms.stationary(model), 0.25)


def test_firings_beside_geometric_batches():
    rules = {
        "arrive": rule("0.2 * geometric(k, 0.5)", "n += k", each="k in 1.."),
        "serve": clock("exponential(2 + min(n, 2))", "n -= 1", BUSY),
        "tick": clock("erlang(3, 6)", "v = 1 - v"),
    }
    result = ms.stationary(declare({"n": "0..", "v": "0..1"}, rules))
    close(result.throughput("arrive"), 0.2)
    close(result.throughput("serve"), 0.4)
    close(result.throughput("tick"), 2)
    close(result.after("arrive").mean("n"), result.mean("n") + 2)


def test_exact_firings_of_a_rule_that_is_partly_a_clock():
    rules = {
        "arrive": clock("erlang(2, 2)", "n += 1", "n < 4"),
        "serve": clock("exponential(2 + min(n, 2))", "n -= 1", BUSY),
    }
    result = ms.stationary(declare({"n": "0..4"}, rules), exact=True)
    assert result.throughput("serve") == result.throughput("arrive")
    assert math.isclose(result.throughput("serve"), 1, rel_tol=0.01)
