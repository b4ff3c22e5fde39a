"""Moments of a sequence in which the ratio of two neighbours is rational in the index."""

from __future__ import annotations

import sympy

Numbers = list[sympy.Expr]


def binomial_moments(tops: Numbers, bottoms: Numbers, z: sympy.Expr, degree: int) -> Numbers:
    """The sums of choose(i, r) t(i) over i >= 0, for r up to `degree`.

    t(0) = 1, and t(i + 1) / t(i) is z times the product of i + a over that of i + b.
    """
    whole = [b for b in bottoms if b.is_Integer and 1 < b <= 100]
    shift = int(min(whole, default=1)) - 1
    if not shift or any(a.is_Integer and 0 < a <= shift for a in tops):
        return [_moment(tops, bottoms, z, r) for r in range(degree + 1)]
    # Begun that much earlier the terms hold 1 / i!, and their sum is often elementary.
    terms = {0: sympy.S.One}
    for i in range(-1, -shift - 1, -1):
        ratio = z * sympy.Mul(*(a + i for a in tops)) / sympy.Mul(*(b + i for b in bottoms))
        terms[i] = terms[i + 1] / ratio
    tops, bottoms = ([sympy.expand(x - shift) for x in side] for side in (tops, bottoms))
    full = [terms[-shift] * _moment(tops, bottoms, z, r) for r in range(degree + 1)]
    return [
        sum(sympy.binomial(-shift, r - q) * full[q] for q in range(r + 1))
        - sum(sympy.binomial(i, r) * terms[i] for i in range(-shift, 0))
        for r in range(degree + 1)
    ]


def _moment(tops: Numbers, bottoms: Numbers, z: sympy.Expr, r: int) -> sympy.Expr:
    above, below = ([sympy.rf(x, r) for x in side] for side in (tops, bottoms))
    scale = z**r * sympy.Mul(*above) / sympy.Mul(*below)
    if bottoms == [1] and len(tops) <= 1:
        return scale * ((1 - z) ** -tops[0] / (1 - z) ** r if tops else sympy.exp(z))
    series = sympy.hyper([*(a + r for a in tops), r + 1], [b + r for b in bottoms], z)
    plain = all(x.is_Integer and abs(x) < 12 for x in tops + bottoms)
    return scale * (sympy.hyperexpand(series) if plain and len(tops + bottoms) <= 2 else series)
