"""The stability condition where the drift is small beside the variance (Lamperti's problem).

Let n be the level, and h a bounded function of the phase such that n + h has the same drift d(n) in
every phase. Let v(n) be the variance of n + h per unit of time, averaged over the phases. Suppose

    v(n) ~ s * n**r    and    2 d(n) / v(n) ~ k / n.

Then n behaves like a birth-death chain whose stationary weights are of the order n**(k - r). It is
recurrent if k < 1, and the weights have a finite sum if k < r - 1. So, apart from equality, it is
positive recurrent if and only if

    k < min(1, r - 1).

With constant rates, r = 0, this is Lamperti's k < -1: a service rate of lambda * (1 + a / n) needs
a > 1. With rates like n**2 a positive drift may be stable. If d is of the same order as v, as it
may be where all rates vanish, k is infinite and the sign of d decides.

The Lyapunov function is a power of n + h, plus a lower term that evens out the variance among the
phases. For that to work, the variance must be of the order of the fastest jump of the level, and
its own Poisson equation must have a bounded solution.
"""

from __future__ import annotations

import sympy

from markovspec.ergodicity.phase_process.clock_rates import general_clocks
from markovspec.ergodicity.phase_process.high_level import HighLevel, Phase
from markovspec.ergodicity.phase_process.regions import spell_region
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.rational_functions import Ratio

from .inequalities import is_negative
from .phase_chain import PhaseChain, PoissonSolution
from .proof import Proof, Row


def lamperti_proof(high: HighLevel, chain: PhaseChain, first: PoissonSolution) -> Proof | None:
    """The proof, from the solution of Poisson's equation for the drift; None if it does not
    apply."""
    n = high.level
    variance = _variance(high, chain, first.h)
    if variance is None:
        return None
    (drift,) = first.means.values()
    r = int(variance.order(n))
    if drift.order(n) >= r:
        margin = drift.lead(n)
    else:
        k_times_s = 2 * drift.lead(n) if drift.order(n) == r - 1 else chain.field.zero
        margin = k_times_s - min(1, r - 1) * variance.lead(n)

    def leading_term(value: Ratio) -> sympy.Expr:
        return value.lead(n).formula() * n ** int(value.order(n)) if value else sympy.S.Zero

    rows = [
        Row(spell_region(high, phase, []), h.formula(), leading_term(drift), "+ smaller terms")
        for phase, h in first.h.items()
    ]
    return Proof(
        high,
        is_negative(margin, high.signs, high.loads),
        lamperti_function(high, n + high.h),
        rows,
        drifts=(leading_term(drift),),
        headings=(high.h.name, f"drift of {n.name} + {high.h.name}"),
        variance=leading_term(variance),
    )


def lamperti_function(high: HighLevel, base: sympy.Expr) -> sympy.Expr:
    """The form of the Lyapunov function, for the reader: some power of `base`."""
    return base ** sympy.Dummy(unused("p q a", {*high.names, *high.setting.model.parameters}))


def _variance(high: HighLevel, chain: PhaseChain, h: dict[Phase, Ratio]) -> Ratio | None:
    """v(n); or None if the chain is not of the kind for which the criterion is known to hold."""
    n, edges = high.level, chain.edges
    # A batch is known only by its mean, and a general clock has another variance than its rates.
    has_plain_edges = not any(edge.is_batch or edge.target is None for edge in edges)
    is_irreducible = len(chain.classes) == 1 and len(chain.class_of) == len(chain.phases)
    if not (has_plain_edges and is_irreducible and high.is_rational):
        return None
    if general_clocks(edge.rule for edge in edges) or chain.largest_order(h) > 0:
        return None
    if high.setting.model.instant is not None:  # steps without time would count as waiting
        return None
    steps = [jump + chain.change(h, edge) for edge, jump in zip(edges, chain.jumps, strict=True)]
    second = chain.solve([rate * x * x for rate, x in zip(chain.rates, steps, strict=True)])
    (variance,) = second.means.values()
    fastest_jump = max(
        rate.order(n) for rate, jump in zip(chain.rates, chain.jumps, strict=True) if jump
    )
    if variance.order(n) < fastest_jump or chain.largest_order(second.h) > 0:
        return None
    return variance
