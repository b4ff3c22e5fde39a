"""Chains with many phases: iteration on a grid, and one of several variables as the level."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import markovspec as ms
from markovspec.analyses.methods import many_phases, one_as_level
from markovspec.analyses.methods.plain_truncation import PlainTruncation
from markovspec.compiler.driver import compile_model
from markovspec.solvers.levels import grid_iteration

ITERATION = "plain truncation, aggregation and GMRES with a checked error"
TWO = {"a": "0..", "b": "0.."}
SIZES = (0.5, 0.3, 0.2)  # of a batch, and also the entry probabilities of a service
STAGES = [[-2, 1, 0], [0, -1.5, 0.5], [0.2, 0, -0.7]]
LONG_OR_SHORT = "hyperexponential([0.8, 0.2], [2, 1/3])"  # its moments are 1 and 4


def close(value):
    return pytest.approx(value, rel=1e-10, abs=0)


@pytest.fixture
def iterates(monkeypatch):
    """Let small models take the way of large ones, with or without compiled loops."""
    monkeypatch.setattr(many_phases, "LEAST_PHASES", 0)
    monkeypatch.setattr(many_phases, "LEAST_ALIKE_PHASES", 0)
    monkeypatch.setattr(many_phases, "WORK_AN_EDGE", 0)
    monkeypatch.setattr(many_phases.ManyPhases, "_is_compiled", True)


def batch_retrial(servers, rate, retrials="n"):
    """The M^X/PH/c retrial queue."""
    rules = {
        "arrive": {
            "rate": f"{rate} * q[k - 1]",
            "each": "k in 1..3",
            "do": "j = min(j + k, c); n += max(j + k - c, 0)",
        },
        "serve": {"after": "phase_type(q, S)", "when": "j > 0", "copies": "j", "do": "j -= 1"},
        "retry": {"rate": retrials, "when": "j < c and n > 0", "do": "n -= 1; j += 1"},
    }
    parameters = {"c": servers, "q": list(SIZES), "S": STAGES}
    return ms.Model(parameters, {"n": "0..", "j": "0..c"}, rules=rules)


def orbit_by_hand(servers, rate, top):
    """The distribution of the orbit in `batch_retrial`, from Kronecker products."""
    counts = [x for x in itertools.product(range(servers + 1), repeat=3) if sum(x) <= servers]
    unit = np.eye(3, dtype=int)
    enter, serve = np.zeros((2, len(counts), len(counts)))
    for (row, x), stage in itertools.product(enumerate(counts), range(3)):
        if sum(x) < servers:
            enter[row, counts.index(tuple(x + unit[stage]))] = SIZES[stage]
        if x[stage]:
            serve[row, counts.index(tuple(x - unit[stage]))] = -x[stage] * sum(STAGES[stage])
            for other in {0, 1, 2} - {stage}:
                moved = tuple(x - unit[stage] + unit[other])
                serve[row, counts.index(moved)] = x[stage] * STAGES[stage][other]
    same = sparse.identity(top + 1)
    full = np.diag([1.0 * (sum(x) == servers) for x in counts])
    one = (sparse.kron(same, enter) + sparse.kron(sparse.eye(top + 1, k=1), full)).tocsr()
    rates = sparse.kron(same, serve) + sparse.kron(sparse.diags(np.arange(1.0, top + 1), -1), enter)
    rates += rate * one @ (SIZES[0] * one**0 + SIZES[1] * one + SIZES[2] * one @ one)
    balance = (rates - sparse.diags(np.asarray(rates.sum(axis=1)).ravel())).T.tocsc()
    factors = linalg.splu(-balance[1:, 1:], diag_pivot_thresh=0)
    times = np.append(1, factors.solve(balance[1:, 0].toarray().ravel()))
    return times.reshape(top + 1, -1).sum(axis=1) / times.sum()


def test_iteration_gives_small_probabilities_all_their_digits(iterates):
    result = ms.stationary(batch_retrial(3, 0.4))
    orbit = orbit_by_hand(3, 0.4, 200)
    assert result.mean("n") == close(orbit @ np.arange(201))
    assert result.probability("n >= 100") == close(orbit[100:].sum())
    assert orbit[100:].sum() < 1e-15
    assert result.throughput("serve") == close(0.4 * 1.7)
    assert result.report.method == ITERATION
    assert result.report.residual < 1e-14


def test_iteration_with_levels_that_are_alike(iterates):
    """By Little's law, the busy servers are the throughput times the mean service time."""
    result = ms.stationary(batch_retrial(3, 0.4, retrials="2 + (n > 3)"))
    mean_service = np.dot(SIZES, np.linalg.solve(STAGES, -np.ones(3)))
    assert result.mean("j") == close(0.4 * 1.7 * mean_service)
    assert result.report.method == ITERATION


def test_an_iteration_that_stalls_hands_over(iterates, monkeypatch):
    monkeypatch.setattr(grid_iteration, "ROUNDS", 1)
    result = ms.stationary(batch_retrial(3, 0.2))
    assert result.mean("n") == close(orbit_by_hand(3, 0.2, 100) @ np.arange(101))
    assert result.report.method != ITERATION


def test_a_grid_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(ms.limits, "memory", 2e7)
    with pytest.raises(ms.LimitError, match="memory"):
        ms.stationary(batch_retrial(7, 2.2))


def preemptive(rate, high_law=LONG_OR_SHORT, batch=1):
    rules = {
        "high": {"rate": rate, "do": "a += 1"},
        "low": {"rate": rate / batch, "do": f"b += {batch}"},
        "first": {"after": high_law, "when": "a > 0", "do": "a -= 1"},
        "second": {"after": "erlang(4, 4)", "when": "b > 0", "pause": "a > 0", "do": "b -= 1"},
    }
    return ms.Model({}, TWO, rules=rules)


@pytest.mark.parametrize(
    ("law", "second_moment", "batch"), [(LONG_OR_SHORT, 4, 1), ("deterministic(1)", 1, 3)]
)
def test_preemptive_priority(law, second_moment, batch):
    """The mean sojourn in the preemptive M/G/1 queue; a customer also waits for half its batch."""
    result = ms.stationary(preemptive(0.45, law, batch))
    work = 0.45 * (second_moment + 1.25 + batch - 1) / 2 / 0.1
    assert result.mean("b") == close(0.45 * (work + (batch + 1) / 2) / 0.55)
    assert result.mean("a") == close(0.45 + 0.45**2 * second_moment / 2 / 0.55)
    assert result.throughput("second") == close(0.45)
    assert result.report.method.startswith("G matrix in b")
    assert result.report.residual < 1e-14


def test_priority_with_markovian_arrivals():
    """G has two columns. Both classes are served alike, so their sum is an MMPP/M/1 queue."""
    switch = {"rate": "0.2 + 0.1 * v", "do": "v = 1 - v"}
    classes = {
        "high": {"rate": "0.3 + 0.4 * v", "do": "a += 1"},
        "low": {"rate": "0.5 - 0.2 * v", "do": "b += 1"},
        "serve": {"rate": 1, "when": "a + b > 0", "do": "a -= a > 0; b -= a == 0"},
    }
    together = {
        "arrive": {"rate": "0.8 + 0.2 * v", "do": "n += 1"},
        "serve": {"rate": 1, "when": "n > 0", "do": "n -= 1"},
    }
    result = ms.stationary(ms.Model({}, TWO | {"v": "0..1"}, rules=classes | {"switch": switch}))
    total = ms.stationary(
        ms.Model({}, {"n": "0..", "v": "0..1"}, rules=together | {"switch": switch})
    )
    assert result.mean("a + b") == close(total.mean("n"))
    assert result.probability("a + b == 300") == close(total.probability("n == 300"))
    assert result.report.method.startswith("G matrix in b")


def test_a_level_that_falls_in_every_phase():
    """A tandem has the product form."""
    rules = {
        "enter": {"rate": 0.45, "do": "a += 1"},
        "move": {"rate": 1, "when": "a > 0", "do": "a -= 1; b += 1"},
        "leave": {"rate": 0.5, "when": "b > 0", "do": "b -= 1"},
    }
    result = ms.stationary(ms.Model({}, TWO, rules=rules))
    assert result.mean("b") == close(9)
    assert result.probability("a == 3 and b == 200") == close(0.55 * 0.45**3 * 0.1 * 0.9**200)
    assert result.report.method.startswith("G matrix in b")


@pytest.mark.parametrize("law", ["erlang(2, 2)", "hyperexponential([0.5, 0.5], [2, 2/3])"])
def test_phase_type_retrial_times_need_one_more_count(law):
    rules = {
        "arrive": {"rate": 1, "do": "n += j == 3; j = min(j + 1, 3)"},
        "serve": {"rate": "j", "do": "j -= 1"},
        "retry": {"after": law, "when": "n > 0", "copies": "n", "do": "n -= j < 3; j += j < 3"},
    }
    model = ms.Model({}, {"n": "0..", "j": "0..3"}, rules=rules)
    instance = compile_model(model, None).instance
    assert len(instance.names) == 3
    assert instance.instant is None
    assert ms.stationary(model).mean("j") == close(1)


def orbit_by_stages(entry, rates, top):
    """States and their probabilities, for 2 servers, pairs of arrivals at the rate 0.2, and retrial
    times that are hyperexponential. A state has the busy servers and the counts of each kind."""
    states = [x for x in itertools.product(range(3), range(top), range(top)) if sum(x[1:]) < top]
    row_of = {state: row for row, state in enumerate(states)}
    matrix = sparse.lil_matrix((len(states), len(states)))
    for (busy, *counts), row in row_of.items():
        moves = [(busy, (busy - 1, *counts))]
        for kinds in itertools.product(range(2), repeat=busy):  # of those who join the orbit
            chance = np.prod([entry[kind] for kind in kinds])
            moves.append((0.2 * chance, (2, counts[0] + kinds.count(0), counts[1] + sum(kinds))))
        for old in range(2):
            left = np.subtract(counts, np.eye(2, dtype=int)[old])
            rate = counts[old] * rates[old]
            moves.append((rate, (busy + 1, *left)))
            if busy == 2:
                moves.append((rate * entry[1 - old], (2, left[0] + old, left[1] + 1 - old)))
        for rate, target in moves:
            if rate and target in row_of:
                matrix[row_of[target], row] += rate
                matrix[row, row] -= rate
    balance = matrix.tocsc()
    factors = linalg.splu(-balance[1:, 1:], diag_pivot_thresh=0)
    times = np.append(1, factors.solve(balance[1:, 0].toarray().ravel()))
    return np.array(states), times / times.sum()


def test_batches_with_phase_type_retrial_times(monkeypatch):
    monkeypatch.setattr(one_as_level, "LEAST_ITERATED", 0)
    monkeypatch.setattr(one_as_level.OneAsLevel, "_is_compiled", True)
    law = "hyperexponential([0.3, 0.7], [3, 1])"
    rules = {
        "arrive": {"rate": 0.2, "do": "n += max(j, 0); j = 2"},
        "serve": {"rate": "j", "do": "j -= 1"},
        "retry": {"after": law, "when": "n > 0", "copies": "n", "do": "n -= j < 2; j += j < 2"},
    }
    result = ms.stationary(ms.Model({}, {"n": "0..", "j": "0..2"}, rules=rules))
    states, probabilities = orbit_by_stages((0.3, 0.7), (3, 1), 50)
    orbit = states[:, 1:].sum(axis=1)
    assert result.mean("n") == close(probabilities @ orbit)
    assert result.probability("n == 20") == close(probabilities[orbit == 20].sum())
    assert result.throughput("serve") == close(0.4)
    assert result.report.method == ITERATION


def test_a_growing_family_takes_few_solves(monkeypatch):
    """Each customer leaves with some chance while the server is away. Flows balance."""
    solves = []
    solve = PlainTruncation._solve
    monkeypatch.setattr(PlainTruncation, "_solve", lambda *args: solves.append(1) or solve(*args))
    rules = {
        "arrive": {"rate": 0.99, "do": "n += 1"},
        "back": {"rate": 0.3, "when": "v == 0 and n > 0", "do": "v = 1"},
        "serve": {"rate": 1, "when": "v == 1", "do": "n -= 1; v = n > 1"},
        "leave": {
            "rate": "0.5 * binomial(k, n, 0.3)",
            "when": "v == 0",
            "each": "k in 1..n",
            "do": "n -= k",
        },
    }
    result = ms.stationary(ms.Model({}, {"n": "0..", "v": "0..1"}, {"size": "n"}, rules=rules))
    assert result.mean("v + 0.15 * n * (1 - v)") == close(0.99)
    assert len(solves) <= 6


def test_the_laws_of_one_clock_share_their_phase():
    """Renewal theory: a stay lasts as long as the law that is read at its start says."""
    law = "hyperexponential([0.25 + 0.25 * a, 0.75 - 0.25 * a], [1 + a, 4])"
    rules = {
        "turn": {"after": law, "do": "a = (a + 1) % 3"},
        "flip": {"after": "erlang(5, 1)", "do": "b = 1 - b"},
    }
    model = ms.Model({}, {"a": "0..2", "b": "0..1"}, rules=rules)
    assert compile_model(model, None).instance.names == ("a", "b", "turn_law", "turn_phase")
    stays = [(0.25 + 0.25 * a) / (1 + a) + (0.75 - 0.25 * a) / 4 for a in range(3)]
    assert ms.stationary(model).probability("a == 1 and b == 0") == close(stays[1] / sum(stays) / 2)
