"""The simulators of misreported choices that the shared names and objects stand for."""

import math

import numpy as np

from tsml.exceptions import SpecificationError
from tsml.simulators.base import Simulator
from tsml.simulators.frequency import Frequency
from tsml.simulators.ghk import GHK
from tsml.simulators.misreported.frequency import ReportFrequency
from tsml.simulators.misreported.guided import ReportFilter

_PLAN_BYTES = 2**30  # the most that "auto" lets the plans take, at four bytes a period and draw
_ONE_PASS = 2**25  # periods times draws: a second or two
_ON_TAPE = 2**23  # squared periods times draws


def resolve(simulator: str | Simulator, rows: int) -> Simulator:
    """For a sample with this many periods in all."""
    if isinstance(simulator, ReportFilter | ReportFrequency):
        return simulator
    if simulator == "frequency" or isinstance(simulator, Frequency):
        return ReportFrequency(simulator.size) if isinstance(simulator, Frequency) else ReportFrequency()
    if type(simulator) is GHK:
        return ReportFilter(simulator.size, backend=simulator.backend)
    if simulator not in ("auto", "ghk"):
        shown = simulator.describe() if isinstance(simulator, Simulator) else repr(simulator)
        raise SpecificationError(
            f"MisclassifiedProbit takes the simulators 'auto', 'ghk' and 'frequency', or tsml.GHK(draws) and "
            f"tsml.Frequency(draws), not {shown}."
        )
    chosen = ReportFilter()
    chosen.max_size = _power_of_two(_PLAN_BYTES / 4 / rows, chosen.size, chosen.max_size)
    return chosen


def generous(rows: int, draws: int | None = None) -> ReportFilter:
    """One evaluation cannot measure its own error, so by default it has all the draws that are cheap."""
    return ReportFilter(_power_of_two(_ONE_PASS / rows, 1_024, 65_536) if draws is None else draws)


def for_averages(lengths: np.ndarray) -> ReportFilter:
    """Errors average out over the rows, so a large sample needs few draws, and autograd has room for no more."""
    return ReportFilter(_power_of_two(_ON_TAPE / np.square(lengths).sum(), 16, 256), backend="torch")


def _power_of_two(limit: float, low: int, high: int) -> int:
    return 2 ** math.floor(math.log2(min(max(limit, low), high)))
