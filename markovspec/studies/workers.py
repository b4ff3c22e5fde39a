"""Does one task at many points of a sweep: in this process, on several cores, or on Dask.

The task is a function from a point, such as {"lambda": 4}, to its row of results. For other
processes it is pickled once, with cloudpickle, which also takes lambdas and closures. The caller's
precision and size limits go with it, so the rows are the same wherever they are computed. Rows
come back in the order in which they finish, each with the number of its point.
"""

import functools
import signal
from collections.abc import Callable, Generator, Mapping
from typing import Any

from markovspec.errors import LimitError, ModelError, describe, shorten
from markovspec_backends import lazy_import

from .settings import Settings

Numbered = tuple[int, Any]  # the number of a point, and the task's result there
Finished = Generator[Numbered, None, None]

# Workers already fill the cores. More threads for linear algebra would only compete.
_ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
}
_REMEDY = "Use fewer workers, or lower markovspec.limits.memory."


def available_cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    with lazy_import:
        import loky
    return int(loky.cpu_count())


def check_client(client: Any) -> None:
    """Raise `ModelError` unless this is a running Dask client. Dask is not imported for that."""
    classes = [(kind.__module__, kind.__name__) for kind in type(client).__mro__]
    if ("distributed.client", "Client") not in classes:
        raise ModelError(f"client must be a dask.distributed.Client, not {describe(client)}.")
    if client.status != "running":
        raise ModelError(f"the Dask client is {client.status}.\nPass one that is running.")


def run(
    task: Callable[[Any], Any], points: Mapping[int, Any], jobs: int, client: object
) -> Finished:
    """The number and the result of each point, as they finish. Closing this cancels the rest.

    The work is done by the Dask `client` if there is one, and otherwise by `jobs` processes.
    """
    if client is None and (jobs == 1 or len(points) < 2):
        for number, point in points.items():
            yield number, task(point)
        return
    pickled = _pickle_with_settings(task)
    calls = [
        functools.partial(_in_worker, pickled, number, point) for number, point in points.items()
    ]
    if client is None:
        yield from _on_cores(calls, jobs)
    else:
        yield from _on_cluster(calls, client)


def _pickle_with_settings(task: Callable[[Any], Any]) -> bytes:
    with lazy_import:
        import cloudpickle

    try:
        # The task is packed by itself, since unpacking it may solve a model that it refers to.
        return bytes(cloudpickle.dumps((Settings.of_caller(), cloudpickle.dumps(task))))
    except Exception as error:
        raise ModelError(
            f"the function cannot be sent to another process: {shorten(str(error))}.\n"
            "Let it make that object itself, or sweep without jobs= and client=."
        ) from None


def _in_worker(pickled: bytes, number: int, point: object) -> Numbered:
    with lazy_import:
        import cloudpickle

    settings, pickled_task = cloudpickle.loads(pickled)
    with settings.applied():
        task = cloudpickle.loads(pickled_task)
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
