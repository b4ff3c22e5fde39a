"""Studies, each of which solves one model at many values of its parameters.

| file | job |
| --- | --- |
| `sweep` | A table of results over a grid of parameters. |
| `grid`, `tables` | Its points, as the user gives them; its table as CSV, text or LaTeX. |
| `workers`, `settings` | Its work in other processes, at the caller's precision and limits. |
| `checkpoint`, `fingerprint`, `function_source` | Its finished rows on disk, and whose they are. |
| `sensitivity` | The derivative of a stationary mean by a parameter. |
| `optimize`, `search` | The best parameters under constraints. |
| `papers` | The tables of four papers, computed again. |
"""
