"""Services that every layer of the package may use. None of them knows how a model is solved.

| file | job |
| --- | --- |
| `precision` | The accuracy that a call asks for, and the number system that delivers it. |
| `limits`, `guards` | Refusing a problem that is too large, before or after memory runs out. |
| `questions` | Questions to a result that are written as text, such as "quantile(0.99)". |
| `printed` | Judging a number that was printed in a paper. |
| `display`, `progress` | Tables of results, and the progress line. |
| `drawing`, `literal_text` | Plots of plain arrays, and their labels. |
| `files` | Output files that appear whole or not at all. |
"""
