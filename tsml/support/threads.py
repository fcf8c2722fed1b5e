"""Keeping NumPy's and SciPy's linear algebra off the cores that the kernels need."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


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
