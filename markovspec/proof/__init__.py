"""The checker of proofs: all that a proved interval depends on, apart from the parser.

It takes a model as the user declared it, and functions that a solver proposed: an approximate
solution h of Poisson's equation, and a Lyapunov function V. From them it derives an interval for a
stationary mean, a hitting probability or a mean passage time, in exact or ball arithmetic. It uses
neither the compiler nor a solver. A bad proposal makes an interval wide or is refused, but cannot
make it wrong. The files, in the order in which they build on each other:

    values, expressions   numbers that are exact or enclosed, also for all high levels at once
    binding               the model with its parameters written out
    batches, actions      the jumps of one rule
    clocks, rules         phase-type clocks, and all moves out of a state
    states                the reachable states, with the infinite tail in finitely many classes
    generator, bounds     the generator Q in integers, and the inequalities that give the interval
    questions             from a user's question to the rewards whose bounds answer it
    certificate           the file that holds a proof
"""
