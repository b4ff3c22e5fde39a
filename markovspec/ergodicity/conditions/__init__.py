"""`stability`: the condition for positive recurrence, its assumptions and its explanation.

`derivation` chooses among the proofs in `ergodicity.lyapunov`, and `stability` is the public call.
"""
