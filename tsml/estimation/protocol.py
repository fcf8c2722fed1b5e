"""What a model gives the estimation stage beyond its likelihood; tsml.models.base.Model has the methods."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Estimable = Any  # a tsml.models.base.Model, which this layer may not import


@dataclass(frozen=True)
class Start:
    values: dict[str, float]
    hold: tuple[str, ...] = ()  # parameters that wait while the others settle, to stay on one side of a valley
    # Columns of a matrix R such that RᵀR is far less information than the data have on these parameters.
    prior: dict[str, np.ndarray] = field(default_factory=dict)
