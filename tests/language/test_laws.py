"""Each law's mean, transform, sampler and event counts describe one and the same time."""

import math

import numpy as np
import pytest
import scipy.stats
import sympy

import markovspec as ms
from conftest import clock, declare, rule
from markovspec.compiler.clocks.event_counts import counts
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.language.declaration import declaration_of
from markovspec.language.instance import instantiate
from markovspec.language.laws import LAWS, Law
from markovspec.language.laws.base import POSITIVE
from markovspec.symbolic.algebra.translate import to_sympy

EXAMPLES = {
    "exponential": "2",
    "erlang": "3, 2",
    "gamma": "0.7, 2",
    "deterministic": "1.5",
    "discrete": "[0, 1, 3], [0.2, 0.5, 0.3]",
    "uniform": "0.5, 2",
    "hyperexponential": "[0.25, 0.75], [1, 3]",
    "phase_type": "[0.5, 0.25], [[-2, 1], [1, -3]]",
    "lognormal": "0.1, 0.5",
    "weibull": "1.5, 2",
    "pareto": "4.5, 2",
    "geometric": "0.4",
}


def law_of(text):
    time = "continuous" if LAWS[text.partition("(")[0]].in_continuous_time else "discrete"
    model = ms.Model(variables={"n": "0..1"}, rules={"tick": clock(text, "n = 1 - n")}, time=time)
    return instantiate(declaration_of(model)).clocks[0].law


@pytest.mark.parametrize("name", LAWS)
def test_the_parts_of_a_law_agree(name):
    law = law_of(f"{name}({EXAMPLES[name]})")
    times = law.sample(np.random.default_rng(1), 200_000)
    transform = float(law.transform(sympy.Rational(1, 2), to_sympy).evalf(15))
    assert times.mean() == pytest.approx(float(law.mean()), rel=0.01)
    assert float(law.mean_in(to_sympy)) == pytest.approx(float(law.mean()), rel=1e-14)
    assert np.exp(-times / 2).mean() == pytest.approx(transform, rel=0.01)
    assert (times**2).mean() == pytest.approx(float(law.moment(2, to_sympy)), rel=0.02)
    if law.in_continuous_time and not has_own_phases(
        law
    ):  # no event at rate s has the probability E[exp(-s T)]
        assert float(counts(law, 0.5, 1e-20, 256, 57).masses[0]) == pytest.approx(
            transform, rel=1e-12
        )


def test_a_law_with_a_missing_piece_is_an_error(monkeypatch):
    monkeypatch.setitem(LAWS, "partial", None)

    class Partial(Law):
        name, signature = "partial", {"a": POSITIVE}

        def mean_in(self, convert):
            return convert(self.formula("a"))

    with pytest.raises(TypeError, match="sample"):
        law_of("partial(1)")


def test_a_mixture_of_many_phases():
    rates = list(range(1, 46))
    service = f"hyperexponential({['1/45'] * 45}, {rates})".replace("'", "")
    rules = {"arrive": {"rate": 1, "do": "n += 1"}, "serve": clock(service, "n -= 1", "n > 0")}
    mean, square = (sum(k / rate**k for rate in rates) / 45 for k in (1, 2))
    found = ms.stationary(declare({"n": "0.."}, rules)).mean("n")
    assert found == pytest.approx(mean + square / 2 / (1 - mean), rel=1e-10)


def mg1(arrivals, service, parameters=None, **keys):
    rules = {"arrive": rule(arrivals, "n += 1"), "serve": clock(service, "n -= 1", "n > 0") | keys}
    return declare({"n": "0.."}, rules, parameters)


def pollaczek_khinchine(arrivals, first, second):
    load = arrivals * first
    return load + arrivals**2 * second / (2 * (1 - load))


def frechet_moments(shape):
    return math.gamma(1 - 1 / shape), math.gamma(1 - 2 / shape)


HISTOGRAM = scipy.stats.rv_histogram(([1, 0, 3], [0, 0.3, 0.7, 1.1]), density=False)
# Each with its first two moments, from the textbook formulas.
SCIPY_LAWS = {
    "F": (scipy.stats.f(5, 9), 9 / 7, 81 / 25),
    "Frechet": (scipy.stats.invweibull(2.5), *frechet_moments(2.5)),
    "log-logistic": (scipy.stats.fisk(4), math.pi / math.sqrt(8), math.pi / 2),
    "a kink": (scipy.stats.triang(0.3), 1.3 / 3, 1.39 / 6),
    "infinite at both ends": (scipy.stats.beta(0.3, 0.2, 1, 2), 2.2, 1 + 2.4 + 4 * 0.52),
    "a spike at zero": (scipy.stats.gamma(0.01, scale=10), 0.1, 1.01),
    "a histogram with a gap": (HISTOGRAM, 0.15 / 4 + 0.9 * 0.75, 0.03 / 4 + 2.47 / 4),
}


@pytest.mark.parametrize("name", SCIPY_LAWS)
def test_a_scipy_law_gives_the_mean_queue(name):
    law, first, second = SCIPY_LAWS[name]
    arrivals = round(0.6 / first, 3)
    found = ms.stationary(mg1(arrivals, law)).mean("n")
    assert found == pytest.approx(pollaczek_khinchine(arrivals, first, second), rel=1e-10)


def test_a_scipy_law_gives_tiny_probabilities():
    found = ms.stationary(mg1(0.25, scipy.stats.expon())).probability("n >= 60")
    assert found == pytest.approx(0.25**60, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "law",
    [scipy.stats.invweibull(0.4), scipy.stats.invweibull(0.7), scipy.stats.halfcauchy()],
    ids=["Frechet 0.4", "Frechet 0.7", "half Cauchy"],
)
def test_a_scipy_law_without_a_mean_makes_the_queue_unstable(law):
    with pytest.raises(ms.UnstableError):
        ms.stationary(mg1(0.01, law))


@pytest.mark.parametrize(
    ("law", "mean"), [(scipy.stats.f(5, 4), 2), (scipy.stats.invweibull(1.5), math.gamma(1 / 3))]
)
def test_a_scipy_law_without_a_variance_makes_the_mean_queue_infinite(law, mean):
    found = ms.stationary(mg1(0.1, law))
    assert found.probability("n == 0") == pytest.approx(1 - 0.1 * mean, rel=1e-10)
    with pytest.raises(ms.AccuracyError, match=r"is infinite.* no finite moment of order 2"):
        found.mean("n")


def test_a_density_that_does_not_integrate_to_one_is_refused():
    class Short(scipy.stats.rv_continuous):
        def _pdf(self, x):
            return 0.999 * np.exp(-x)

        def _ppf(self, q):
            return -np.log1p(-q)

    with pytest.raises(ms.AccuracyError, match=r"integral of its density comes out as 0\.999"):
        ms.stationary(mg1(0.5, Short(a=0)()))


@pytest.mark.parametrize(("size", "spread"), [(60_000, 0.6), (1000, 2)])
def test_a_large_sample_of_measured_times(size, spread):
    times = np.random.default_rng(1).lognormal(-(spread**2) / 2, spread, size)
    true = pollaczek_khinchine(0.5, times.mean(), (times**2).mean())
    assert ms.stationary(mg1(0.5, times)).mean("n") == pytest.approx(true, rel=1e-10)


@pytest.mark.parametrize(
    "law",
    [
        "phase_type(thirds, [[-1, 0, 0], [0, -2, 0], [0, 0, -3]])",
        "hyperexponential(thirds, [1, 2, 3])",
    ],
)
def test_entry_probabilities_in_floats_have_no_atom_at_zero(law):
    """With a server for each customer, the mean number is the rate times the mean time, 11 / 18."""
    model = mg1("0.5 * (n < 12)", law, {"thirds": [1 / 3] * 3}, copies="n")
    assert ms.stationary(model).mean("n") == pytest.approx(11 / 36, rel=1e-10)


def test_probabilities_in_floats_are_scaled_to_one():
    thirds = [1 / 3] * 3
    for text in (f"discrete([1, 2, 3], {thirds})", f"hyperexponential({thirds}, [1, 1/2, 1/3])"):
        law = law_of(text)
        assert not law.can_be_zero()
        assert law.mean_in(to_sympy) == 2
        assert law.transform(sympy.S.Zero, to_sympy) == 1
    assert law_of("phase_type([1 - 1e-13], [[-1]])").can_be_zero()


def test_lognormal_arguments_that_are_those_of_the_time():
    with pytest.raises(ms.ModelError, match=r"logarithm(.|\n)*lognormal\(5\.14028, 0\.324593\)"):
        law_of("lognormal(180, 60)")
