"""Each law's mean, transform, sampler and event counts describe one and the same time."""

import numpy as np
import pytest
import sympy

import markovspec as ms
from conftest import clock, declare
from markovspec.compiler.clocks.event_counts import counts
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.language.instance import instantiate
from markovspec.language.laws import LAWS, Law
from markovspec.language.laws.base import POSITIVE
from markovspec.language.model import declaration_of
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
