"""One fit across the processes of torch.distributed, each with its share of the units."""

import os
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as distributed

from tsml.exceptions import EstimationError, SpecificationError

_PATIENCE = timedelta(minutes=10)  # for a process that hangs; one that dies is noticed at once


class Group:
    """This process's place among those that share a fit. Alone, it has all the units."""

    def __init__(self, shared: bool = False) -> None:
        if shared and not distributed.is_initialized():
            if "RANK" not in os.environ:
                raise SpecificationError(
                    "distributed=True needs a launcher: torchrun --nproc-per-node 2 your_script.py"
                )
            distributed.init_process_group("gloo", timeout=_PATIENCE)
        self.rank, self.size = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)

    def share(self, units: np.ndarray) -> np.ndarray:
        if len(units) < self.size:
            raise SpecificationError(f"{self.size} processes cannot share {len(units)} units. Start fewer.")
        return units[self.rank :: self.size]

    def total(self, array: np.ndarray) -> np.ndarray:
        """The sum over processes, which all of them receive, so that all take the same decisions."""
        if self.size == 1:
            return array
        tensor = torch.from_numpy(array).to("cuda" if distributed.get_backend() == "nccl" else "cpu")
        try:
            distributed.all_reduce(tensor)
        except RuntimeError as error:
            raise EstimationError(f"Another process of this fit has died or stopped answering: {error}") from None
        return tensor.cpu().numpy()
