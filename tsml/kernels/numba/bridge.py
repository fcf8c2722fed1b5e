"""From tensors to the kernels' arrays, on several threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

_WORTH_A_THREAD = 100_000  # cells times draws: about a millisecond
_LONGEST_CALL = 20_000_000  # about 0.1 s, so that Ctrl-C is heard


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


def run(kernel: Callable, workspace: Callable[[], tuple], units: int, work: int, *arguments: object) -> None:
    """Call `kernel(begin, end, scratch, *arguments)` over all units, on as many threads as torch uses.

    Each unit's result is its own, so it does not depend on the threads.

    Args:
        kernel: Fills the rows begin..end−1 of its outputs.
        workspace: Makes one thread's scratch.
        units: How many there are.
        work: The cost of them all, in cells times draws of GHK.
        *arguments: Tensors among them become arrays. An output must be an array already.
    """
    arguments = tuple(array(part) if isinstance(part, Tensor) else part for part in arguments)
    threads = max(1, min(torch.get_num_threads(), work // _WORTH_A_THREAD))
    pieces = max(1 if threads == 1 else 8 * threads, work // _LONGEST_CALL)
    size = max(1, -(-units // pieces))
    starts = list(range(0, units, size))

    def drain() -> None:
        scratch = workspace()
        try:
            while True:
                begin = starts.pop()
                kernel(begin, min(begin + size, units), scratch, *arguments)
        except IndexError:
            pass
        finally:
            starts.clear()  # an interrupt in one thread stops the others

    others = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(threads - 1)]
    drain()
    for other in others:
        other.result()
