"""The command line, as in `markovspec solve mmc_retrial --set c=10`.

A command reads a model, makes one public call such as `markovspec.stationary`, and prints the
result as a table or as JSON. No mathematics is done here. Each command imports only what it needs,
so that a solve starts quickly.

| file | job |
| --- | --- |
| `run` | `main`: one command, from its words to its exit status. |
| `commands`, `parser` | The table of commands and options, and reading a line by that table. |
| `arguments`, `output` | The values of options as they are typed; what a command hands back. |
| `analyses`, `models`, `proofs`, `studies` | The commands themselves. |
"""

from .run import main

__all__ = ["main"]
