"""Size limits, checked before the time or the memory is spent."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from .errors import LimitError


def _default_memory() -> int:
    """Half of what the machine, the container and the process limit allow."""
    sizes = []
    try:
        import resource

        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        sizes += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ImportError, OSError, ValueError):
        pass  # each source is missing on some system
    return min((size for size in sizes if size > 0), default=8 << 30) // 2


@dataclass(slots=True)
class Limits:
    """The size limits. Assign to a field of `markovspec.limits` to change one."""

    file_size: int = 10_000_000  # bytes in a model file
    expression: int = 50_000  # characters or terms in one expression
    nesting: int = 60  # depth of one expression or array
    exponent: int = 100_000  # decimal exponent of a constant
    phases: int = 1_000_000  # states in one level of an infinite model
    levels: int = 20_000_000
    states: int = 100_000_000
    digits: int = 5_000
    memory: int = field(default_factory=_default_memory)  # bytes for one step of a solve
    work: int = 300_000_000_000  # float operations in one step; a wider number counts 200
    symbolic_states: int = 300  # states or phases in symbolic work
    symbolic_terms: int = 3_000  # terms in one symbolic intermediate result


limits = Limits()


def require(name: str, needed: float, what: str) -> None:
    """Raise `LimitError` if `what` needs more than the limit called `name` allows."""
    allowed = getattr(limits, name)
    if needed > allowed:
        amount = f"{float(needed):.3g}" if needed < 1e300 else "more than 1e300"
        raise LimitError(
            f"{what} needs {amount}, above the limit {name} = {allowed:.3g}.\n"
            f"If that is intended, raise markovspec.limits.{name} (or pass --limit {name}=...)."
        )
