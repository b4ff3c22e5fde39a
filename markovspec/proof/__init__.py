"""The checker: all that a proved interval depends on, apart from the reading of the model.

It takes the rules and a proposal, and decides in exact or ball arithmetic. It uses neither the
compiler nor a solver. A bad proposal makes an interval wide or is refused, but cannot make it
wrong.
"""
