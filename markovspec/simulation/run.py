"""`simulate`: long-run averages with confidence intervals, from one long random path.

This file reads the options and holds the result. The path is a discrete-event simulation straight
from the model's rules, and the intervals are by batch means. It shares no code with the compiler or
the solvers, so it is an independent witness for them. It also takes any laws for any clocks.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from markovspec.errors import ModelError, describe
from markovspec.language.declaration import declaration_of
from markovspec.language.discipline import read_discipline, read_wait
from markovspec.language.expressions import Expr, Formula, Values, tree
from markovspec.language.instance import Instance, instantiate
from markovspec.language.model import Model
from markovspec.support.display import Rows, Tabular
from markovspec.support.guards import within_memory
from markovspec.support.limits import require

from .customers import Waits
from .estimates import Estimate, Maximum
from .long_run import LongRun

WaitOptions = Mapping[str, Formula | Iterable[str] | Mapping[str, str] | None]
_FEWEST_EVENTS = 10_000  # which gives each batch 50
_EVENT_COST = 300  # in the float operations of limits.work


@dataclass(frozen=True, repr=False)
class Simulation(Tabular):
    """Long-run averages from a simulated path, each with a confidence interval.

    Attributes
    ----------
    measures : dict of Estimate
        By name; of the variables, if the model has no measures.
    maximum : Maximum or None
        The maxima of busy periods, if `of` was given.
    notes : tuple of str
        Reasons for caution.
    seed, events, confidence
        As they were given.
    wait : Waits or None
        The waits of the customers, if `wait` was given.
    """

    measures: dict[str, Estimate]
    maximum: Maximum | None
    notes: tuple[str, ...]
    seed: int
    events: int
    confidence: float
    wait: Waits | None = None

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows: list[Sequence[str]] = [[name, *e.cells()] for name, e in self.measures.items()]
        summary = (
            f"{100 * self.confidence:.10g}% intervals from {self.events:,} events, "
            f"seed {self.seed}."
        )
        for sample in (self.maximum, self.wait):
            if sample is not None:
                _, sample_rows, sample_size = sample._table()
                rows += sample_rows
                summary += f" {sample_size}"
        return ("measure", "estimate", "low", "high"), rows, "\n".join([summary, *self.notes])


@within_memory
def simulate(
    model: Model,
    values: Values = None,
    *,
    seed: int = 0,
    events: int = 1_000_000,
    confidence: float = 0.95,
    of: Formula | None = None,
    idle: Formula | None = None,
    wait: Formula | WaitOptions | None = None,
) -> Simulation:
    """Estimate the model's measures in the long run, from one simulated path.

    A measure that varied too rarely gets an interval that says nothing, and a note. No run can
    account for states that it never came near.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    seed : int
        The same seed gives the same result.
    events : int
        The number of jumps, or of slots, from 10,000 on. The first fifth is a warm-up.
    confidence : float
        The level of the intervals.
    of : str or sympy expression, optional
        With this, `.maximum` describes its largest value in a busy period.
    idle : str or sympy expression, optional
        The condition that ends a busy period; by default the return to the start state.
    wait : mapping or str, optional
        The keywords of `waiting_time`, or just its `of`. With this, `.wait` describes the waits of
        individual customers. If a rule has a clock for each of them, each keeps its own.

    Returns
    -------
    Simulation

    Raises
    ------
    AccuracyError
        If the path does not settle, because the model is unstable or the run too short.
    ModelError
        If a rule is faulty in a state that the path meets, or the model has two closed classes.

    Examples
    --------
    >>> import markovspec as ms
    >>> rules = {"come": {"rate": 3, "do": "n += 1"}, "go": {"rate": "n", "do": "n -= 1"}}
    >>> model = ms.Model(variables={"n": "0.."}, rules=rules)
    >>> 3 in ms.simulate(model, events=20_000, confidence=0.999).measures["n"]
    True
    """
    seed = _whole_number("seed", seed, 0)
    events = _whole_number("events", events, _FEWEST_EVENTS)
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"confidence must be between 0 and 1, but is {describe(confidence)}.")
    if of is None and idle is not None:
        raise ModelError('"idle" goes with "of".\nSay whose maximum is wanted, as in of="n".')
    require("work", events * _EVENT_COST, "A run with so many events")
    instance = instantiate(declaration_of(model), values)
    discipline = None if wait is None else read_discipline(instance, **read_wait(wait))
    run = LongRun(instance, seed, float(confidence), discipline)
    if of is not None:
        run.watch_maxima(instance.read(of, "of"), _idle_condition(instance, idle))
    run.advance(events)
    measures = run.measures()
    maximum = run.maximum()
    waits = run.waits()
    return Simulation(measures, maximum, tuple(run.notes), seed, events, float(confidence), waits)


def _whole_number(name: str, value: object, least: int) -> int:
    """An option as an integer. A float such as 1e6 will do."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer or (isinstance(value, float) and value.is_integer()):
        whole = int(value)  # type: ignore[call-overload]
        if whole >= least:
            return whole
    raise ModelError(f"{name} must be an integer from {least} on, not {describe(value)}.")


def _idle_condition(instance: Instance, idle: Formula | None) -> Expr:
    """The user's condition, or else that of being in the start state."""
    if idle is not None:
        return instance.read(idle, "idle", condition=True)
    start = zip(instance.names, instance.start, strict=True)
    return tree.join("and", [Expr("eq", tree.name(name), tree.num(k)) for name, k in start])
