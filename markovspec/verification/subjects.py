"""What `verify` can check: a stationary law, a first passage, a busy-period maximum, or a wait.

Each of these is a *subject*. It knows how to run its analysis at any precision, which results to
ask for, and how to get some of them by a second algorithm. It also supplies the mean time in each
state of its Markov chain, for the check of the balance equations, and chooses the checks that read
the user's rules without the compiler.

The second algorithm for a passage and for a maximum solves the forward equations of the stopped
chain, for the mean time spent in each state, where the analyses solve backward ones or go level by
level. A *node* is a state together with the stages of its general clocks.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from markovspec.analyses.first_passage import first_passage, passage_generator, stopped_chain
from markovspec.analyses.max_level import busy_periods, max_level, maximum_generator
from markovspec.analyses.paths.paths import DONE
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.stationary import Stationary, stationary
from markovspec.analyses.waiting_time import customer_paths, waiting_time
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import FLOATS
from markovspec.core.source import Source
from markovspec.errors import LimitError, MarkovSpecError, UnstableError
from markovspec.language.declaration import declaration_of
from markovspec.language.discipline import read_discipline
from markovspec.language.expressions import Expr, Values, tree
from markovspec.language.instance import Instance, instantiate
from markovspec.language.model import Model
from markovspec.proof.binding import BoundModel
from markovspec.proof.rules import Stop
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.gth.ordering import dissection
from markovspec.solvers.gth.stationary import unscale
from markovspec.support.questions import (
    DISTRIBUTION,
    PASSAGE,
    WAIT,
    ask,
    ask_stationary,
    is_mean,
    read_question,
)
from markovspec_backends import Array, Number

from .balance import Weights
from .conservation import Conservation, Identity
from .reference import Finding, check_by_simulation, check_long_run, check_paths

_MOST_STATES = 300_000  # for a second algorithm, which may be far slower than the first
_UNLISTED_MASS = 1e-13  # of the stationary law, in the states whose balance is not read

Results = Mapping[str, float]  # in floats, by name


class Subject(ABC):
    """One analysis of one model. `result` is in floats, and `instance` has the user's own rules."""

    forms: tuple[str, ...]  # of the names of its results, such as "sf(k)"
    second: str  # what the second algorithm is

    def __init__(self, model: Model, values: Values, **options: Any) -> None:
        self.model = model
        self.values = values
        self.options = options
        self.result = self.solve(None)
        self.instance: Instance = instantiate(declaration_of(model), values)

    @abstractmethod
    def solve(self, digits: int | None) -> Any:
        """The result of the public call: in floats, or to these digits."""

    @abstractmethod
    def questions(self) -> list[str]:
        """The names of the results that are checked unprompted."""

    @abstractmethod
    def generator(self) -> BlockGenerator:
        """What the compiler gave to the analysis."""

    @abstractmethod
    def weights(self) -> Weights:
        """The time in each state, which must satisfy the balance equations."""

    @abstractmethod
    def otherwise(self, name: str) -> Number | None:
        """The answer of the second algorithm, in floats; None if it has none."""

    @abstractmethod
    def by_declared_rules(self, results: Results) -> Finding | None:
        """The comparison with a reading of the rules without the compiler; None if there is
        none."""

    def conservation(self, results: Results) -> list[Identity]:
        """The conservation laws that apply."""
        return []

    def answer(self, result: Any, name: str) -> Any:
        return ask(result, name, self.forms)

    def size(self, name: str) -> float:
        """What the promised accuracy is relative to, if that is more than the value."""
        return 0.0

    @property
    def is_rewritten(self) -> bool:
        """Has the compiler changed the variables, the rules or the clocks that the user
        declared?"""
        core = self.generator().instance
        declared = self.instance
        rules, declared_rules = (
            [(rule.name, rule.after) for rule in instance.rules] for instance in (core, declared)
        )
        return declared.declared.slotted or core.names != declared.names or rules != declared_rules

    def _from_start(self) -> Instance:
        """`instance`, with the start that the options give."""
        source = Source.of(self.model).with_start(self.options.get("start"))
        return instantiate(source, self.values)


class InEquilibrium(Subject):
    """The stationary law. Its results are measures, expressions, variances and throughputs."""

    def solve(self, digits: int | None, method: str = "auto") -> Stationary:
        return stationary(self.model, self.values, digits=digits, method=method)

    def questions(self) -> list[str]:
        return list(self.model.measures or self.model.variables)

    def generator(self) -> BlockGenerator:
        return equilibrium_of(self.result).generator

    def _text(self, name: str) -> str:
        return self.model.measures.get(name, name)

    def answer(self, result: Any, name: str) -> Any:
        return ask_stationary(result, self._text(name))

    def size(self, name: str) -> float:
        """The mean of the absolute value."""
        if not is_mean(self._text(name)):
            return 0.0
        equilibrium = equilibrium_of(self.result)
        expr = equilibrium.instance.read(self._text(name), "verify")
        return float(equilibrium.mean(Quantity(Expr("abs", expr))))

    def weights(self) -> Weights:
        return self._weights

    @functools.cached_property
    def _weights(self) -> Weights:
        equilibrium = equilibrium_of(self.result)
        most = 2 * _MOST_STATES
        with equilibrium.precision.backend.context():
            states, time, fired = equilibrium.listed(_UNLISTED_MASS, most)
        return Weights(
            states,
            FLOATS.array(time),
            FLOATS.array(fired),
            started=np.zeros(len(states)),
            judged=np.ones(len(states), dtype=bool),
            complete=len(states) < most,
        )

    @functools.cached_property
    def _second_result(self) -> Stationary | None:
        """By plain truncation; or, if that was the first method, by sparse elimination."""
        solution = equilibrium_of(self.result).solution
        if len(self._weights.states) * solution.stages > _MOST_STATES:
            return None
        result = self.solve(None, "truncation" if solution.chain is None else "sparse")
        self.second = equilibrium_of(result).solution.method
        return result

    def otherwise(self, name: str) -> Number | None:
        return None if self._second_result is None else self.answer(self._second_result, name)

    def by_declared_rules(self, results: Results) -> Finding | None:
        finding = check_long_run(self.instance, self.result, self._weights, results)
        if finding is None and self.is_rewritten:
            # The measures of a wait are not among `results`, so they are asked for here.
            names = [name for name in self.questions() if name in results] or self.questions()
            measures = _answers_in_reach(self, names)
            return check_by_simulation(self.model, self.values, self.instance, measures)
        return finding

    @functools.cached_property
    def laws(self) -> Conservation:
        return Conservation(self.instance, self.result, self._weights)

    def conservation(self, results: Results) -> list[Identity]:
        return [*self.laws.flows(), *self.laws.little_for_clocks()]


def _answers_in_reach(subject: Subject, names: list[str]) -> Results:
    """Those of these results that can be computed."""
    answers = {}
    for name in names:
        try:
            answers[name] = subject.answer(subject.result, name)
        except MarkovSpecError:
            continue
    return answers


class Occupation(NamedTuple):
    """The solution of the forward equations of a stopped chain, multiplied by a common `scale`."""

    by_node: Array  # the mean time in a node that paths move on from; the flow into any other
    scale: Number


def _occupation(window: TruncatedChain, graph: Graph, start: Array, moving: Array) -> Occupation:
    """For paths from the law `start`, which stop in any node that is not among `moving`."""
    backend = window.backend
    order = dissection(graph, window.points())
    factors = factorize(graph, order[np.isin(order, moving)], backend)
    time, power = factors.scaled_times(start)
    scaled = unscale(np.append(time, backend.one), np.append(power, 0), backend)
    return Occupation(scaled[:-1], scaled[-1])


def _weights_of_paths(
    window: TruncatedChain,
    variables: int,
    occupation: Occupation,
    start: Array,
    moving: Array,
    unjudged: Array | None = None,
) -> Weights:
    """By state: the mean time that a path spends there, the firings of its clock, and the starts.

    The `occupation` has times for the nodes in `moving`, and inflows for those where paths stop.

    States have `variables` entries, and further ones only in the middle of a batch; those states
    are left out. A state need not balance if one of its nodes is in the mask `unjudged`.
    """
    nodes = window.nodes
    is_moving = np.isin(np.arange(nodes.inside), moving)
    time, fired = nodes.by_state(occupation.by_node[: nodes.inside] * is_moving, window.backend)
    first_nodes = nodes.first[: len(time)]
    started = np.add.reduceat(start[: nodes.inside], first_nodes) * occupation.scale
    judged = np.ones(len(time), bool)
    if unjudged is not None:
        judged = ~np.logical_or.reduceat(unjudged, first_nodes)
    states = window.chain.states[: len(time)]
    kept = ~states[:, variables:].any(axis=1)
    largest = max(time.max(), occupation.scale)
    columns = (time, 0 * time if fired is None else fired, started)
    time, fired, started = (FLOATS.array(column / largest)[kept] for column in columns)
    return Weights(states[kept, :variables], time, fired, started, judged[kept])


class Passage(Subject):
    """The time until a condition first holds."""

    forms = PASSAGE
    second = "the times spent in each state, by sparse elimination"

    def solve(self, digits: int | None) -> Any:
        return first_passage(self.model, self.values, digits=digits, **self.options)

    def generator(self) -> BlockGenerator:
        return passage_generator(self.result)

    def questions(self) -> list[str]:
        return ["probability", "mean", "moment(2)"]

    @functools.cached_property
    def _forward(self) -> tuple[Weights, dict[str, Number]]:
        """The times in the states, and the results that follow from them."""
        stopped = stopped_chain(self.result)
        window = stopped.window
        moving = np.flatnonzero(stopped.used[: window.nodes.inside])
        with window.backend.context():
            occupation = _occupation(window, stopped.graph, stopped.start, moving)
            total_time = occupation.by_node[moving[window.nodes.timed[moving]]].sum()
            results = {"mean": total_time / occupation.scale}
            # If paths leave the truncated chain, a probability of 1 follows from the drift instead.
            if not (stopped.escapes and self.result.probability == 1):
                results["probability"] = occupation.by_node[window.done] / occupation.scale
            variables = len(self.generator().instance.names)
            return _weights_of_paths(window, variables, occupation, stopped.start, moving), results

    def weights(self) -> Weights:
        return self._forward[0]

    def otherwise(self, name: str) -> Number | None:
        return self._forward[1].get(name) if self.answer(self.result, name) < np.inf else None

    def by_declared_rules(self, results: Results) -> Finding | None:
        def stop_of(model: BoundModel, name: str) -> Stop | None:
            if name not in ("probability", "mean"):
                return None
            avoid = self.options["avoid"]
            return Stop(
                model.read(self.options["to"], "to", condition=True),
                tree.FALSE if avoid is None else model.read(avoid, "avoid", condition=True),
            )

        return check_paths(self._from_start(), self.weights(), results, stop_of)


class Maximum(Subject):
    """The largest value of an expression in a busy period."""

    forms = DISTRIBUTION
    second = "one sparse elimination for each level"

    def solve(self, digits: int | None) -> Any:
        return max_level(self.model, self.values, digits=digits, **self.options)

    @functools.cached_property
    def _levels(self) -> list[int]:
        """Three typical values of the maximum; or, if busy periods may not end, three low ones."""
        try:
            return sorted({self.result.quantile(q) for q in (0.5, 0.9, 0.99)})
        except (UnstableError, LimitError):
            return busy_periods(self.result).values[:21:10].tolist()  # the 1st, 11th and 21st

    def questions(self) -> list[str]:
        return ["mean", "std", *(f"sf({level})" for level in self._levels)]

    def generator(self) -> BlockGenerator:
        return maximum_generator(self.result)

    def _stopped_above(self, level: int) -> tuple[Array, Occupation]:
        """The nodes up to a level, and the time in them until the period ends or passes it."""
        periods = busy_periods(self.result)
        moving = periods.order[periods.value[periods.order] <= level]
        with periods.window.backend.context():
            return moving, _occupation(periods.window, periods.graph, periods.start, moving)

    def weights(self) -> Weights:
        moving, occupation = self._stopped_above(self._levels[-1])
        periods = busy_periods(self.result)
        variables = len(self.generator().instance.names)
        with periods.window.backend.context():
            return _weights_of_paths(
                periods.window, variables, occupation, periods.start, moving, periods.rerouted
            )

    def _tail_question(self, name: str) -> tuple[str, int] | None:
        """For "cdf(k)" or "sf(k)" with a whole k: the word, and k."""
        form, arguments = read_question(name, self.forms)
        if form in ("cdf", "sf") and arguments[0].strip().removeprefix("-").isdecimal():
            return form, int(arguments[0])
        return None

    def otherwise(self, name: str) -> Number | None:
        question = self._tail_question(name)
        if question is None:
            return None
        form, level = question
        try:
            moving, (flows, scale) = self._stopped_above(level)
        except MarkovSpecError:
            return None
        window = busy_periods(self.result).window
        with window.backend.context():
            if form == "cdf":
                return flows[window.done] / scale
            flows[moving] = flows[window.done] = 0  # what is left flows into the nodes above
            return flows.sum() / scale

    def by_declared_rules(self, results: Results) -> Finding | None:
        idle = self.options["idle"]
        if idle is not None and self.options["start"] is None:
            return None  # periods then begin as in the long run, and not from one state
        start = zip(self.instance.names, self.instance.start, strict=True)
        at_own_start = tree.both(*(Expr("eq", tree.name(name), tree.num(k)) for name, k in start))

        def stop_of(model: BoundModel, name: str) -> Stop | None:
            question = self._tail_question(name)
            if question is None or question[0] != "sf":
                return None
            exceeds = Expr("gt", model.read(self.options["of"], "of"), tree.num(question[1]))
            ends = at_own_start if idle is None else model.read(idle, "idle", condition=True)
            return Stop(exceeds, idle=ends)

        return check_paths(self._from_start(), self.weights(), results, stop_of)


class Wait(Subject):
    """The wait of a typical customer. It rests on the stationary law, which is checked too."""

    forms = WAIT
    second = "the backward equations, by sparse elimination"

    def solve(self, digits: int | None) -> Any:
        return waiting_time(self.model, self.values, digits=digits, **self.options)

    def questions(self) -> list[str]:
        names = ["mean", "moment(2)", "sf(0)"]
        return [*names, "count_mean"] if self.options.get("count") else names

    @functools.cached_property
    def _long_run(self) -> InEquilibrium:
        return InEquilibrium(self.model, self.values)

    def generator(self) -> BlockGenerator:
        return self._long_run.generator()

    def weights(self) -> Weights:
        return self._long_run.weights()

    def otherwise(self, name: str) -> Number | None:
        """From each node of the tagged customer's chain, the mean wait m solves Qm = -1, and its
        second moment s solves Qs = -2m; in discrete time, m is then subtracted from s."""
        paths = customer_paths(self.result)
        if name not in ("mean", "moment(2)") or paths.graph.size > _MOST_STATES:
            return None
        with paths.backend.context():
            graph = paths.graph.only(paths.used[paths.graph.source])
            order = dissection(graph, paths.coordinates()[1])
            factors = factorize(graph, order[np.isin(order, graph.source)], paths.backend)
            timed = paths.timed & paths.used
            moment = mean = factors.gains(paths.backend.ones(graph.size) * timed)
            if name != "mean":
                # Time that passes under a general clock counts as an event of its stages, so the
                # rest of the wait is that from the `later` stage. Elsewhere that is the same node.
                moment = factors.gains(2 * mean[paths.later] * timed)
                if self.instance.declared.slotted:
                    moment = moment - mean
            return paths.start[:DONE] @ moment[:DONE]

    def by_declared_rules(self, results: Results) -> Finding | None:
        return self._long_run.by_declared_rules({})

    def conservation(self, results: Results) -> list[Identity]:
        identities = self._long_run.conservation({})
        if "mean" in results:
            waiting = read_discipline(self.instance, **self.options)
            identities += self._long_run.laws.little_for_wait(waiting, results["mean"])
        return identities
