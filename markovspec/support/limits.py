"""Size limits, checked before the time or the memory is spent."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from markovspec.errors import beyond_limit


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups and their parents, in version 1 or 2."""
    groups = {"memory.max": "/", "memory/memory.limit_in_bytes": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["memory/memory.limit_in_bytes" if controllers else "memory.max"] = group
    for name, group in groups.items():
        mount = (root / "sys/fs/cgroup" / name).parent
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # there is none, or it says "max"
                yield int((mount / folder.relative_to("/") / Path(name).name).read_text())


def _default_memory() -> int:
    """Half of what the machine, the container and the process limit allow."""
    sizes = list(_cgroup_limits())
    with contextlib.suppress(ImportError, OSError, ValueError):  # Windows has neither
        import resource

        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        sizes += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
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
        amount, limit = (
            f"{float(x):.3g}" if x < 1e300 else "more than 1e300" for x in (needed, allowed)
        )
        enough = (
            f"{1.01 * float(needed):.3g}".replace("e+0", "e").replace("e+", "e")
            if needed < 1e300
            else "..."
        )
        if name == "memory":
            amount, limit = (f"{float(min(x, 1e300)) / 1e9:.3g} GB" for x in (needed, allowed))
        raise beyond_limit(
            f"{what} needs {amount}, above the limit {name} = {limit}.\n"
            f"If that is intended, raise markovspec.limits.{name} "
            f"(or pass --limit {name}={enough}).",
            allowed / float(min(needed, 1e300)),
        )
