"""Waiting times, against known values, formulas and a tagged customer written out by hand."""

import itertools
import json
import math
import pickle
import random
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.linalg

import markovspec as ms
from conftest import clock, close, rule
from markovspec.analyses.paths.customer_paths import CustomerPaths
from markovspec.cli import main
from models import named

CASES = json.loads((Path(__file__).parents[1] / "data" / "waiting.json").read_text())
IN_LINE = {"of": "max(n - c, 0)", "order": "fifo", "arrivals": ["arrive"]}
ONE_LINE = IN_LINE | {"of": "max(n - 1, 0)"}
DESK = {"c": 14, "lambda": "10/3", "mu": "1/3"}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_known_waits(case):
    model = named(case["model"], **case.get("laws", {}))
    wait = ms.waiting_time(model, case["values"], **case["ask"], count=case.get("count"))
    close(wait.mean(), case["mean"], 1e-10)
    if "second_moment" in case:
        close(wait.moment(2), case["second_moment"], 1e-10)
    for time, true in case.get("sf", {}).items():
        close(wait.sf(time), true, 1e-10)
    for k, true in enumerate(case.get("count_pmf", [])):
        close(wait.count.pmf(k), true, 1e-10)
    for name, true in case.get("probability", {}).items():
        close(wait.probability(name), true, 1e-10)
        close(wait.given(name).mean(), case["mean_given"][name], 1e-10)


def erlang_c(c, load):
    last = load**c / mpmath.factorial(c) * c / (c - load)
    return last / (last + sum(load**k / mpmath.factorial(k) for k in range(c)))


def test_erlang_c():
    wait = ms.waiting_time(named("mmc"), DESK, **IN_LINE)
    close(wait.cdf(0.33), 0.88785269269, 1e-10)
    waits = float(erlang_c(14, 10))
    close(wait.sf(100), waits * math.exp(-400 / 3))
    close(wait.quantile(0.99), 0.75 * math.log(100 * waits))
    assert wait.quantile(0.5) == 0
    close(pickle.loads(pickle.dumps(wait)).variance(), waits * (2 - waits) * 9 / 16)
    with mpmath.workdps(40):
        precise = ms.waiting_time(named("mmc"), DESK, **IN_LINE, digits=30)
        assert abs(precise.sf(3) / erlang_c(14, mpmath.mpf(10)) / mpmath.exp(-4) - 1) < 1e-30


@pytest.mark.parametrize("order", ["fifo", "lifo"])
def test_heavy_traffic_stays_linear_in_the_levels(order):
    wait = ms.waiting_time(
        named("mmc"), {"c": 100, "lambda": 99, "mu": 1}, **IN_LINE | {"order": order}
    )
    close(
        wait.moment(2), 2 * float(erlang_c(100, mpmath.mpf(99))) * (100 if order == "lifo" else 1)
    )
    assert wait.report.states < 2 * wait.report.levels


@pytest.mark.parametrize(
    ("law", "moments"),
    [
        ("deterministic(1)", [1, 1, 1]),
        ("uniform(0, 2)", [1, 4 / 3, 2]),
        ("gamma(0.5, 0.5)", [1, 3, 15]),
        ("weibull(2, 1)", [math.gamma(1 + k / 2) for k in (1, 2, 3)]),
        ("lognormal(0, 0.5)", [math.exp(k * k / 8) for k in (1, 2, 3)]),
    ],
)
def test_moments_of_the_mg1_queue(law, moments):
    """Takacs's recursion for the wait, and the busy period from its functional equation."""
    model, (a, b, c), rate = named("mg1", serve=law), moments, 0.7
    idle = 1 - rate * a
    second = 2 * (rate * b / 2 / idle) ** 2 + rate * c / 3 / idle
    close(ms.waiting_time(model, **ONE_LINE).moment(2), second)
    close(
        ms.waiting_time(model, **ONE_LINE | {"order": "random"}).moment(2), second * 2 / (1 + idle)
    )
    busy = ms.first_passage(model, to="n == 0", start={"n": 1})
    close(busy.moment(2), b / idle**3)
    close(busy.moment(3), c / idle**4 + 3 * rate * b**2 / idle**5)


def test_many_servers_by_a_rare_tag(monkeypatch):
    options = {"of": "n", "arrivals": ["arrive", "block"]}
    quick = ms.waiting_time(named("mmc_retrial"), {"c": 40, "lambda": 34}, **options)
    assert "rare tag" in quick.report.method
    monkeypatch.setattr("markovspec.analyses.methods.rare_tag_moments.MANY_PHASES", 1000)
    listed = ms.waiting_time(named("mmc_retrial"), {"c": 40, "lambda": 34}, **options)
    assert "tagged customer" in listed.report.method
    close(quick.moment(2), listed.moment(2))
    close(quick.variance(), listed.variance())


def random_queue(seed):
    """Rules as (phase, new phase, change, rate, is the rate for each customer?), and their
    orders."""
    draw = random.Random(seed)
    fixed = draw.choice(
        [["random"], ["fifo"], ["lifo"], ["fifo", "random"], ["fifo", "lifo", "random"]]
    )
    moves = [
        (0, 1, 1, False),
        (1, 0, -1, False),
        (1, 1, draw.randint(1, 3), False),
        (0, 0, -1, draw.random() < 0.5),
    ]
    moves += [
        (draw.randint(0, 1), draw.randint(0, 1), draw.randint(-3, 2), False)
        for _ in range(seed % 4)
    ]
    moves += [(1, 1, 0, False)]
    return [(*move, draw.randint(1, 20) / 10, draw.choice(fixed)) for move in moves]


def by_hand(moves, room, counted):
    """The start, and the rates between (n, phase, position): unpicked, picked, and out by rule."""
    states = list(itertools.product(range(room + 1), (0, 1)))
    tagged = {(n, i, p): None for n, i in states for p in range(n)}
    tagged, edges, generator = (
        {x: k for k, x in enumerate(tagged)},
        [],
        np.zeros((len(states),) * 2),
    )
    for (n, i), (name, (before, j, change, each, rate, order)) in itertools.product(
        states, enumerate(moves)
    ):
        if i == before:
            edges.append(
                (n, i, min(max(n + change, 0), room), j, rate * (n if each else 1), name, order)
            )
            generator[2 * n + i, 2 * edges[-1][2] + j] += edges[-1][4]
    long_run = scipy.linalg.null_space((generator - np.diag(generator.sum(axis=1))).T)[:, 0]
    start, (plain, picked) = np.zeros(len(tagged)), np.zeros((2, len(tagged), len(tagged)))
    out = np.zeros((len(moves), len(tagged)))
    for n, i, m, j, rate, name, order in edges:
        for p in range(n, m):
            start[tagged[m, j, p]] += long_run[2 * n + i] * rate
        size = max(n - m, int(m == n > 0 and name in counted))
        groups = {"fifo": [range(size)], "lifo": [range(n - size, n)]}.get(order) or list(
            itertools.combinations(range(n), size)
        )
        for p, group in itertools.product(range(n), groups):
            if p in group and m < n:
                out[name, tagged[n, i, p]] += rate / len(groups)
            else:
                target = tagged[m, j, p - sum(x < p for x in group) * (m < n)]
                (picked if p in group else plain)[tagged[n, i, p], target] += rate / len(groups)
    plain -= np.diag(plain.sum(axis=1) + picked.sum(axis=1) + out.sum(axis=0))
    return start / start.sum(), plain, picked, out


@pytest.mark.parametrize("seed", range(40))
def test_random_queues_against_a_customer_by_hand(seed):
    moves, room = random_queue(seed), 6
    rules = {
        f"r{k}": rule(
            f"{rate}{' * n' * each}", f"n = min(max(n + {change}, 0), {room}); i = {j}", f"i == {i}"
        )
        for k, (i, j, change, each, rate, _) in enumerate(moves)
    }
    counted = [1, len(moves) - 1]
    wait = ms.waiting_time(
        ms.Model({}, {"n": f"0..{room}", "i": "0..1"}, rules=rules),
        of="n",
        order={f"r{k}": move[-1] for k, move in enumerate(moves)},
        count=[f"r{k}" for k in counted],
    )
    start, plain, picked, out = by_hand(moves, room, counted)
    times, between = np.linalg.inv(-plain - picked), np.linalg.inv(-plain)
    later = start @ scipy.linalg.expm(1.5 * (plain + picked))
    ends, once = start @ times @ out[1], start @ between @ picked @ between
    pairs = [
        (wait.moment(3), 6 * (start @ times @ times @ times).sum()),
        (wait.sf(1.5), later.sum()),
        (wait.probability("r1"), ends),
        (wait.given("r1").mean(), start @ times @ times @ out[1] / ends),
        (wait.given("r1").sf(1.5), later @ times @ out[1] / ends),
        (wait.count.mean(), ends + (start @ times @ picked).sum()),
        (wait.count.pmf(1), start @ between @ out[1] + once @ (out.sum(axis=0) - out[1])),
        (wait.given("r1").count.pmf(2), once @ out[1] / ends),
    ]
    for found, true in pairs:
        close(found, true)


def test_impatient_customers_in_line():
    """In the Erlang A queue with theta = mu the number present is Poisson, and one who finds k
    ahead in the line is served with probability c / (c + k + 1)."""
    rules = {
        "arrive": rule("4", "n += 1"),
        "serve": rule("min(n, 3)", "n -= 1"),
        "leave": rule("max(n - 3, 0)", "n -= 1"),
    }
    wait = ms.waiting_time(
        ms.Model({}, {"n": "0.."}, rules=rules),
        of="max(n - 3, 0)",
        order={"serve": "fifo"},
        arrivals="arrive",
    )
    close(
        wait.probability("serve"),
        sum(math.exp(-4) * 4**n / math.factorial(n) * 3 / (n + 1) for n in range(3, 60)),
    )
    close(wait.probability("arrive"), 13 * math.exp(-4))
    assert wait.report.states < 2 * wait.report.levels


def test_slots():
    """The time in a Geo/Geo/1 queue is geometric."""
    rules = {
        "serve": {"probability": 0.5, "do": "n -= 1", "when": "n > 0"},
        "arrive": {"probability": 0.3, "do": "n += 1"},
    }
    wait = ms.waiting_time(
        ms.Model({}, {"n": "0.."}, rules=rules, time="discrete"), of="n", order="fifo"
    )
    stays = 0.5 / 0.7
    close(wait.sf(7.5), stays**7)
    close(wait.pmf(3), stays**2 * (1 - stays))
    close(wait.variance(), stays / (1 - stays) ** 2)
    assert wait.quantile(0.9) == math.ceil(math.log(0.1, stays))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (named("counted_retrial"), {"count": ["retry", "fail"], "arrivals": ["arrive", "block"]}),
        (named("batch_mg1_retrial"), {"count": "retry"}),
        (named("slotted_retrial"), {"order": "lifo", "count": "retry"}),
        (named("erlang_servers"), {"order": "fifo", "count": "retry"}),
    ],
    ids=["counted", "batches", "slots", "copies"],
)
def test_real_customers_agree(model, options):
    wait = ms.waiting_time(model, of="n", tol=1e-5, **options)  # far within any interval
    seen = ms.simulate(model, events=150_000, confidence=0.999, wait={"of": "n", **options}).wait
    assert wait.mean() in seen.mean() and wait.sf(4) in seen.sf(4)
    assert wait.count.mean() in seen.count.mean() and wait.count.pmf(1) in seen.count.pmf(1)
    assert wait.probability("retry") in seen.probability("retry")


def test_studies_take_a_wait():
    model, desk = named("mmc"), {"lambda": "10/3", "mu": "1/3"}
    best = ms.optimize(
        model,
        desk,
        minimize="c",
        over={"c": range(1, 30)},
        subject_to="wait.cdf(1/3) >= 0.8",
        wait=IN_LINE,
    )
    assert best.values["c"] == 14
    table = ms.sweep(model, {"c": [10, 14]}, desk, wait=IN_LINE, of=["wait.cdf(0.33)", "waits"])
    assert "UnstableError" in table["reason"][0]
    close(table["wait.cdf(0.33)"][1], 0.88785269269, 1e-10)
    close(table["waits"][1], float(erlang_c(14, 10)))
    found = ms.verify(
        model, DESK, wait=IN_LINE, digits=20, expect={"cdf(0.33)": "0.8879", "mean": "0.14"}
    )
    assert not found.failures and list(found.wrong) == ["mean"]


def test_the_command(capsys, tmp_path):
    line = [
        "mmc",
        "--set",
        "c=14,lambda=10/3,mu=1/3",
        "--order",
        "serve=fifo",
        "--arrivals",
        "arrive",
    ]
    assert (
        main(
            [
                "wait",
                *line,
                "--of",
                "max(n - c, 0)",
                "cdf(0.33)",
                "--json",
                "--plot",
                str(tmp_path / "w.png"),
            ]
        )
        == 0
    )
    close(json.loads(capsys.readouterr().out)["results"]["cdf(0.33)"], 0.88785269269, 1e-10)
    assert main(["simulate", *line, "--wait", "max(n - c, 0)", "--events", "1e5"]) == 0
    assert "mean wait" in capsys.readouterr().out
    assert main(["verify", *line]) == 2


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        ({"lambda": 50}, {}, ms.UnstableError, "not stable"),
        ({}, {"of": "n / 2"}, ms.ModelError, "must count customers"),
        ({}, {"of": "n - 1"}, ms.ModelError, "must count customers"),
        ({}, {"of": "c"}, ms.ModelError, "never rises"),
        ({}, {"of": "n + 1", "order": "lifo"}, ms.ModelError, "for ever"),
        ({}, {"order": "first"}, ms.ModelError, "unknown order"),
        ({}, {"order": {"serv": "fifo"}}, ms.ModelError, "unknown rule"),
        ({}, {"arrivals": ["come"]}, ms.ModelError, "unknown rule"),
        ({}, {"count": []}, ms.ModelError, "at least one rule"),
    ],
)
def test_errors(values, options, error, message):
    with pytest.raises(error, match=message):
        ms.waiting_time(named("mmc"), values, **{"of": "n"} | options)


def test_a_wrong_mean_fails_littles_law(monkeypatch):
    monkeypatch.setattr(CustomerPaths, "mean_waiting", lambda _: 1.0)
    with pytest.raises(ms.AccuracyError, match="Little"):
        ms.waiting_time(named("mmc"), of="n")


def test_a_fixed_service_with_an_atom_in_the_time_spent():
    """In the M/D/1 queue, those who find it empty stay just one unit of time."""
    stay = ms.waiting_time(
        ms.Model(
            {},
            {"n": "0.."},
            rules={
                "arrive": rule("0.5", "n += 1"),
                "serve": clock("deterministic(1)", "n -= 1", "n > 0"),
            },
        ),
        of="n",
        order="fifo",
    )
    assert stay.cdf(0.9) == 0
    close(stay.cdf(1), 0.5)
    close(stay.cdf(1.7), 0.5 * math.exp(0.35))
    close(stay.quantile(0.3), 1)


def test_the_wait_of_those_who_come_in_one_state():
    """They find two customers there, so they stay for three services."""
    rules = {
        "arrive": rule("0.3", "n += 1"),
        "extra": rule("0.2", "n += 1", "n == 2"),
        "serve": rule("1", "n -= 1", "n > 0"),
    }
    model = ms.Model({}, {"n": "0.."}, rules=rules)
    wait = ms.waiting_time(model, of="n", order="fifo", arrivals=["extra"])
    close(wait.mean(), 3)
    close(wait.sf(1), 2.5 / math.e)
