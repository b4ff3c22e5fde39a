"""One task at many points: in this process, on several cores, or on a Dask cluster."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Mapping
from typing import Any

from markovspec.errors import LimitError, ModelError, describe, shorten
from markovspec.support.limits import limits
from markovspec_backends import lazy_import

Finished = Generator[tuple[int, Any], None, None]
_ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)
_REMEDY = "Use fewer workers, or lower markovspec.limits.memory."


def available_cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    with lazy_import:
        import loky
    return int(loky.cpu_count())


def run(
    task: Callable[[Any], Any], points: Mapping[int, Any], jobs: int, client: object
) -> Finished:
    """The number and the result of each point, as they finish. Closing this cancels the rest."""
    if client is None and (jobs == 1 or len(points) < 2):
        yield from ((number, task(point)) for number, point in points.items())
        return
    with lazy_import:
        import cloudpickle

    try:
        packed = cloudpickle.dumps((task, dataclasses.asdict(limits)))
    except Exception as error:
        raise ModelError(
            f"the function cannot be sent to another process: {shorten(str(error))}.\n"
            "Let it make that object itself, or sweep without jobs= and client=."
        ) from None
    calls = [functools.partial(_call, packed, number, point) for number, point in points.items()]
    yield from _on_cores(calls, jobs) if client is None else _on_cluster(calls, client)


def _call(packed: bytes, number: int, point: object) -> tuple[int, Any]:
    with lazy_import:
        import cloudpickle

    task, callers_limits = cloudpickle.loads(packed)
    for name, value in callers_limits.items():
        setattr(limits, name, value)
    return number, task(point)


def _on_cores(calls: list[Any], jobs: int) -> Finished:
    with lazy_import:
        import loky  # unlike multiprocessing, it does not run the caller's script again

    pool = loky.ProcessPoolExecutor(
        min(jobs, len(calls)), initializer=_ignore_interrupts, env=_ONE_THREAD
    )
    try:
        for future in loky.as_completed([pool.submit(call) for call in calls]):
            yield future.result()
        pool.shutdown()
    except loky.BrokenProcessPool as error:
        raise LimitError(
            f"A worker process died, perhaps for lack of memory.\n{_REMEDY}"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal, but it is for the caller to act on."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_cluster(calls: list[Any], client: Any) -> Finished:
    with lazy_import:
        import distributed

    futures = [client.submit(call, pure=False) for call in calls]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
    except distributed.KilledWorker as error:
        raise LimitError(f"A Dask worker died, perhaps for lack of memory.\n{_REMEDY}") from error
    finally:
        client.cancel(futures)


def check_client(client: Any) -> None:
    kinds = [(kind.__module__, kind.__name__) for kind in type(client).__mro__]
    if ("distributed.client", "Client") not in kinds:
        raise ModelError(f"client must be a dask.distributed.Client, not {describe(client)}.")
    if client.status != "running":
        raise ModelError(f"the Dask client is {client.status}.\nPass one that is running.")
