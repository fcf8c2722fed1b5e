"""From tensors to the kernels' arrays, on several threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from tsml.support.threads import kernel_threads

_WORTH_A_THREAD = 100_000  # cells times draws: about a millisecond
_LONGEST_CALL = 20_000_000  # about 0.1 s, so that Ctrl-C is heard
_WORTH_KEEPING = 500_000  # bytes of scratch, which a fit may hold for each of many batches


def array(tensor: Tensor) -> np.ndarray:
    """A C-contiguous view or copy, with reals as float64, so that each kernel compiles once."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.dtype is not torch.float64 and tensor.is_floating_point():
        tensor = tensor.double()
    values = tensor.numpy()
    return values if values.flags.c_contiguous else np.ascontiguousarray(values)


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Keyed by the process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="tsml")


class Launch:
    """`kernel(begin, end, scratch, *inputs, *outputs)` over all units, on as many threads as torch uses.

    Each unit's result is its own, so it does not depend on the threads. It can be called again and again, and reads
    what the memory of its float64 inputs then holds.

    Args:
        kernel: Fills the rows begin..end−1 of its outputs.
        workspace: Makes one thread's scratch.
        units: How many there are.
        work: The cost of them all, in cells times draws of GHK.
        *inputs: Tensors among them become arrays.
    """

    def __init__(
        self, kernel: Callable, workspace: Callable[[], tuple], units: int, work: int, *inputs: object
    ) -> None:
        self._kernel = kernel
        self._workspace = workspace
        self._units = units
        self._work = work
        self._inputs = [array(part) if isinstance(part, Tensor) else part for part in inputs]
        self._scratch: tuple | None = None

    def __call__(self, *outputs: object) -> None:
        if not self._units:
            return
        threads = max(1, min(kernel_threads(), self._work // _WORTH_A_THREAD))
        if threads == 1 and self._work < _LONGEST_CALL:
            scratch = self._scratch or self._workspace()
            self._kernel(0, self._units, scratch, *self._inputs, *outputs)
            if self._scratch is None and _bytes(scratch) < _WORTH_KEEPING:
                self._scratch = scratch
            return
        size = -(-self._units // max(1 if threads == 1 else 8 * threads, self._work // _LONGEST_CALL))
        starts = list(range(0, self._units, size))

        def drain() -> None:
            scratch = self._workspace()
            try:
                while True:
                    begin = starts.pop()
                    self._kernel(begin, min(begin + size, self._units), scratch, *self._inputs, *outputs)
            except IndexError:
                pass
            finally:
                starts.clear()  # an interrupt in one thread stops the others

        others = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(threads - 1)]
        drain()
        for other in others:
            other.result()


def _bytes(scratch: tuple) -> int:
    return sum(_bytes(part) if isinstance(part, tuple) else part.nbytes for part in scratch)
