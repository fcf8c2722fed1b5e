"""Where tasks run: in this process, on the machine's cores, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Generator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any

import joblib

from tsml.exceptions import EstimationError, SpecificationError
from tsml.studies import work
from tsml.studies.records import Record

Stream = Generator[list[Record], None, None]
_DIED = "A worker process died, perhaps for lack of memory. {} Run the study again to resume it."


def local(tasks: list[work.Task], workers: int | None) -> Stream:
    """Each task's records as it ends. By default there is one single-threaded process for each core."""
    workers = min(workers or joblib.cpu_count(), len(tasks))
    if workers <= 1:
        yield from map(work.run, tasks)
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from parallel(joblib.delayed(_run_for)(os.getpid(), task) for task in tasks)
    except BrokenExecutor:
        raise EstimationError(_DIED.format("Fewer workers or a smaller batch need less.")) from None


def _run_for(parent: int, task: work.Task) -> list[Record]:
    if parent != os.getpid():
        _end_with(parent)
    return work.run(task)


@cache
def _end_with(parent: int) -> None:
    """A study that is killed cannot stop its workers, so they watch for that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def dask(tasks: list[work.Task], workers: int | None, address: Any) -> Stream:
    """On the scheduler at `address`, or on a cluster object; without one, on a cluster made here."""
    try:
        import distributed
    except ImportError:
        raise SpecificationError("backend=dask needs Dask: pip install 'tobit-sml[dask]'.") from None
    with ExitStack() as stack:
        if address is None:
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            address = stack.enter_context(distributed.LocalCluster(n_workers=workers or joblib.cpu_count(), **options))
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise SpecificationError(
                f"No Dask scheduler answers at {address} ({error}). Check that it runs, and the address that it prints."
            ) from None
        # The scheduler gives a lost worker's tasks to the others. A future that is let go is never run again.
        pending = distributed.as_completed(client.map(work.run, tasks, pure=False), loop=client.loop)
        try:
            for future in pending:
                yield future.result()
        except distributed.KilledWorker:
            raise EstimationError(_DIED.format("The same task ended several; see their logs.")) from None
        except (distributed.client.FutureCancelledError, distributed.comm.CommClosedError):
            raise EstimationError("The Dask scheduler is gone. Start it, and run the study again to resume.") from None
