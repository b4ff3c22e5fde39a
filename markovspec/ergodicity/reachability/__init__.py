"""Which states a chain can reach, for all values of its symbols at once.

A drift argument looks at high levels only. It proves stability if it covers every phase that occurs
there, and instability if the chain gets there at all. With numbers for the parameters, the compiler
finds both by exploring. With a symbol for a count, such as c, they must be derived:

- `shaping` finds the symbols on which the transition graph depends;
- `cases` lists the moves out of a set of states that linear inequalities describe;
- `invariants` finds such sets that hold all reachable states;
- `climbing` proves that the level can rise without bound.
"""
