"""`stationary`: means, tails, distributions, and what the rules see when they fire."""

import math
from fractions import Fraction

import mpmath

import markovspec as ms

from ..oracle.long_run import exact_mean
from .registry import check

METHODS = ("matrix-analytic", "generalized-truncation", "truncation", "sparse")


def compare_means(case, result, relative=1e-9):
    for name, value in result.measures.items():
        case.agree(name, value, case.long_run.mean(name), relative)
    for condition in case.tails():
        case.agree(
            condition, result.probability(condition), case.long_run.mean(condition), relative
        )
    for rule in case.declared["rules"]:
        flow = case.long_run.throughput(rule)
        case.agree(f"throughput({rule})", result.throughput(rule), flow, relative)


def compare_firings(case, result):
    for rule in ("arrive", "serve"):
        for side, seen, expected in [
            ("before", result.before(rule), case.long_run.before(rule)),
            ("after", result.after(rule), case.long_run.after(rule)),
        ]:
            case.agree(f"{side}({rule}), n", seen.mean("n"), expected.mean("n"))
            case.agree(f"{side}({rule}), n > 1", seen.probability("n > 1"), expected.mean("n > 1"))


def compare_distribution(case, found, expected, of):
    case.agree("pmf", found.pmf(1), expected.pmf(of, 1))
    case.agree("cdf", found.cdf(1), expected.cdf(of, 1))
    case.agree("sf", found.sf(2), expected.sf(of, 2))
    case.agree("mean", found.mean(), expected.mean(of))
    case.agree("variance", found.variance(), expected.variance(of))
    case.agree("std", found.std(), math.sqrt(expected.variance(of)))
    least = next(k for k in range(1000) if expected.cdf(of, k) >= 0.9371)
    case.agree("quantile", found.quantile(0.9371), least)


@check("stationary")
def stationary(case):
    result = case.call(ms.stationary)
    compare_means(case, result)
    case.agree("variance(n)", result.variance("n"), case.long_run.variance("n"))
    case.agree("a kink", result.mean("abs(n - 2.5)"), case.long_run.mean("abs(n - 2.5)"))
    compare_firings(case, result)
    sizes = result.distribution("n")
    compare_distribution(case, sizes, case.long_run, "n")
    likeliest = max(range(5), key=lambda k: case.long_run.pmf("n", k))
    case.confirm("modes", likeliest in sizes.modes(), f"{sizes.modes()} lacks {likeliest}")
    case.confirm("report", result.report.error <= 1e-10, f"the error is {result.report.error}")
    case.survives(result, lambda restored: restored.mean("n"))


@check("stationary", needs="infinite", without="general heavy_traffic patience_clocks", cost=1.5)
def far_tails(case):
    """Probabilities near 1e-30, each from a result of its own, so that no other question has
    deepened the chain. The oracle's general clocks end at 1e-24, and long queues are costly."""
    deep = case.at({})
    deep.beyond = 1e-46
    for name in case.declared["measures"]:
        deep.agree(name, case.call(ms.stationary).mean(name), deep.long_run.mean(name))
    for condition in deep.tails(1e-30):
        found = case.call(ms.stationary).probability(condition)
        deep.agree(condition, found, deep.long_run.mean(condition))


@check("stationary", light=True, cost=0.5)
def stationary_of_a_short_queue(case):
    """The cheapest check, for models with many features."""
    result = case.call(ms.stationary)
    compare_means(case, result)
    compare_firings(case, result)


@check("stationary", cost=3)
def stationary_digits(case):
    result = case.call(ms.stationary, digits=25)
    compare_means(case, result)
    if not (case.unbounded or case.has("general") or case.has("irrational", "endless")):
        true = exact_mean(case.listed({}, exact=True), "n")
        with mpmath.workdps(40):
            error = abs(result.mean("n") * true.denominator / true.numerator - 1)
        case.confirm("25 digits", error < 1e-25, f"the relative error is {error}")
    case.survives(result, lambda restored: restored.mean("n"))


@check("stationary")
def stationary_tol(case):
    compare_means(case, case.call(ms.stationary, tol=1e-5), relative=1e-5)


@check("stationary", without="endless")
def stationary_exact(case):
    """The oracle cannot sum an endless family in fractions."""
    result = case.call(ms.stationary, exact=True)
    found = Fraction(str(result.mean("n**2")))
    true = exact_mean(case.listed({}, exact=True), "n**2")
    case.confirm("the exact mean", found == true, f"{found}, but the oracle has {true}")
    compare_means(case, result)
    case.survives(result, lambda restored: restored.mean("n"))


def _by_method(method):
    """Register the check `stationary_METHOD`."""

    def run(case):
        compare_means(case, case.call(ms.stationary, method=method))

    run.__name__ = f"stationary_{method.replace('-', '_')}"
    check("stationary")(run)


for _method in METHODS:
    _by_method(_method)


@check("stationary", needs="infinite")
def stationary_levels(case):
    """A truncation as deep as the oracle's changes nothing."""
    result = case.call(ms.stationary, levels=max(case.tops.values()) + 5)
    compare_means(case, result)
