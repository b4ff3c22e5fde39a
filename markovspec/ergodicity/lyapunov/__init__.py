"""Lyapunov functions for Foster's criterion, with the parameters as symbols.

With one unbounded variable n, each method finds a function h of the phase such that n + h has the
same drift in all phases in which time is spent. The sign of that drift is the stability condition.

- `poisson` lists the phases and solves Poisson's equation.
- `piecewise_linear` takes h linear in variables such as j in 0..c, so that c stays a symbol.
- `averaging` does the same where j is a birth-death chain.
- `lamperti` adds the variance where the drift is too small to decide.
- `single_phase` needs no h, and so allows rates that are not rational in n.

`orthant` treats several unbounded variables.
"""
