"""Values of a model's symbols at which it is stable, so that formulas can be evaluated and checked.

A *sample point* gives a rational number to each symbol. It also gives a concrete law to each *open*
law: one that the user has left arbitrary, so that formulas hold only its moments and its transform.

The *load* of a point is a number that is below 1 just where the model is stable: the ratio of the
two sides of the stability condition, such as lambda / mu. Points are offered near the defaults of
the parameters, in heavy traffic, and far from the defaults. They are drawn with a fixed seed, and
no two symbols are equal by chance.
"""

from __future__ import annotations

import functools
import itertools
import math
import random
from collections.abc import Iterable, Iterator, Mapping

import sympy
from sympy.core.function import AppliedUndef

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.levels.state_space import ROUGH
from markovspec.compiler.states.search import explore
from markovspec.core.model import CoreRule
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import MarkovSpecError, ModelError
from markovspec.language.binding import bind_law
from markovspec.language.expressions import Expr, parse
from markovspec.language.laws import LAWS, Law
from markovspec.symbolic.algebra.open_laws import moment_symbol, open_rules, transform_function
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

from .evaluation import DIGITS, Real, Values, value_at, zeros_between
from .method import ImplicitRoot

MODERATE_LOAD = 0.85  # other points are kept below this, so that the numeric solver is quick
HEAVY_LOAD = 0.95  # here the long queues, which a light load hides, carry the probability
FAR_FACTOR = 4  # a far point has each symbol within this factor of its default
# The shape of a heavy-tailed law moves less, since it can slow the numeric solver down a lot.
FACTOR_FOR_LONG_TAILS = 1.2
LOAD_WITH_LONG_TAILS = 0.8  # times the loads above, for the same reason
# With a finite moment of this order, a numeric solver soon reaches its digits.
LIGHT_TAIL_ORDER = 12
MOST_DRAWS = 60  # a draw may be invalid, with a probability above 1, say
MOST_LIGHTENINGS = 12  # each changes a symbol by the factor 3/2, so by up to 130 in all
MOST_DOUBLINGS = 10  # of a symbol, in the search for heavy traffic
BISECTIONS = 12  # they find the heavy load to about three digits
_S = sympy.Dummy("s")  # the argument of a transform


class SamplePoint:
    """The model of `setting` with `values` for its symbols.

    `variant` is 0, 1, 2, ... and picks the concrete laws, so that a formula which is right for one
    family of laws alone does not pass at all points.
    """

    def __init__(
        self, setting: Setting, values: dict[sympy.Symbol, sympy.Rational], variant: int
    ) -> None:
        self.setting = setting
        self.values = values
        self.variant = variant
        self._open_rules = open_rules(setting.space.instance.model)
        self._concrete: dict[sympy.Basic, sympy.Basic] = {}
        self._roots: dict[ImplicitRoot, Real | None] = {}

    def scaled(self, symbol: sympy.Symbol, factor: sympy.Rational) -> SamplePoint:
        """The point with one symbol multiplied by a factor."""
        values = self.values | {symbol: self.values[symbol] * factor}
        return SamplePoint(self.setting, values, self.variant)

    @functools.cached_property
    def laws(self) -> dict[str, Expr]:
        """The concrete law of each open time, by the name of its rule."""
        timed = (rule for rule in self._open_rules if rule.after is not None)
        return {rule.name: parse(self._law_text(rule), calls=LAWS) for rule in timed}

    def _law_text(self, rule: CoreRule) -> str:
        """A law with the rule's mean: by turns a gamma law, and one that takes two values."""
        mean = self.values[moment_symbol(rule.name, 1)]
        if rule.counts_slots:
            short, long = 1, int(mean) + 2 + self.variant
        elif self.variant % 2:
            short, long = mean / 4, 2 * mean
        else:
            # The shapes are 5/2, 3/2, 37/50, ...: none is whole, and some are below 1.
            shape = sympy.Rational(5 + 8 * self.variant, 2 + 3 * self.variant**2)
            return f"gamma({shape}, {shape / mean})"
        chance_of_long = (mean - short) / (long - short)
        return f"discrete([{short}, {long}], [{1 - chance_of_long}, {chance_of_long}])"

    @functools.cached_property
    def generator(self) -> BlockGenerator:
        """The user's model, compiled anew for this point. Invalid values raise `ModelError`."""
        setting = self.setting
        source = setting.space.instance.user.source
        values = {name: setting.number(name) for name in setting.fixed if name in source.parameters}
        values |= {symbol.name: value for symbol, value in self.values.items()}
        return compile_rules(source.with_laws(self.laws), values)

    def _transform(self, rule: CoreRule) -> sympy.Expr:
        """The Laplace-Stieltjes transform of an open time here; or the generating function of an
        open batch size, which is geometric from its least value on."""
        if rule.after is not None:
            return bind_law(self.laws[rule.name], {}).transform(_S, to_sympy)
        least = int(rule.each[-1].low.value)
        mean = self.values[moment_symbol(rule.name, 1)]
        return _S**least / (1 + (mean - least) * (1 - _S))

    def _concrete_atom(self, atom: sympy.Basic) -> sympy.Basic:
        """A higher moment of an open law, or a value or derivative of its transform, written out.

        Anything else is returned as it is.
        """
        name = atom.name if atom.is_Symbol else ""
        stem, _, order = name.rpartition("_")
        for rule in self._open_rules:
            if stem == rule.name and order.isdigit() and order != "1":
                laplace = self._transform(rule)
                if rule.after is None:
                    laplace = laplace.subs(_S, sympy.exp(-_S))
                return (-1) ** int(order) * laplace.diff(_S, int(order)).subs(_S, 0)
            if atom.has(transform_function(rule)):
                concrete = sympy.Lambda(_S, self._transform(rule))
                atom = atom.replace(transform_function(rule), concrete)
        return atom.replace(lambda x: isinstance(x, sympy.Subs | sympy.Derivative), _carried_out)

    def concrete(self, expr: sympy.Basic) -> sympy.Basic:
        """`expr` with the transforms and the higher moments of the concrete laws put in."""
        if expr not in self._concrete:
            atoms = expr.atoms(sympy.Subs, sympy.Derivative, AppliedUndef)
            if self._open_rules:
                atoms |= expr.free_symbols - self.values.keys()
            for atom in atoms - self._concrete.keys():
                self._concrete[atom] = self._concrete_atom(atom)
            self._concrete[expr] = expr.xreplace({atom: self._concrete[atom] for atom in atoms})
        return self._concrete[expr]

    def value(
        self,
        expr: sympy.Basic,
        others: Values | None = None,
        refinement: int = 0,
        digits: int = DIGITS,
    ) -> Real:
        """The value of a formula here. `others` has the values of any further symbols."""
        return value_at(self.concrete(expr), {**self.values, **(others or {})}, refinement, digits)

    def locate(self, roots: Iterable[ImplicitRoot]) -> dict[sympy.Basic, Real] | None:
        """The values of roots here, by their symbols; None if one of them does not exist."""
        located: dict[sympy.Basic, Real] = {}
        for root in roots:
            if root not in self._roots:
                self._roots[root] = self._located(root, located)
            if self._roots[root] is None:
                return None
            located[root.symbol] = self._roots[root]
        return located

    def _located(self, root: ImplicitRoot, earlier: Mapping[sympy.Basic, Real]) -> Real | None:
        def equation(x: Real, digits: int) -> Real:
            return self.value(root.equation, {**earlier, root.symbol: x}, digits=digits)

        zeros = zeros_between(equation, 0, root.end)
        return zeros[root.rank] if root.rank < len(zeros) else None


def _carried_out(derivative: sympy.Expr) -> sympy.Expr:
    return derivative.doit()


class SamplePoints:
    """The stable points of one model. `stability` is its stability condition, if that is known."""

    def __init__(self, setting: Setting, stability: sympy.Basic | None) -> None:
        self.setting = setting
        self._load_formula = None
        if stability is not None and stability.is_Relational:
            load = stability.lts / stability.gts
            if load.free_symbols <= setting.point.keys() and not load.has(sympy.zoo):
                self._load_formula = load
        self._symbols_of_load = sorted(setting.point, key=str)
        if stability is not None and stability.free_symbols:
            self._symbols_of_load = [s for s in self._symbols_of_load if stability.has(s)]
        long_tailed = [law for law in setting.laws if _may_have_a_long_tail(law)]
        self._of_long_tails = {sympy.Symbol(name) for law in long_tailed for name in law.names}
        relief = LOAD_WITH_LONG_TAILS if long_tailed else 1
        self._moderate_load = relief * MODERATE_LOAD
        self._heavy_load = relief * HEAVY_LOAD

    @functools.cached_property
    def _center(self) -> dict[sympy.Symbol, sympy.Rational]:
        """The defaults; but with the shape of a Pareto law raised until it has many moments.

        A formula in the shape is checked as well there, and the numeric solver is far quicker.
        """
        center = dict(self.setting.point)
        for law in self.setting.laws:
            index = sympy.S.Zero if law.tail_index is None else to_sympy(law.tail_index)
            for symbol in sorted(index.free_symbols & center.keys(), key=str):
                raised = (center | {symbol: center[symbol] * 2**k} for k in range(MOST_DOUBLINGS))
                light = next((x for x in raised if index.xreplace(x) > LIGHT_TAIL_ORDER), None)
                if light is not None and _is_valid(SamplePoint(self.setting, light, 0)):
                    center = light
        return center

    @functools.cached_property
    def reference(self) -> SamplePoint:
        """The first point near the defaults. A derivation takes its signs from there."""
        for point in self.near_defaults():
            return point
        raise ModelError(
            "no closed form: no stable values were found near the defaults, at which to check it.\n"
            "Choose defaults for which the model is stable."
        )

    def near_defaults(self) -> Iterator[SamplePoint]:
        """Points with each symbol somewhat below its default, so that a probability stays one.

        They spread out with each point found, and draw in with each five attempts.
        """
        draw = random.Random(0)
        count = 0
        for attempt in range(MOST_DRAWS if self.setting.point else 1):
            spread = min(0.2 * (1 + count) / (1 + attempt // 5), 0.7)
            values = {
                symbol: default * sympy.Rational(1000 - draw.randint(1, int(1000 * spread)), 1000)
                for symbol, default in self._center.items()
            }
            point = self.lightened(SamplePoint(self.setting, values, count))
            if point is not None:
                count += 1
                yield point

    def far_from_defaults(self) -> Iterator[SamplePoint]:
        """Points with each symbol several times larger or smaller than its default."""
        draw = random.Random(1)
        count = 0
        for attempt in range(MOST_DRAWS if self.setting.point else 0):
            # If many draws are invalid, the later ones stay nearer.
            reach = FAR_FACTOR ** (1 - attempt / MOST_DRAWS)
            values = {}
            for symbol, default in self._center.items():
                most = min(reach, FACTOR_FOR_LONG_TAILS) if symbol in self._of_long_tails else reach
                values[symbol] = default * _short_rational(most ** draw.uniform(-1, 1))
            point = self.lightened(SamplePoint(self.setting, values, count + 1))
            if point is not None:
                count += 1
                yield point

    def in_heavy_traffic(self) -> Iterator[SamplePoint]:
        """Points with a heavy load, each with one symbol of the reference point moved."""
        if self._load_formula is None:
            return
        start = SamplePoint(self.setting, self.reference.values, variant=2)
        symbols = [s for s in self._symbols_of_load if s not in self._of_long_tails]
        for symbol, direction in itertools.product(symbols, (2.0, 0.5)):
            point = self._moved_to_heavy_load(start, symbol, direction)
            if point is not None and self._is_stable(point):
                yield point

    def _moved_to_heavy_load(
        self, start: SamplePoint, symbol: sympy.Symbol, direction: float
    ) -> SamplePoint | None:
        """Multiply a symbol by `direction` until the load is too heavy, and then bisect."""

        def is_lighter(factor: float) -> bool:
            return self._load(start.scaled(symbol, _short_rational(factor))) < self._heavy_load

        factors = (direction**k for k in range(1, MOST_DOUBLINGS + 1))
        too_heavy = next((factor for factor in factors if not is_lighter(factor)), None)
        if too_heavy is None:
            return None
        lighter = too_heavy / direction
        for _ in range(BISECTIONS):
            middle = math.sqrt(lighter * too_heavy)
            if is_lighter(middle):
                lighter = middle
            else:
                too_heavy = middle
        return start.scaled(symbol, _short_rational(lighter))

    def lightened(self, point: SamplePoint) -> SamplePoint | None:
        """The point, with symbols changed as long as that lowers a load that is above moderate.

        Returns None if it is not valid, or does not become stable.
        """
        if not _is_valid(point):
            return None
        load = self._load(point)
        factors = (sympy.Rational(2, 3), sympy.Rational(3, 2))
        for _ in range(MOST_LIGHTENINGS):
            load_before = load
            for symbol, factor in itertools.product(self._symbols_of_load, factors):
                if load <= self._moderate_load:
                    break
                moved = point.scaled(symbol, factor)
                moved_load = self._load(moved)
                if moved_load < load and _is_valid(moved):
                    point = moved
                    load = moved_load
            if load == load_before:
                break
        return point if self._is_stable(point) else None

    def _load(self, point: SamplePoint) -> float:
        """By the formula if there is one; else the rate up over the rate down at high levels."""
        try:
            if self._load_formula is not None:
                load = float(point.value(self._load_formula))
                return load if load >= 0 else math.inf
            verdict = check_ergodicity(point.generator)
        except MarkovSpecError:
            return math.inf
        if verdict.rates is not None and verdict.rates[1]:
            return verdict.rates[0] / verdict.rates[1]
        return 0 if verdict.stable else math.inf

    def _is_stable(self, point: SamplePoint) -> bool:
        try:
            return bool(check_ergodicity(point.generator).stable)
        except MarkovSpecError:  # the values are not valid, or beyond the limits
            return False


def _may_have_a_long_tail(law: Law) -> bool:
    """Has it infinite moments, as Pareto's law has; or a transform that is only known as an
    integral, as the lognormal and Weibull laws have?"""
    if law.order is not None:  # a gamma or phase-type law
        return False
    transform = law.transform(_S, to_sympy)
    return law.tail_index is not None or (transform is not None and transform.has(sympy.Integral))


def _is_valid(point: SamplePoint) -> bool:
    """Do the values meet the model's assumptions, and give it valid rates and laws?"""
    try:
        generator = point.generator
        if generator.window is None:  # compiling a finite model does not yet list its states
            explore(generator.instance, ROUGH)
        return True
    except MarkovSpecError:
        return False


def _short_rational(number: float) -> sympy.Rational:
    return sympy.Rational(f"{number:.4g}")
