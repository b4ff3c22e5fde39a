"""A brute-force reading of the model language. It imports nothing from markovspec.

text.py       Python evaluates the expressions of a model, given as a dict or as TOML
laws.py       the laws of clocks, as phases or as mixtures of matrix exponentials
process.py    the moves from one state, with every single clock written into the state
chain.py      all states, listed; the time spent in each until the chain stops
linear.py     linear systems, solved so that small probabilities keep their digits
long_run.py   stationary means, throughputs, and what a rule sees when it fires
paths.py      passages, transients and maxima
customer.py   the wait of one tagged customer
"""

from .chain import Chain
from .customer import Wait
from .laws import OutOfReach
from .long_run import LongRun
from .paths import Maximum, Passage, Transient
from .process import Process

__all__ = ["Chain", "LongRun", "Maximum", "OutOfReach", "Passage", "Process", "Transient", "Wait"]
