"""Training-style fitting: Adam on mini-batches of units, before L-BFGS finishes."""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tsml.estimation.lbfgs import LBFGS
from tsml.estimation.search import Search
from tsml.exceptions import DataError, EstimationError, SpecificationError
from tsml.files import write_atomically
from tsml.settings import whole_number

FORMAT, VERSION = "tsml-checkpoint", 1


@dataclass(frozen=True)
class Adam(LBFGS):
    """`epochs` passes over the units in random mini-batches, then L-BFGS on all of them.

    Steps are in whitened coordinates, where 1 is the error of an estimate from one unit, so that
    `learning_rate` does not depend on the data's scale; it falls linearly to zero. With `checkpoint`,
    that file is written after each epoch, and a fit that finds it goes on from there.
    """

    epochs: int = 5
    batch_units: int = 256
    learning_rate: float = 0.1
    checkpoint: str | os.PathLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("epochs", self.epochs, 1, 10**6)
        whole_number("batch_units", self.batch_units, 1, 10**9)
        if not isinstance(self.learning_rate, int | float) or not 0 < self.learning_rate < math.inf:
            raise SpecificationError(f"learning_rate must be a number above 0, not {self.learning_rate!r}.")


def train(search: Search, x: np.ndarray, adam: Adam, stage: int) -> np.ndarray:
    """The parameters after the last epoch. `stage` numbers the starts that share a checkpoint."""
    objective = search.objective
    objective.plans = None
    basis = search.survey(x).basis * math.sqrt(objective.units)
    position = torch.zeros(basis.shape[1], dtype=torch.float64)
    optimizer = torch.optim.Adam([position], adam.learning_rate)
    checkpoint = _Checkpoint(search, adam, stage)
    first = checkpoint.restore(position, optimizer)
    steps = max(1, math.ceil(objective.units / adam.batch_units))
    for epoch in range(first, adam.epochs):
        order, total = np.random.default_rng([objective.seed, epoch]).permutation(objective.units), 0.0
        for step, units in enumerate(np.array_split(order, steps)):
            value, gradient = objective.on(units)(x + basis @ position.numpy())
            if not math.isfinite(value):
                raise EstimationError(
                    f"Adam reached an undefined likelihood in epoch {epoch + 1}. Lower learning_rate."
                )
            optimizer.param_groups[0]["lr"] = adam.learning_rate * (1 - (epoch + step / steps) / adam.epochs)
            position.grad, total = torch.from_numpy(-(gradient @ basis) / len(units)), total + value
            optimizer.step()
        if objective.group.rank == 0:
            checkpoint.save(epoch + 1, position, optimizer)
        objective.report(total * objective.weight_scale)
    return x + basis @ position.numpy()


class _Checkpoint:
    def __init__(self, search: Search, adam: Adam, stage: int) -> None:
        objective, data = search.objective, search.objective.model.data
        self.path, self.stage = None if adam.checkpoint is None else Path(adam.checkpoint), str(stage)
        if self.path is None:
            return
        settings = (adam.epochs, adam.batch_units, adam.learning_rate, objective.seed, objective.simulator.describe())
        digest = hashlib.sha256(repr((settings, search.parameters.names, search.parameters.held.tolist())).encode())
        for array in (data.design, data.lower, data.upper, data.starts, objective.weights):
            digest.update(np.ascontiguousarray(array).data)
        self.content = {"format": FORMAT, "version": VERSION, "fit": digest.hexdigest(), "stages": {}}

    def restore(self, position: torch.Tensor, optimizer: torch.optim.Adam) -> int:
        """The number of epochs that are done."""
        if self.path is None:
            return 0
        if not self.path.exists():  # a place that cannot be written is found before the work
            write_atomically(self.path, json.dumps(self.content))
            return 0
        try:
            saved = json.loads(self.path.read_bytes())
            if any(saved[key] != self.content[key] for key in ("format", "version", "fit")):
                raise ValueError
            self.content, state = saved, saved["stages"].get(self.stage)
            if state is None:
                return 0
            position.copy_(position.new_tensor(state["position"]))
            optimizer.state[position] = {key: position.new_tensor(value) for key, value in state["adam"].items()}
            return int(state["epochs"])
        except (OSError, ValueError, KeyError, TypeError, RuntimeError):
            raise DataError(f"{self.path} is not a checkpoint of this fit. Name another file, or delete it.") from None

    def save(self, epochs: int, position: torch.Tensor, optimizer: torch.optim.Adam) -> None:
        if self.path is not None:
            moments = {key: value.tolist() for key, value in optimizer.state[position].items()}
            self.content["stages"][self.stage] = {"epochs": epochs, "position": position.tolist(), "adam": moments}  # type: ignore[index]
            write_atomically(self.path, json.dumps(self.content))
