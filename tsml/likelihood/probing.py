"""A first run of a panel's modules, which checks their shapes and shows the sample which columns tell units apart."""

import numpy as np
import torch
from torch import Tensor, nn

from tsml.data.sample import Sample
from tsml.errors.base import ErrorSum
from tsml.errors.effects import RandomEffect
from tsml.errors.transitory import AR1, IID
from tsml.exceptions import SpecificationError
from tsml.lags.base import LagSum
from tsml.lags.standard import LatentLag, ObservedLag

_TIMELESS = (RandomEffect, IID)
_PLAIN = (*_TIMELESS, AR1, LatentLag, ObservedLag)


@torch.no_grad()
def probe(sample: Sample, errors: ErrorSum, lags: LagSum, like: Tensor) -> None:
    """Run each module once, unless all are known to read no column and to refuse nothing."""
    plain = _TIMELESS if sample.table.period is None else _PLAIN
    if all(type(part) in plain and not part.formulas for part in (*errors.terms(), *lags.terms())):
        return
    panel = sample.batch(np.array([0, sample.lengths.argmax()]), like).panel.head(50)
    wanted = (*panel.shape, panel.shape[-1])
    outputs: list[tuple[nn.Module, Tensor]] = [(part, part.covariance(panel)) for part in errors.terms()]
    outputs += [(part, part.weights(panel)) for part in lags.to(like).terms()]
    for part, output in outputs:
        shape = tuple(output.shape) if isinstance(output, Tensor) else None
        pairs = zip((shape or ())[::-1], wanted[::-1], strict=False)
        if shape is None or len(shape) > 3 or any(size not in (1, needed) for size, needed in pairs):
            raise SpecificationError(
                f"{type(part).__name__} gave {shape or type(output).__name__} for a panel of shape {panel.shape}. "
                f"It must give a tensor that broadcasts to {wanted}."
            )
