"""`verify`: cross-checks of a model's results, for where a proof is out of scope or too costly.

run            the public call, and the comparison of floats with high precision
subjects       what can be verified: the stationary law, a maximum, a passage or a wait
members        the jumps of a rule, read one state at a time, for the checks below
balance        the balance equations of the solved chain
blocks         the compiled rates against the symbolic ones
conservation   flows in and out of each variable, and Little's law
plain_chain    a second Markov chain from the user's own rules, without the compiler
reference      results from that chain, or from a simulation where there is no such chain
"""
