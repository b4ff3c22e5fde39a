"""The features of the language. Each is a function that changes a `Draft` of a queue.

They are applied in the order in which they stand here. A model has at most one feature of a group.

Checks and refusals speak of models by their *tags*. These are the names of the features, and:

    finite, infinite   whether n has an upper end
    clock              a rule has `after`
    phases, general    a law is of phase type, or is not; in slots none is general
    two_general        two general clocks can run at once
    integrated         the oracle has the law only as a quadrature rule
    speed              the law reads the parameter mu
    family, endless    a rule has `each`; its range has no end
    drains             customers also leave in a way that makes any load stable
    irrational         a rate is no fraction
"""

from collections.abc import Callable
from typing import NamedTuple

import scipy.stats

from .draft import Draft


class Feature(NamedTuple):
    change: Callable
    tags: frozenset  # its name, its group, and words for what it has in common with others
    group: str | None
    without: frozenset  # the tags of the features that it cannot be written together with
    needs: str | None  # a tag that another feature of the model must have
    size: float  # about the factor by which it makes a solve costlier


FEATURES = {}


def feature(tags="", group=None, without="", needs=None, size=1):
    def register(change):
        words = frozenset([change.__name__, *tags.split(), *filter(None, [group])])
        entry = Feature(change, words, group, frozenset(without.split()), needs, size)
        FEATURES[change.__name__] = entry
        return change

    return register


def tags_of(names):
    """The tags of these features, and those that follow from their meeting."""
    tags = frozenset().union(*(FEATURES[name].tags for name in names))
    if "infinite" not in tags:
        tags |= {"finite"}
    if "slots" in tags:
        return tags - {"general"}  # in slots every clock has phases
    general = [name for name in names if "general" in FEATURES[name].tags]
    has_general_service = any(FEATURES[name].group == "law" for name in general)
    if ("general_arrivals" in tags and len(general) > 1) or (
        "copies" in tags and has_general_service
    ):
        return tags | {"two_general"}  # two clocks without phases can run at once
    return tags


def fit_together(names):
    """Can one model have all these features?"""
    groups = [FEATURES[name].group for name in names if FEATURES[name].group]
    tags = tags_of(names)
    return len(set(groups)) == len(groups) and not any(FEATURES[n].without & tags for n in names)


def unmet_needs(names):
    return sorted({FEATURES[name].needs for name in names} - tags_of(names) - {None})


def drafted(names, random, light=False):
    """The draft with these features. A `light` one has few customers, for costly questions."""
    draft = Draft(random, light)
    for name, entry in FEATURES.items():
        if name in names:
            entry.change(draft)
    return draft


# Time and space


@feature(size=2)
def slots(draft):
    draft.slotted = True


@feature("infinite", group="space", size=3)
def unbounded(draft):
    draft.capacity = None


@feature("infinite", group="space", size=25)
def two_unbounded(draft):
    """Two queues in series, so that the tail of b is fed through n."""
    draft.capacity = None
    draft.load = min(draft.load, draft.number(0.15, 0.22))
    draft.parameters["nu"] = draft.number(0.75, 0.95)
    draft.variables["b"] = "0.."
    draft.next_queue = "b"
    draft.rule("leave", "nu", "b -= 1", "b > 0")


@feature("infinite", group="space", size=12)
def heavy_traffic(draft):
    draft.capacity = None
    draft.load = draft.number(0.75, 0.8)  # with the slowest law that is 0.94


@feature("infinite", group="space", without="drains", size=4)
def overload(draft):
    """An unstable queue, whatever the other features take away."""
    draft.capacity = None
    draft.parameters |= {"lam": 0.95 if draft.slotted else 1.4, "mu": 0.2}
    draft.least_top = 260


@feature("infinite", group="space", without="slots clock drains", size=4)
def slow_state(draft):
    """Far out there is a state that is seldom reached, and then held for very long."""
    draft.capacity = None
    draft.load = draft.number(0.4, 0.45)
    draft.pace = "(1e-36 if n == 100 else 1)"
    draft.least_top = 170


@feature(size=1.5)
def lower_end(draft):
    """A variable whose range begins below 0."""
    draft.variables["x"] = "-1..0"
    draft.rule("swing", 0.3, "x = -1 - x", "n == 0 or x == 0")


# The shape of the queue


@feature("clock", without="slots", needs="law", size=2)
def copies(draft):
    draft.servers = 2
    draft.work /= 1.5
    draft.service["copies"] = "min(n, 2)"


@feature(size=2)
def retrials(draft):
    draft.has_orbit = True
    draft.parameters["theta"] = draft.number(0.4, 0.7)
    draft.variables["s"] = f"0..{draft.servers}"
    rate = "1 - (1 - theta)**n" if draft.slotted else "n * theta"
    draft.rule("retry", rate, "n -= 1; s += 1", f"n > 0 and s < {draft.servers}")
    if "copies" in draft.service:
        draft.service["copies"] = "s"


# Families


@feature("family", group="batch")
def batches(draft):
    draft.parameters["p"] = draft.number(0.6, 0.8)
    draft.batch = "1..2", "(p if k == 1 else 1 - p)"
    draft.work *= 1.4


@feature("family endless", group="batch", size=3)
def geometric_batches(draft):
    draft.parameters["p"] = draft.number(0.8, 0.9)
    draft.batch = "1..", "geometric(k, p)"
    draft.work *= 1.25


@feature("family endless irrational", group="batch", size=3)
def poisson_batches(draft):
    draft.parameters["g"] = draft.number(0.3, 0.5)
    forms = [("1..", "positive_poisson(k, g)"), ("0..", "poisson(k, 1 + g / 2)")]
    draft.batch = draft.random.choice(forms)
    draft.work *= 1.3


@feature("family drains", size=4)
def growing_family(draft):
    """Each customer is lost with some probability, so the family grows with the state."""
    draft.rule("thin", "0.1 * binomial(k, n, 0.3)", "n -= k", each="k in 1..n")


@feature("family")
def power_of_level(draft):
    if draft.has_orbit and draft.slotted:  # the probability that no member fires is the power
        retry = draft.rules["retry"]
        retry["each"] = "k in 1..2"
        retry["probability"] = f"({retry['probability']}) * (0.75 if k == 1 else 0.25)"
    rate = "0.04 * (1 - 0.5**n) * (0.75 if k == 1 else 0.25)"
    draft.rule("follow", rate, draft.more("k"), each="k in 1..2")
    draft.work *= 1.2


# Laws of the service time. Their means are near 1/speed.


def _law(name, continuous, in_slots=None, tags="", size=1):
    """Register a law by its forms in the two kinds of time; None where it has none. A form is a
    value for `after`, or a function that makes one from the draft."""

    def change(draft):
        law = in_slots if draft.slotted else continuous
        draft.service_law = law(draft) if callable(law) else law

    change.__name__ = name
    without = "" if in_slots else "slots"
    needs = None if continuous else "slots"
    feature(f"clock {tags}", "law", without, needs, size)(change)


def _phase_type(draft):
    draft.parameters |= {"first": [2 / 3, 1 / 3], "S": [[-1.2, 0.6], [0.1, -0.6]]}
    return "phase_type(first, S)"


def _scipy(draft):
    return scipy.stats.gamma(2.5, scale=draft.number(0.6, 0.7))


_law("exponential", "exponential({speed})", tags="phases speed")
_law("erlang", "erlang(2, 2 * {speed})", tags="phases speed", size=1.5)
_law(
    "hyperexponential",
    "hyperexponential([0.75, 0.25], [1.5 * {speed}, 0.5 * {speed}])",
    tags="phases speed",
    size=1.5,
)
_law("phase_type", _phase_type, tags="phases", size=1.5)
_law("geometric", None, "geometric({speed})", tags="speed")
_law(
    "deterministic",
    "deterministic(1 / ({speed}))",
    "deterministic(ceil(1 / ({speed})))",
    tags="general speed",
    size=2,
)
_law("discrete", *["discrete([1, 3], [{speed}, 1 - {speed}])"] * 2, tags="general speed", size=2)
_law("table", *[{1: 0.75, 4: 0.25}] * 2, tags="general", size=2)
_law("sample", *[[1, 1, 2, 3]] * 2, tags="general", size=2)
_law("uniform", "uniform(0.5 / ({speed}), 1.5 / ({speed}))", tags="general speed", size=2)
_law("gamma", "gamma(1.5, 1.5 * {speed})", tags="general speed", size=2)
_law("lognormal", "lognormal(-log({speed}), 0.25)", tags="general speed integrated", size=3)
_law("weibull", "weibull(2, 1.1 / ({speed}))", tags="general speed integrated", size=3)
_law("pareto", "pareto(16, 0.9 / ({speed}))", tags="general speed integrated", size=4)
_law("scipy_law", _scipy, tags="general integrated", size=3)


# What else a clock can do


@feature("clock", needs="speed", size=2)
def law_reads_state(draft):
    draft.speed = "mu * (1 + min(n, 2) / 4)"
    if draft.slotted and draft.service_law.startswith("deterministic"):
        draft.speed = "mu * (1 + min(n, 2) / 2)"  # so that the number of slots changes


@feature("clock", needs="law")
def weight(draft):
    """Some services must be done again."""
    draft.parameters["q"] = draft.number(0.75, 0.9)
    draft.leaving = "done"
    draft.service |= {"each": "done in 0..1", "weight": "q if done == 1 else 1 - q"}
    draft.work /= 0.75


@feature("clock", needs="law")
def restart(draft):
    draft.parameters["xi"] = draft.number(0.05, 0.1)
    draft.rule("shock", "xi", "", restart=["serve"])
    draft.work *= 1.15


@feature("clock", needs="law", size=2)
def pause(draft):
    draft.variables["broken"] = "0..1"
    draft.rule("fail", 0.1, "broken = 1", "broken == 0")
    draft.rule("repair", 0.8, "broken = 0", "broken == 1")
    draft.service["pause"] = "broken == 1"
    draft.work *= 1.15


# Further clocks


@feature("clock", size=2)
def second_clock(draft):
    """A clock of phase type that always runs."""
    law = "deterministic(3)" if draft.slotted else "erlang(2, 0.4)"
    draft.rules["call"] = {"after": law, "do": draft.more("(n == 0)")}


@feature("clock", group="arrivals", size=2)
def erlang_arrivals(draft):
    draft.arrival_law = "geometric(lam)" if draft.slotted else "erlang(2, 2 * lam)"


@feature("clock general", group="arrivals", without="slots", size=3)
def general_arrivals(draft):
    draft.arrival_law = draft.random.choice(["deterministic(1 / lam)", "gamma(2.5, 2.5 * lam)"])


@feature("clock general", without="retrials", size=2)
def vacations(draft):
    """A general clock that takes turns with the service."""
    draft.variables["away"] = "0..1"
    draft.rule("go", 0.3, "away = 1", "n == 0 and away == 0")
    draft.rules["back"] = {"when": "away == 1", "after": "deterministic(2)", "do": "away = 0"}
    draft.may_serve.append("away == 0")


@feature("clock drains", without="slots", size=6)
def patience_clocks(draft):
    """One clock for each waiting customer."""
    keys = {"when": f"{draft.waiting} > 0", "copies": draft.waiting}
    draft.rules["give_up"] = keys | {"after": "erlang(2, 1)", "do": "n -= 1"}


# Rates and jumps that depend on the level


@feature("drains", size=1.5)
def abandonment(draft):
    draft.parameters["eta"] = draft.number(0.05, 0.15)
    rate = "1 - (1 - eta)**n" if draft.slotted else "eta * n"
    draft.rule("abandon", rate, "n -= 1", "n > 0")


@feature("drains")
def disasters(draft):
    draft.parameters["delta"] = draft.number(0.03, 0.08)
    draft.rule("wipe", "delta", "n = 0", "n > 0")


@feature()
def one_state_only(draft):
    draft.rule("extra", 0.1, draft.more(1), "n == 2")


@feature(needs="infinite", without="overload")
def far_threshold(draft):
    """A second server helps from a level on that has little mass."""
    draft.parameters["N"] = (
        draft.random.randint(5, 7) if draft.light else draft.random.randint(12, 18)
    )
    draft.rule("assist", 0.2, "n -= 1", "n > N")


@feature(needs="infinite", without="overload", size=5)
def rare_flag(draft):
    """A flag that is set at high levels, and stays set for long."""
    draft.variables["worn"] = "0..1"
    is_plain = not (draft.slotted or draft.service_law or draft.arrival_law or draft.load > 0.5)
    rate = "(n / 100)**30" if is_plain else "min(n / 36, 1)**30 / 2"  # else bounded, and less rare
    draft.rule("wear", rate, "worn = 1", "worn == 0")
    draft.rule("mend", 0.01, "worn = 0", "worn == 1")
    draft.measures["tired"] = "worn == 1 and n == 0"
    if not (draft.light or "give_up" in draft.rules):
        draft.least_top = max(draft.least_top, 130 if is_plain else 90)


@feature(size=1.5)
def whole_functions(draft):
    pattern = "abs(n % 3 - 1) + floor(min(n, 5) / 2) + ceil(min(n, 3) / 2) + min(n, 4) // 3"
    scale = "choose(max(4 - n, 2), 2) / factorial(min(n, 3))"
    draft.rule("skip", f"0.005 * ({pattern}) * {scale}", "n -= 1", "n > 0")


@feature("irrational", size=1.5)
def real_functions(draft):
    rate = "0.05 * (exp(-n) + 1 / sqrt(n + 1) + log(2)) / pi()"
    draft.rule("drop", rate, "n -= 1", "n > 0")


# The other keys of a model


@feature(size=2)
def named_values(draft):
    draft.variables["mood"] = ["calm", "rush"]
    draft.rule("change", "0.1 if mood == calm else 0.5", "mood = rush if mood == calm else calm")
    draft.rule("rush_in", 0.1, draft.more(1), "mood == rush")
    draft.measures["rushing"] = "mood == rush"
    draft.work *= 1.1


@feature("family", size=2)
def arrays(draft):
    """A Markovian arrival process beside the others, with two indices."""
    draft.parameters["D"] = [[[0, 0.2], [0.3, 0]], [[0.01, 0.02], [0, 0.03]]]
    draft.variables["v"] = "0..1"
    draft.rule("modulate", "D[i, v, w]", f"v = w; {draft.more('i')}", each="i in 0..1, w in 0..1")
    draft.work *= 1.15


@feature()
def measures_in_rules(draft):
    draft.measures |= {"serving": draft.in_service, "busy": "serving > 0"}


@feature()
def level(draft):
    counts = [name for name in ("s", "b") if name in draft.variables]
    draft.keys["level"] = " + ".join(["n", *counts])


@feature()
def start(draft):
    draft.keys["start"] = {"n": 2}


@feature()
def assume(draft):
    draft.keys["assume"] = ["mu < 1", "0 < lam <= 10 * mu"]


@feature()
def given_values(draft):
    """A parameter that is defined by another, which has no default."""
    draft.values["half"] = draft.parameters["mu"] / 2
    draft.parameters |= {"half": "?", "mu": "2 * half"}
