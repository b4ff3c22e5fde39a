"""`certify`: finds the functions that a proof needs, and hands them to the checker in `proof/`.

The checker trusts nothing that is computed here. A fault in this package can make a proof fail, but
cannot make a proved interval wrong.

    certify         the public calls
    results         what they return: intervals, made as narrow as the digits ask
    prover          improves a proposal until the checker's interval is narrow enough
    hints           from a solve in floats: how many levels to list, and which state is likely
    poisson         solves Poisson's equation on the listed states
    tail_function   finds a Lyapunov function for the levels beyond them
    argument        the proof in words
"""
