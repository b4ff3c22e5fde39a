"""Times that are not exponential, as stages of an ordinary Markov chain."""
