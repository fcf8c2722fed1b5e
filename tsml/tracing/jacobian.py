"""The derivatives of a few functions of the parameters, from a tape that is used once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from tsml.support.modules import submodules
from tsml.support.parameters import Parameters
from tsml.tracing.operations import recording
from tsml.tracing.symbol import numbers_of
from tsml.tracing.tape import Untraceable

_BUDGET = 100_000  # entries of tensors


def is_built_in(module: nn.Module) -> bool:
    """Whether it has no part of a user's. The tests show that a tape follows tsml's own; others must be checked."""
    return all(type(part).__module__.startswith(("tsml.", "torch.nn.")) for part in submodules(module))


@torch.no_grad()
def jacobian(module: nn.Module, function: Callable[[], Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """Differentiate in one forward pass what autograd would take a pass for each entry, or each parameter.

    Args:
        module: Holds P stored parameters.
        function: Computes an (m,) tensor from them.

    Returns:
        Its values and their (m, P) derivatives; or None where autograd must serve.
    """
    parameters = Parameters(module)
    if not (is_built_in(module) and all(own.is_cpu and own.dtype is torch.float64 for own in parameters.tensors)):
        return None
    count = len(parameters.names)
    try:
        with recording(parameters, np.ones(count, dtype=bool), _BUDGET) as tape:
            numbers = numbers_of(tape, function())
    except Untraceable:
        return None
    tape.replay(parameters.raw)
    return tape.values[numbers], tape.slopes[numbers, :count]
