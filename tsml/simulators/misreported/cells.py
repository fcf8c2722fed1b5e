"""What a model of misreported choices hands to its simulators."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tsml.simulators.cells import Cells


@dataclass(frozen=True)
class ReportCells(Cells):
    """True choices d_t = 1 if mean_t + z_t + Σ_{s<t} (slopes_ts z_s + lags_ts d_s) > 0, with z ~ N(0, I).

    The bounds are what the report claims of that sum: (0, ∞) for a 1, (−∞, 0) for a 0, and (−∞, ∞) for none.
    Pr(report r | choice d) = rates[2r + d] + rates[4] · Pr(d_t = r), where the last is given the regressors alone.
    """

    slopes: Tensor  # (G, T, T)
    lags: Tensor  # (G, T, T)
    rates: Tensor  # (1, 5)
    regressors: Tensor  # (N,) the log-density of the observed values of imputed regressors
    blends: bool  # false where rates[4] is always zero
    doubts: bool  # whether to draw paths that contradict the reports even where `rates` all but rule them out

    @property
    def report(self) -> Tensor:
        """(N, T) integers: 0, 1, or −1 for none."""
        return torch.where(self.lower == 0, 1, torch.where(self.upper == 0, 0, -1))

    def evidence(self, prior: Tensor) -> Tensor:
        """(N, T, 2) the chance of each report given either choice, from the (N, T, 2) chances of the choices."""
        report = self.report[..., None]
        index, rates = report.clamp_min(0), self.rates[0]
        chances = rates[:4].view(2, 2)[index[..., 0]] + rates[4] * prior.gather(-1, index)
        return torch.where(report < 0, 1.0, chances)
