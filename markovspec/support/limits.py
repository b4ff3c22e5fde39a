"""Size limits, which stop a computation before it spends hours or all the memory.

`limits` is the one object that holds them, and users assign to its fields. Before a costly step,
such as listing the states of a chain or factoring a generator, the code estimates what the step
needs and calls `require`, which raises `LimitError` if that is too much. The default limit on
memory is half of what the machine, its container and the process may use.
"""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from markovspec.errors import beyond_limit

_ASSUMED_MEMORY = 8 << 30  # bytes, on a system that does not tell
_HUGE = 1e300  # a need beyond this may not fit into a float
_BYTES_IN_GB = 1e9


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's Linux control groups and their parents, in bytes.

    Containers and batch schedulers set these. Versions 1 and 2 of the interface keep them in
    different files.
    """
    version_1 = "memory/memory.limit_in_bytes"
    version_2 = "memory.max"
    group_by_file = {version_2: "/", version_1: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                group_by_file[version_2] = group
            elif "memory" in controllers.split(","):
                group_by_file[version_1] = group
    for name, group in group_by_file.items():
        top_file = root / "sys/fs/cgroup" / name
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # there is none, or it says "max"
                yield int((top_file.parent / folder.relative_to("/") / top_file.name).read_text())


def _process_limits() -> Iterator[int]:
    """What `ulimit` allows this process, in bytes. A negative number means no limit."""
    with contextlib.suppress(ImportError, OSError, ValueError):  # Windows has no such limits
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield resource.getrlimit(kind)[0]


class _WindowsMemoryStatus(ctypes.Structure):
    """The record MEMORYSTATUSEX of the Windows API."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    """The machine's memory in bytes; 0 if the system does not tell."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(AttributeError, OSError):  # only Windows has windll
        status = _WindowsMemoryStatus(length=ctypes.sizeof(_WindowsMemoryStatus))
        kernel32 = ctypes.windll.kernel32  # type: ignore[attr-defined, unused-ignore]
        if kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return status.total_physical
    return 0


def _default_memory() -> int:
    """Half of what the machine, the container and the process limit allow, in bytes."""
    sizes = [_physical_memory(), *_cgroup_limits(), *_process_limits()]
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY) // 2


@dataclass(slots=True)
class Limits:
    """The size limits. Assign to a field of `markovspec.limits` to change one.

    Attributes
    ----------
    file_size : int
        Bytes in a model file.
    expression : int
        Characters or terms in one expression.
    nesting : int
        The depth of one expression or array.
    exponent : int
        The decimal exponent of a constant.
    phases : int
        States in one level of an infinite model.
    levels : int
        Levels of a truncated chain.
    states : int
        States that are listed one by one.
    digits : int
        The most that `digits=` may ask for.
    memory : int
        Bytes for one step of a solve.
    work : int
        Operations on floats in one step. One on a wider number counts as 200.
    symbolic_states : int
        States or phases in symbolic work.
    symbolic_terms : int
        Terms in one symbolic intermediate result.
    """

    file_size: int = 10_000_000
    expression: int = 50_000
    nesting: int = 60
    exponent: int = 100_000
    phases: int = 1_000_000
    levels: int = 20_000_000
    states: int = 100_000_000
    digits: int = 5_000
    memory: int = field(default_factory=_default_memory)
    work: int = 300_000_000_000
    symbolic_states: int = 300
    symbolic_terms: int = 3_000


limits = Limits()


def require(name: str, needed: float, what: str) -> None:
    """Raise `LimitError` if `what` needs more than the limit called `name` allows.

    `what` is the subject of the message, as in "The precision".
    """
    allowed = getattr(limits, name)
    if not needed > allowed:
        return
    if name == "memory":
        need_text, limit_text = _told_apart(needed, allowed, _BYTES_IN_GB, " GB")
    else:
        need_text, limit_text = _told_apart(needed, allowed, 1, "")
    raise beyond_limit(
        f"{what} needs {need_text}, above the limit {name} = {limit_text}.\n"
        f"If that is intended, raise markovspec.limits.{name} "
        f"(or pass --limit {name}={_sufficient_limit(needed)}).",
        allowed / float(min(needed, _HUGE)),
    )


def _told_apart(needed: float, allowed: float, unit: float, suffix: str) -> tuple[str, str]:
    """Both sizes as text, with three significant digits, or as many more as make them differ."""

    def text(size: float, digits: int) -> str:
        if size >= _HUGE:
            return "more than 1e300"
        return f"{float(size) / unit:.{digits}g}{suffix}"

    digits = 3
    while digits < 17 and text(needed, digits) == text(allowed, digits):  # a float has 17
        digits += 1
    return text(needed, digits), text(allowed, digits)


def _sufficient_limit(needed: float) -> str:
    """A short whole number, such as 21 or 5.05e3, that is no less than the need."""
    if needed >= _HUGE:
        return "..."
    # Rounding to three digits takes away less than the 1% that is added.
    text = f"{math.ceil(1.01 * float(needed)):.3g}"
    return text.replace("e+0", "e").replace("e+", "e")
