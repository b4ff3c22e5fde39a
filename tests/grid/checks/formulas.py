"""`closed_form`: at a random point that meets its assumptions, a formula is the oracle's number."""

import pickle

import numpy as np
import sympy

import markovspec as ms

from ..oracle.laws import Phases
from .registry import check

# Formulas that take minutes: with a term for each of dozens of levels, or many irrational numbers
LONG = "rare_flag slow_state far_threshold+batch far_threshold+disasters finite+real_functions"

# The laws whose transform `open_laws` cannot write down
NO_TRANSFORM = "integrated uniform gamma slots law_reads_state general_arrivals"


def with_few_symbols(case):
    """The case with values for all but the arrival rate and one more parameter. A formula in many
    symbols can take minutes."""
    numbers = {k: v for k, v in case.declared["parameters"].items() if isinstance(v, int | float)}
    others = [name for name in numbers if name != "lam"]
    for name in ["lam", *case.random.sample(others, min(len(others), 1))]:
        del numbers[name]
    return case.at(numbers)


def random_points(case):
    """The defaults; those of another draw, with other counts too; and a load of up to 0.85."""
    points = [{}]
    drawn = case.redrawn().declared["parameters"]
    points.append({k: v for k, v in drawn.items() if k not in case.values and k in _scalars(case)})
    if case.has("unbounded"):
        points.append({"lam": min(round(case.number("lam") * 0.85 / case.draft.load, 3), 0.95)})
    return points


def open_laws(case):
    """For each clock: the values of its moments `RULE_k`, and its transform `RULE_lst`."""
    s = sympy.Symbol("s")
    meanings = {}
    for rule in (rule for rule in case.process().rules if rule.law):
        law = rule.law(*[0] * len(case.declared["variables"]))
        if isinstance(law, Phases):
            size = 1 + max(phase for phase, _, _ in law.steps)
            rates = sympy.zeros(size)
            for phase, following, rate in law.steps:
                rates[phase, phase] -= exactly(rate)
                if following is not None:
                    rates[phase, following] += exactly(rate)
            entry = sympy.Matrix([[*map(exactly, law.entry), *[0] * (size - len(law.entry))]])
            transform = (
                entry * (s * sympy.eye(size) - rates).inv() * -rates * sympy.ones(size, 1)
            )[0]
        else:
            terms = zip(law.times, law.weights, strict=True)
            transform = sum(exactly(p) * sympy.exp(-s * exactly(time)) for time, p in terms)
        meanings[f"{rule.name}_lst"] = sympy.Lambda(s, transform)
        for k in range(1, 5):
            meanings[f"{rule.name}_{k}"] = (-1) ** k * transform.diff(s, k).subs(s, 0)
    return meanings


def exactly(number):
    return sympy.Rational(str(number))


def with_values(formula, case, laws=None):
    """The formula with the case's values, and these meanings of open laws, for its symbols."""
    formula = sympy.sympify(formula)
    laws = laws or {}
    for function in {term.func for term in formula.atoms(sympy.core.function.AppliedUndef)}:
        formula = formula.replace(function, laws[function.__name__]).doit()
    known = {name: exactly(case.number(name)) for name in _scalars(case)} | laws
    if not isinstance(formula, sympy.logic.boolalg.Boolean) or formula.is_Symbol:
        # Exact arithmetic on a long formula takes seconds, and many digits do as well.
        known = {k: x.evalf(80) if k in ("lam", "mu", "half") else x for k, x in known.items()}
    return formula.xreplace({x: known[x.name] for x in formula.free_symbols if x.name in known})


def _scalars(case):
    return [k for k, v in case.declared["parameters"].items() if not isinstance(v, list)]


def roots_if_assumed(assumptions, case, laws=None):
    """The values in (0, 1) of the roots that the assumptions define; None if one of them fails."""
    conditions = [with_values(assumption, case, laws) for assumption in assumptions]
    roots = {}
    for equation in conditions:
        if isinstance(equation, sympy.Eq) and equation.free_symbols:
            (root,) = equation.free_symbols
            gap = sympy.lambdify(root, equation.lhs - equation.rhs, "mpmath")
            grid = np.linspace(1e-6, 1 - 1e-6, 50)
            k = next((k for k in range(49) if gap(grid[k]) * gap(grid[k + 1]) <= 0), None)
            if k is None:
                return None
            bracket = tuple(grid[k : k + 2])
            roots[root] = sympy.nsolve(equation, root, bracket, solver="anderson", prec=40)
    others = [c for c in conditions if not (isinstance(c, sympy.Eq) and c.free_symbols)]
    return roots if all(condition.subs(roots) for condition in others) else None


def _evaluated(formula):
    """As a number. Each integral is worked out once, by quadrature."""
    formula = formula.doit(integrals=False)
    integrals = [x for x in formula.atoms(sympy.Integral) if not x.free_symbols]
    return formula.xreplace({x: x.evalf(25) for x in integrals}).evalf(20)


def _compare(case, found, formulas, arbitrary=False):
    """`formulas` maps labels to a formula, and the function of a `LongRun` that it should be."""
    for point in random_points(case):
        there = case.at(point)
        laws = open_laws(there) if arbitrary else None
        roots = roots_if_assumed(found.assumptions, there, laws)
        if not point:
            case.confirm(
                "the assumptions at the defaults", roots is not None, str(found.assumptions)
            )
        if roots is None:
            continue
        for label, (formula, expected) in formulas.items():
            value = _evaluated(with_values(formula, there, laws).subs(roots))
            case.agree(f"{label} at {point}", sympy.re(value), expected(there.long_run))


@check("closed_form", without=f"overload {LONG}", light=True, cost=12)
def formulas(case):
    case = with_few_symbols(case)
    found = case.call(ms.closed_form)
    asked = {
        "size": (found.measures["size"], lambda law: law.mean("n")),
        "n > 2": (found.probability("n > 2"), lambda law: law.mean("n > 2")),
        "throughput": (found.throughput("serve"), lambda law: law.throughput("serve")),
    }
    _compare(case, found, asked)
    restored = pickle.loads(pickle.dumps(found))
    case.confirm("pickling", str(restored.mean("n")) == str(found.mean("n")))
    case.confirm("printing", "size" in str(found) and "size" in found.latex())


@check("closed_form", without=f"overload {LONG}", light=True, cost=20)
def further_formulas(case):
    case = with_few_symbols(case)
    found = case.call(ms.closed_form)
    sizes = found.distribution("n")
    half = sympy.Rational(1, 2)
    asked = {
        "variance": (found.variance("n"), lambda law: law.variance("n")),
        "pmf": (sizes.pmf(1), lambda law: law.pmf("n", 1)),
        "cdf": (sizes.cdf(1), lambda law: law.cdf("n", 1)),
        "sf": (sizes.sf(1), lambda law: law.sf("n", 1)),
        "std": (sizes.std() ** 2, lambda law: law.variance("n")),
        "pgf": (found.pgf("n", half, where="n > 0"), lambda law: law.mean("0.5**n * (n > 0)")),
    }
    _compare(case, found, asked)
    case.confirm("check", found.check("n", found.mean("n") + 1).identical is False)
    case.confirm("explain", len(found.explain().split()) > 5)


@check("closed_form", without=f"overload {LONG}", light=True, cost=20)
def formula_with_a_kink(case):
    """The form of this measure depends on the value of a symbol."""
    case = with_few_symbols(case)
    found = case.call(ms.closed_form)
    kink = "abs(n - 1.01 - 9 * lam)"
    _compare(case, found, {"the kink": (found.mean(kink), lambda law: law.mean(kink))})


@check("closed_form", needs="overload", cost=12)
def formulas_of_an_unstable_queue(case):
    """They are right for other values, and their assumptions must leave these out."""
    found = case.call(ms.closed_form)
    case.confirm("the assumptions", roots_if_assumed(found.assumptions, case) is None)


@check("closed_form", needs="law", without=f"overload {LONG} {NO_TRANSFORM}", light=True, cost=12)
def formulas_for_any_law(case):
    """The declared laws are put into the formulas for arbitrary ones."""
    case = with_few_symbols(case)
    found = case.call(ms.closed_form, arbitrary=True)
    _compare(case, found, {"size": (found.mean("n"), lambda law: law.mean("n"))}, arbitrary=True)
