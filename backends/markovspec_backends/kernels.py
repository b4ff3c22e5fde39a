"""Marks the inner loops of solvers as *kernels*, which may be compiled to machine code.

A kernel is a Python function of plain loops over flat arrays, such as one step of Gaussian
elimination. Its arguments are arrays, numbers, and named tuples of those. It allocates nothing,
writes its results into arrays that it is given, and returns an integer, a truth value or nothing.
The same function runs compiled on floats, and interpreted on lists of any numbers. A solver calls
it through `Backend.run`, which chooses.

Two kernels that others share are here too: the row operations of an elimination.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Kernel = Callable[..., Any]
Marked = TypeVar("Marked", bound=Kernel)

_kernels: set[Kernel] = set()
wide_kernels: set[Kernel] = set()


def kernel(function: Marked) -> Marked:
    """Mark a function that may be compiled for floats, or be called by one that is."""
    _kernels.add(function)
    return function


def wide_kernel(function: Marked) -> Marked:
    """Mark a kernel that may also be compiled for numbers of many digits."""
    wide_kernels.add(function)
    return kernel(function)


def with_callees(function: Kernel) -> Iterator[Kernel]:
    """`function`, and the kernels that it calls, directly or not."""
    yield function
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if callable(callee) and callee in _kernels:
            yield from with_callees(callee)


@kernel
def add_multiple(into: Any, at: int, source: Any, start: int, width: int, factor: Any) -> None:
    """into[at : at + width] += factor * source[start : start + width]."""
    for j in range(width):
        into[at + j] += factor * source[start + j]


@kernel
def add_four(
    rows: Any, at: int, start: int, stride: int, width: int, a: Any, b: Any, c: Any, d: Any
) -> None:
    """Add a, b, c and d times four rows of a flat matrix to the row that begins at `at`.

    The four begin at `start` and are `stride` apart. Taking them together saves reading and writing
    the target row three times.
    """
    for j in range(width):
        first_two = a * rows[start + j] + b * rows[start + stride + j]
        third = c * rows[start + 2 * stride + j]
        fourth = d * rows[start + 3 * stride + j]
        rows[at + j] += first_two + third + fourth
