"""Pictures of models and of their results. Each function takes `ax=` and returns the axes.

| file | pictures |
| --- | --- |
| `results` | `heat_map` of a joint stationary law, and `curves` of a sweep. |
| `structure` | The transition `diagram`, and the `blocks` of the generator. |
| `region` | The `stable_region` of two parameters. |

They need matplotlib, which is imported on first use. A distribution, a wait and a transient result
draw themselves, by their method `plot`.
"""

from .region import stable_region
from .results import curves, heat_map
from .structure import blocks, diagram

__all__ = ["blocks", "curves", "diagram", "heat_map", "stable_region"]
