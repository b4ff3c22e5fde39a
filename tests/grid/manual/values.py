"""For each page of the manual, its numbers from outside the package: formulas from textbooks, the
stored results of a separate program, and the oracle, which reads the model files by itself.

A page's function yields plain values, and a `Statement` for what its prose says in round figures.
"""

import csv
import decimal
import functools
import math
import re
import tomllib
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..oracle import Chain, LongRun, Maximum, Passage, Process, Transient, Wait

ROOT = Path(__file__).resolve().parents[3]
PAGES = {}
PAPERS = {
    "artalejo_chakravarthy": "Artalejo and Chakravarthy",
    "lopez_herrero_neuts": "Lopez-Herrero and Neuts",
    "artalejo_rajagopalan_sivasamy": "Artalejo, Rajagopalan and Sivasamy",
    "shin_moon": "Shin and Moon",
}


class Statement(NamedTuple):
    words: str  # as they stand in the page
    holds: bool


def page(function):
    PAGES[function.__name__.replace("_", "-").replace("readme", "README")] = function
    return function


# Models, and questions that several pages ask


def example(name, **more_rules):
    model = tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text(encoding="utf-8"))
    return model | {"rules": model["rules"] | more_rules}


def chain(model, values=None, top=300, start=None, **options):
    """With n cut at `top`, which each caller chooses so that the mass beyond does not matter."""
    process = Process(model, values, {"n": top}, **options)
    return Chain(process, process.starts(start))


def long_run(model, values=None, top=300):
    return LongRun(chain(model, values, top))


def retrial_in_decimals(rate, mu, theta, servers, places, top):
    """The mean orbit, the mean number at the servers and the blocking probability of the M/M/c/K
    retrial queue, to 70 digits. The flows between two sizes of the orbit give p(n, K), and the
    balance of the other states of level n is a tridiagonal system."""
    with decimal.localcontext(prec=70):
        rate, mu, theta = (decimal.Decimal(x.numerator) / x.denominator for x in (rate, mu, theta))
        service = [min(j, servers) * mu for j in range(places + 1)]
        above = [0] * (places + 1)
        total = orbit = present = blocked = 0
        for n in range(top, -1, -1):
            entering = [0, *((n + 1) * theta * p for p in above[:-1])]
            factors = [(0, 0)]  # p(n, j - 1) = constant + slope * p(n, j)
            for j in range(places):
                constant, slope = factors[-1]
                pivot = rate + service[j] + n * theta - rate * slope
                factors.append(((entering[j] + rate * constant) / pivot, service[j + 1] / pivot))
            above = [sum(entering) / rate if n < top else decimal.Decimal(1)]
            for constant, slope in reversed(factors[1:]):
                above.insert(0, constant + slope * above[0])
            total += sum(above)
            orbit += n * sum(above)
            present += sum(j * p for j, p in enumerate(above))
            blocked += above[-1]
        return orbit / total, present / total, blocked / total


def passage(model, to, avoid="false", values=None, **options):
    listed = chain(model, values, **options)
    return Passage(listed, listed.holds(to), listed.holds(avoid))


def quantile(cdf, q, high):
    return scipy.optimize.brentq(lambda time: cdf(time) - q, 0, high, xtol=1e-12, rtol=1e-13)


def about_a_maximum(above, *levels):
    """From P(max > k) for all k: the mean, the deviation, and the quantiles at these levels."""
    mean = sum(above)
    deviation = math.sqrt(sum((2 * k + 1) * p for k, p in enumerate(above)) - mean**2)
    return [mean, deviation, *(sum(p > 1 - level for p in above) for level in levels)]


def pollaczek_khinchine(rate, mean, second_moment):
    return rate * mean + rate**2 * second_moment / (2 * (1 - rate * mean))


@functools.cache
def retrial():
    """The stationary law of the example mmc_retrial, with a tail that is right down to 1e-20."""
    return long_run(example("mmc_retrial"), top=420)


def about_the_retrial_queue():
    yield from map(retrial().mean, ("orbit", "busy", "blocking"))
    yield from (math.sqrt(retrial().variance(name)) for name in ("n", "j"))


def retrial_sweep(rates, thetas):
    for rate in rates:
        for theta in thetas:
            yield long_run(example("mmc_retrial"), {"lambda": rate, "theta": theta}, 200).mean("n")


# The pages


@page
def readme():
    rate, theta, second_moment = 0.7, 0.5, 1.5  # Falin and Templeton's mean orbit of M/G/1
    yield rate**2 / (1 - rate) * (1 / theta + second_moment / 2)
    yield Statement("recomputes 873 printed results of four papers", len(table_cells()) == 873)
    starred = sum(cell["agrees"] == "no" for cell in table_cells())
    yield Statement(f"marks the {starred} that differ", True)


@page
def clocks():
    yield pollaczek_khinchine(0.5, 1, 1)
    yield pollaczek_khinchine(0.5, 1, math.exp(0.25))
    yield pollaczek_khinchine(0.5, 1, (0.5**2 + 0.8**2 + 1.7**2) / 3)
    yield 0.5 * math.expm1(0.1) / 0.1 / 0.8  # a time of 1 with restarts, done 1/0.8 times


@page
def command_line():
    load = decimal.Decimal("0.25")  # M/M/1
    yield from (load / (1 - load), load, load**4, load / (1 - load) ** 2)
    yield from about_the_retrial_queue()
    yield from retrial_sweep([1, 2, 3, 4], [0.5, 2])


@page
def five_papers():
    yield long_run(example("mmck_retrial"), {"c": 2, "K": 3, "rho": 0.8}).mean("n")
    yield long_run(example("finite_retrial")).mean("i")
    yield Maximum(chain(example("batch_negative"), top=21), "n", "n + j == 0").cdf(20)
    erlang = {"lambda": 0.6, "r": 3, "nu": 3}
    yield Maximum(chain(example("mg1_retrial"), erlang, top=6), "n", "n + j == 0").cdf(5)
    yield long_run(example("bmap_disasters"), top=250).mean("empty")


@page
def formulas():
    yield 20  # not a result: the percentage by which the self-check moves a symbol


@page
def gallery():
    centre = long_run(example("call_centre"), {"c": 22}, top=60)
    yield from map(centre.mean, ("orbit", "waiting", "served"))
    yield long_run(example("finite_retrial")).mean("Q")
    yield from about_the_tables()


def table_cells():
    """The rows of examples/tables, with the printed value and that of a separate program."""
    return [
        row | {"paper": path.stem}
        for path in sorted((ROOT / "examples" / "tables").glob("*.csv"))
        for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    ]


def about_the_tables():
    cells = table_cells()
    starred = [cell for cell in cells if cell["agrees"] == "no"]
    words = "873 printed results of four of these papers from the rules, and stars the 43"
    yield Statement(words, (len(cells), len(starred)) == (873, 43))
    for paper, authors in PAPERS.items():
        counts = [sum(cell["paper"] == paper for cell in some) for some in (cells, starred)]
        yield Statement("| {} | {} | {} |".format(authors, *counts), True)
    right = {cell["printed"]: cell["recomputed"] for cell in starred}
    yield Statement("printed as 232 is 218", right["232"] == "218")
    yield Statement("1.979259 is 1.879259", right["1.979259"].startswith("1.879259"))
    yield Statement("printed as 1.6441", "1.6441" in right)
    orbits = [cell for cell in starred if cell["quantity"] == "L0"]
    lowest = min(float(cell["printed"]) / float(cell["recomputed"]) for cell in orbits)
    yield Statement("low by up to 0.2%", round(100 * (1 - lowest), 1) == 0.2)


@page
def proofs():
    yield from about_the_retrial_queue()
    yield from map(long_run(example("finite_retrial")).mean, "QOT")
    yield 1.6441  # as Artalejo, Rajagopalan and Sivasamy print it
    yield Statement("An exact 4 lies between 3.999… and 4.000…", True)
    yield Statement("at a load of 0.9999", True)


@page
def retry_storm():
    model = example("retry_storm")

    def hours(values):
        process = Process(model, values)
        storm = process.text.function("storm")
        moves = process.moves
        process.moves = lambda state: [] if storm(*state.values) else moves(state)
        until = Chain(process, process.starts())
        return Passage(until, until.holds("storm")).mean() / 3600

    # With fewer retries, or for a rough factor, a lower cap R changes nothing and saves time.
    caps = {0.8: 100, 0.4: 55, 0.2: 40, 0.1: 30}
    by_retries = {p: hours({"p": p, "R": cap}) for p, cap in caps.items()}
    yield from by_retries.values()
    yield 60 * by_retries[0.8]
    yield long_run(model).mean("storm")
    yield Statement("A storm is a queue at 80% of its limit of 150", True)
    yield Statement("| 0.8 | 33 minutes |", round(60 * by_retries[0.8]) == 33)
    yield Statement("| 0.4 | 1.5 hours |", round(by_retries[0.4], 1) == 1.5)
    yield Statement("| 0.2 | 21 hours |", round(by_retries[0.2]) == 21)
    yield Statement("| 0.1 | 1.3 years |", round(by_retries[0.1] / 24 / 365, 1) == 1.3)
    factor = hours({"timeout": 0.5, "R": 40}) / by_retries[0.8]
    yield Statement("multiplies it by about 9", 8 < factor < 10)
    factor = hours({"lambda": 90, "timeout": 0.5, "R": 40}) / hours({"lambda": 90, "R": 40})
    yield Statement("At 90, the factor is below 3", factor < 3)


@page
def slots():
    late = 0.6 + 0.3**2 * 2 / (2 * (1 - 0.6))  # Geo/D/1: the load, and p² E[S(S - 1)] / 2(1 - load)
    yield from (late, late - 0.3, 0.7 * 0.3)


@page
def solvers():
    down = np.array([[3, 0], [0, 1]])
    local = np.array([[-5, 1], [2, -4]])
    passage_down = np.zeros((2, 2))
    for _ in range(500):
        passage_down = np.linalg.solve(-local, down + passage_down @ passage_down)
    yield from passage_down.ravel()
    yield from (1 / 3, 1 / 2)  # M/M/2 at a load of 1/2
    yield 0.75 / (1 - 0.75) * (0.75 + 3 / 1)  # the mean orbit of M/M/1


@page
def stability():
    yield (5 * 0.5 + 1.75 / (1 - 0.3)) * (1 - 0.5)  # the condition of Artalejo and Chakravarthy
    yield from (0.25, 0.8 - 1 + 0.25)  # b returns with probability p; the drift of a + p b


@page
def stationary():
    law = retrial()
    yield from about_the_retrial_queue()
    yield from (law.variance("n"), law.mean("n > 200"), law.throughput("retry"), law.sf("n", 40))
    yield from (law.pmf("n", k) for k in range(3))
    yield law.mean("n * (j == c)") / law.mean("j == c")
    yield from retrial_in_decimals(4, 1, Fraction(1, 2), 5, 5, top=800)
    yield 0.1**40  # the second of two queues in series is an M/M/1 queue, by Burke's theorem
    queue = long_run(example("gimc"), top=120)
    yield from (queue.mean("n >= c"), queue.before("arrive").mean("n >= c"))
    six = long_run(example("mmc_retrial"), {"c": 6}, top=150)
    yield from map(six.mean, ("orbit", "blocking", "n > 40"))
    yield from (six.variance("n"), six.throughput("retry"))


@page
def studies():
    model = example("mmc_retrial")
    yield from retrial_sweep([1, 4], [0.5, 1, 1.5, 2])
    yield from (passage(model, "n >= 30", values={"c": c}, top=30).mean() for c in (5, 6, 7))
    yield from map(long_run(model, {"c": 10}, top=80).mean, ("orbit", "busy", "blocking"))


@page
def symbolic():
    yield 3 * 51  # the phases of the levels 0..50
    yield 3 * (1 / 3)
    orbit = long_run(example("constant_retrial")).mean("orbit")
    yield from (6 * orbit, 6)  # a fraction
    light = chain(example("mmc_retrial"), {"c": 2, "lambda": 1}, top=5)
    yield from map(Maximum(light, "n", "n + j == 0").cdf, range(5))


@page
def time():
    model = example("mmc_retrial")
    peak = Maximum(chain(model, top=160), "n", "n + j == 0")
    above = [peak.sf(k) for k in range(160)]
    yield from about_a_maximum(above, 0.99, 0.999)
    yield above[100]
    masses = [0, *-np.diff([1, *above[:100]])]
    yield from (k for k in range(99) if masses[k] < masses[k + 1] > masses[k + 2])

    up = passage(model, "n >= 20", top=20)
    yield from (up.mean(), up.second_moment(), up.cdf(10), up.cdf(100), quantile(up.cdf, 0.9, 400))
    yield up.accumulated("throughput(block)")
    yield passage(model, "n == 0 and j == 0", start={"j": 1}).mean()
    race = passage(model, "n >= 20", "n == 0", top=20, start={"n": 10, "j": 5})
    yield from (race.probability, race.mean() / race.probability)
    yield passage(model, "n == 0", start=[(0.5, {"n": 1}), (0.5, {"n": 5})]).mean()

    from_empty = chain(model, top=150)
    for t in (1, 10, 40):
        course = Transient(from_empty, t)
        yield from (course.mean("n"), course.accumulated("n"))
    yield Transient(chain(model, top=150, start={"n": 50}), 10).mean("n > 40")
    usual = long_run(model, top=200)
    surge = chain(model, {"lambda": 4.8}, top=200)
    start = surge.vector(dict(zip(usual.chain.states, usual.weights, strict=True)))
    yield Transient(surge, 10, start).mean("n")
    from_ten = chain(model, top=150, start={"n": 10})
    for t in range(0, 41, 2):
        yield from map(Transient(from_ten, t).mean, ("orbit", "busy", "blocking"))


@page
def tutorial():
    text = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    desk = tomllib.loads(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])
    yield from (8 / 3, 2.4, 7 / 3, 1 / 3)  # the capacity with 8 agents and with 7, and the rates
    rates = Fraction("2.4"), Fraction(1, 3), Fraction(1, 2)
    waiting, _, blocking = retrial_in_decimals(*rates, 8, 8, top=900)
    yield from (waiting, blocking)
    yield Statement("58% of first calls find all agents busy", round(100 * blocking) == 58)
    for agents in (9, 10, 11):
        law = long_run(desk, {"c": agents}, top=150)
        yield from map(law.mean, ("waiting", "blocking", "n > 10", "n / lambda"))
    peak = Maximum(chain(desk, top=280), "n", "n == 0", in_long_run=True)
    yield from about_a_maximum([peak.sf(k) for k in range(280)], 0.5, 0.9, 0.99)
    backlog = passage(desk, "n >= 20", top=20)
    yield from (backlog.probability, backlog.mean(), backlog.cdf(60), backlog.cdf(480))

    desk["rules"]["give_up"] = {"when": "j == c", "rate": "0.1 * n * theta", "do": "n -= 1"}
    law = long_run(desk, top=120)
    yield from (law.mean("waiting"), law.throughput("give_up") / 2.4)
    agents = next(c for c in range(8, 20) if long_run(desk, {"c": c}, 120).mean("blocking") < 0.05)
    yield agents
    yield Wait(long_run(desk, {"c": agents}, 80), "n", arrivals=["answer", "engaged"]).cdf(1 / 3)


@page
def verification():
    mu = 1 / (25 * Fraction("0.975"))
    yield from retrial_in_decimals(1, mu, Fraction("0.05"), 25, 25, top=3000)
    yield 66.18  # as Shin and Moon print it


@page
def waiting():
    def must_wait(agents, load=10):
        """Erlang's C formula."""
        all_busy = load**agents / math.factorial(agents) / (1 - load / agents)
        return all_busy / (all_busy + sum(load**k / math.factorial(k) for k in range(agents)))

    def still_waiting(agents, t):
        return must_wait(agents) * math.exp(-(agents - 10) / 3 * t)

    yield 1 - still_waiting(14, 0.33)
    yield from (must_wait(14) * 3 / 4, math.log(must_wait(14) / 0.01) * 3 / 4)
    yield next(agents for agents in range(11, 30) if still_waiting(agents, 1 / 3) <= 0.2)
    yield from (still_waiting(13, 1), still_waiting(14, 1))

    impatient = example(
        "mmc_retrial",
        fail={"when": "j == c", "rate": "0.8 * n * theta"},
        give_up={"when": "j == c", "rate": "0.2 * n * theta", "do": "n -= 1"},
    )
    orbit = Wait(long_run(impatient, top=90), "n", count=["retry", "fail", "give_up"])
    yield from (orbit.probability("give_up"), orbit.mean(given="retry"))
    yield from (orbit.probability(picks=k) for k in (1, 2, 3))

    wait = Wait(retrial(), "n", arrivals=["arrive", "block"])
    yield from (wait.mean(), math.sqrt(wait.second_moment() - wait.mean() ** 2))
    yield from (1 - wait.cdf(0), 1 - wait.cdf(10))
    for theta in (0.5, 2):
        wait = Wait(long_run(example("mmc_retrial"), {"theta": theta}, top=170), "n")
        yield quantile(wait.cdf, 0.9, 12)
