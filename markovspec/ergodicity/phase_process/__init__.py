"""The process of the phases at high levels, with the parameters as symbols.

The level is the unbounded variable n, and the phase is the rest of the state. This folder lists the
transitions out of a phase for all large n, which is what each drift argument starts from.
"""
