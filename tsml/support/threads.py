"""Sharing the cores: among the kernels' threads, whole jobs side by side, and NumPy's linear algebra."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Answer = TypeVar("Answer")
_worker = threading.local()


@cache
def _openblas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a copy of its own, which must be loaded to be found)

    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold OpenBLAS to one thread. Its threads spin long after each small product, which slows a whole fit by half."""
    if all(library.get_num_threads() == 1 for library in _openblas().lib_controllers):  # as within a fit
        yield
        return
    with _openblas().limit(limits=1):
        yield


def kernel_threads() -> int:
    """How many threads a kernel may take.

    Returns:
        As many as torch uses; but one within a job of `side_by_side`, whose neighbours take the other cores.
    """
    return 1 if getattr(_worker, "active", False) else torch.get_num_threads()


def _begin_worker() -> None:
    _worker.active = True


@contextmanager
def side_by_side(threads: int) -> Iterator[Callable[[Callable[[Job], Answer], Sequence[Job]], list[Answer]]]:
    """Threads for jobs that share nothing that they change.

    Args:
        threads: How many. With one, the jobs run in the caller's.

    Yields:
        A function like `map`, which returns a list.
    """
    if threads == 1:
        yield lambda function, jobs: list(map(function, jobs))
        return
    pool = ThreadPoolExecutor(threads, "tsml", _begin_worker)
    try:
        with serial_blas():
            yield lambda function, jobs: list(pool.map(function, jobs))
    finally:
        pool.shutdown(cancel_futures=True)
