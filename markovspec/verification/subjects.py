"""What can be verified: each analysis with its questions, its flows and a second algorithm."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from markovspec.analyses.first_passage import first_passage, passage_generator, stopped_chain
from markovspec.analyses.max_level import busy_periods, max_level, maximum_generator
from markovspec.analyses.paths.paths import DONE
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.stationary import stationary
from markovspec.analyses.waiting_time import customer_paths, waiting_time
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import LimitError, MarkovSpecError, UnstableError
from markovspec.language.expressions import Expr, Values
from markovspec.language.model import Model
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

_MOST_STATES = 300_000


class Subject(ABC):
    """`result` is in floats. A question is known by its name, as in a table or in `expect`."""

    forms: tuple[str, ...]  # of the questions
    second: str  # what the second algorithm is

    def __init__(self, model: Model, values: Values, **options: Any) -> None:
        self.model, self.values, self.options = model, values, options
        self.result = self.solve(None)

    @abstractmethod
    def solve(self, digits: int | None) -> Any: ...

    @abstractmethod
    def questions(self) -> list[str]:
        """Those that are asked unprompted."""

    @abstractmethod
    def generator(self) -> BlockGenerator:
        """What the compiler gave to the analysis."""

    @abstractmethod
    def weights(self) -> Weights: ...

    @abstractmethod
    def otherwise(self, name: str) -> Number:
        """The answer of the second algorithm, in floats; None if it has none."""

    def answer(self, result: Any, name: str) -> Any:
        return ask(result, name, self.forms)

    def size(self, name: str) -> float:
        """What the promised accuracy is relative to, if that is more than the value."""
        return 0.0


class InEquilibrium(Subject):
    def solve(self, digits: int | None, method: str = "auto") -> Any:
        return stationary(self.model, self.values, digits=digits, method=method)

    def questions(self) -> list[str]:
        return list(self.model.measures or self.model.variables)

    def generator(self) -> BlockGenerator:
        return equilibrium_of(self.result).generator

    def _expr(self, name: str) -> Any:
        return self.model.measures.get(name, name)

    def answer(self, result: Any, name: str) -> Any:
        return ask_stationary(result, self._expr(name))

    def size(self, name: str) -> float:
        if not is_mean(self._expr(name)):
            return 0.0
        equilibrium = equilibrium_of(self.result)
        expr = equilibrium.instance.read(self._expr(name), "verify")
        return float(equilibrium.mean(Quantity(Expr("abs", expr))))

    def weights(self) -> Weights:
        equilibrium = equilibrium_of(self.result)
        with equilibrium.precision.backend.context():
            states, time, fired = equilibrium.listed(1e-13, 2 * _MOST_STATES)
        self._size = len(states) * equilibrium.solution.stages
        everywhere = np.ones(len(states), dtype=bool)
        time, fired = FLOATS.array(time), FLOATS.array(fired)
        return Weights(states, time, fired, 0 * time, everywhere, len(states) < 2 * _MOST_STATES)

    def otherwise(self, name: str) -> Number:
        if not hasattr(self, "_other"):
            self._other, self.second = None, ""
            if self._size <= _MOST_STATES:
                windowed = equilibrium_of(self.result).solution.chain is not None
                self._other = self.solve(None, "sparse" if windowed else "truncation")
                self.second = equilibrium_of(self._other).solution.method
        return self._other and self.answer(self._other, name)


def _occupation(window: TruncatedChain, graph: Graph, start: Array, moving: Array) -> Array:
    """The time in each of the nodes `moving`, the flow into each other node, and then 1, scaled."""
    order = dissection(graph, window.points())
    time, power = factorize(graph, order[np.isin(order, moving)], window.backend).scaled_times(
        start
    )
    return unscale(np.append(time, window.backend.one), np.append(power, 0), window.backend)


def _weights(
    window: TruncatedChain,
    count: int,
    occupation: Array,
    start: Array,
    moving: Array,
    idle: Array | None = None,
) -> Weights:
    nodes, backend = window.nodes, window.backend
    kept = np.isin(np.arange(nodes.inside), moving)
    time, fired = nodes.by_state(occupation[: nodes.inside] * kept, backend)
    started = np.add.reduceat(start[: nodes.inside], nodes.first[: len(time)]) * occupation[-1]
    columns = (time, 0 * time if fired is None else fired, started)
    scale = max(time.max(), occupation[-1])
    time, fired, started = (FLOATS.array(column / scale) for column in columns)
    states = window.chain.states[: len(time)]
    own = ~states[:, count:].any(axis=1)  # not in the middle of a batch
    judged = (
        np.ones(len(time), bool)
        if idle is None
        else ~np.logical_or.reduceat(idle, nodes.first[: len(time)])
    )
    return Weights(states[own, :count], time[own], fired[own], started[own], judged[own])


class Passage(Subject):
    forms = PASSAGE
    second = "the times spent in each state, by sparse elimination"

    def solve(self, digits: int | None) -> Any:
        return first_passage(self.model, self.values, digits=digits, **self.options)

    def generator(self) -> BlockGenerator:
        return passage_generator(self.result)

    def questions(self) -> list[str]:
        return ["probability", "mean", "moment(2)"]

    def weights(self) -> Weights:
        window = (stopped := stopped_chain(self.result)).window
        moving = np.flatnonzero(stopped.used[: window.nodes.inside])
        with window.backend.context():
            found = _occupation(window, stopped.graph, stopped.start, moving)
            total = found[moving[window.nodes.timed[moving]]].sum()
            self._found = {"probability": found[window.done] / found[-1], "mean": total / found[-1]}
            if stopped.escapes and self.result.probability == 1:
                self._found["probability"] = None  # it follows from the drift, not from a solve
            return _weights(
                window, len(self.generator().instance.names), found, stopped.start, moving
            )

    def otherwise(self, name: str) -> Number:
        return self._found.get(name) if self.answer(self.result, name) < np.inf else None


class Maximum(Subject):
    forms = DISTRIBUTION
    second = "one sparse elimination for each level"

    def solve(self, digits: int | None) -> Any:
        return max_level(self.model, self.values, digits=digits, **self.options)

    def questions(self) -> list[str]:
        try:
            self._levels = sorted({self.result.quantile(q) for q in (0.5, 0.9, 0.99)})
        except (UnstableError, LimitError):
            self._levels = busy_periods(self.result).values[:21:10].tolist()
        return ["mean", "std", *(f"sf({level})" for level in self._levels)]

    def generator(self) -> BlockGenerator:
        return maximum_generator(self.result)

    def _stopped(self, level: int) -> tuple[Any, Array, Array]:
        records = busy_periods(self.result)
        moving = records.order[records.value[records.order] <= level]
        with records.window.backend.context():
            return (
                records,
                moving,
                _occupation(records.window, records.graph, records.start, moving),
            )

    def weights(self) -> Weights:
        records, moving, found = self._stopped(self._levels[-1])
        window = records.window
        with window.backend.context():
            return _weights(
                window,
                len(self.generator().instance.names),
                found,
                records.start,
                moving,
                records.rerouted,
            )

    def otherwise(self, name: str) -> Number:
        call, arguments = read_question(name, self.forms)
        if call not in ("cdf", "sf") or not arguments[0].strip().lstrip("-").isdecimal():
            return None
        try:
            records, moving, found = self._stopped(int(arguments[0]))
        except MarkovSpecError:
            return None
        with records.window.backend.context():
            ended = found[records.window.done] / found[-1]
            found[moving] = found[records.window.done] = 0
            return ended if call == "cdf" else found[:-1].sum() / found[-1]


class Wait(Subject):
    forms = WAIT
    second = "the backward equations, by sparse elimination"

    def solve(self, digits: int | None) -> Any:
        return waiting_time(self.model, self.values, digits=digits, **self.options)

    def questions(self) -> list[str]:
        return ["mean", "moment(2)", "sf(0)"] + ["count_mean"] * bool(self.options.get("count"))

    def generator(self) -> BlockGenerator:
        return self._long_run.generator()

    @functools.cached_property
    def _long_run(self) -> InEquilibrium:
        return InEquilibrium(self.model, self.values)

    def weights(self) -> Weights:
        return self._long_run.weights()

    def otherwise(self, name: str) -> Number:
        paths = customer_paths(self.result)
        if name not in ("mean", "moment(2)") or paths.graph.size > _MOST_STATES:
            return None
        with paths.backend.context():
            graph = paths.graph.only(paths.used[paths.graph.source])
            order, timed = dissection(graph, paths.coordinates()[1]), paths.timed & paths.used
            factors = factorize(graph, order[np.isin(order, graph.source)], paths.backend)
            first = factors.gains(paths.backend.ones(graph.size) * timed)
            second = (
                factors.gains(2 * first[paths.later] * timed)
                - first * paths.instance.declared.slotted
            )
            return paths.start[:DONE] @ (first if name == "mean" else second)[:DONE]
