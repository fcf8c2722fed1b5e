"""y*_mt = x_mt β_m + lags + u_m + v_mt, for M equations whose outcomes are each censored in their own way."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tsml.data.grid import completed, with_known_columns
from tsml.data.panel import MAIN
from tsml.data.sample import Batch
from tsml.data.table import build_table
from tsml.errors.base import root, standard_deviations
from tsml.exceptions import DataError, EstimationError, SpecificationError, TsmlWarning
from tsml.kernels.cells import Cells, RowCells
from tsml.likelihood.joint import expectations, histories
from tsml.likelihood.joint.equations import Member
from tsml.likelihood.joint.errors import JointErrors
from tsml.likelihood.joint.feeding import structure
from tsml.likelihood.joint.layout import PRESENT, JointLayout
from tsml.likelihood.joint.limited import HurdleLayout, TruncatedLayout
from tsml.likelihood.joint.parts import BlockIndex, IntegratedLags, Outcomes
from tsml.likelihood.latent import Latent
from tsml.likelihood.model import Draw, Model, Values
from tsml.outcomes.base import TARGETS
from tsml.outcomes.continuous import Censored
from tsml.outcomes.discrete import Ordered
from tsml.simulators import choice
from tsml.simulators.base import Simulator
from tsml.simulators.composite import OnePair
from tsml.simulators.two_effects import EffectQuadrature
from tsml.support.parameters import Parameters


@dataclass(frozen=True)
class JointLatent(Latent):
    """A row's `spread` has the deviations of the M cells, and then those of each gated cell's sum with its gate."""

    sums: Tensor | None = None  # (W, M)

    @property
    def row_covariances(self) -> Tensor:
        """(G, T, M, M) of y*."""
        assert self.covariance is not None and self.sums is not None
        whole = self.covariance if self.on_latent is None else self.propagation @ self.covariance @ self.propagation.mT
        width = self.sums.shape[1]
        return whole.unflatten(2, (-1, width)).unflatten(1, (-1, width)).diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)

    @property
    def spread(self) -> Tensor:
        assert self.sums is not None
        return root(((self.sums @ self.row_covariances) * self.sums).sum(-1)).flatten(1)[self.pattern]


class Column(NamedTuple):
    """One of a target's columns."""

    label: str
    place: int  # of its equation
    entry: int = 0  # among that equation's own, such as a category


class JointLikelihood(Model):
    """A unit's cells are its rows' equations: row by row, and within a row in causal order."""

    layout: JointLayout
    index: BlockIndex
    targets = (*TARGETS, "conditional")
    takes_effect = True
    needs_draws = False  # whether the simulator of a fit rules out the closed forms

    def assemble(self) -> None:
        """Register the modules for a layout that has learnt its columns."""
        layout = self.layout
        self.index = BlockIndex(layout)
        self.lags = IntegratedLags(layout) if layout.integrates_lags else None
        self.outcome = Outcomes(layout)
        self.errors = JointErrors(layout)
        variances = zip(layout.shown, self.errors.noise.labels("var"), strict=True)
        scales = [label for name, label in variances if not layout.by_name[name].outcome.has_scale]
        Parameters(self).hold(dict.fromkeys(scales, 1.0), hidden=True)

    @property
    def has_effects(self) -> bool:
        return self.errors.effects is not None

    @property
    def rectangular(self) -> bool:
        """Whether each unit's data say only that its cells lie in a rectangle."""
        return not (self.layout.truncated or self.layout.either)

    @property
    def sums(self) -> Tensor:
        """(W, M) see JointLatent."""
        layout = self.layout
        cells = self.tensor(np.eye(len(layout.equations)))
        gated = [
            cells[m] + cells[layout.place(own.gate.equation)] for m, own in enumerate(layout.equations) if own.gate
        ]
        return torch.stack([*cells, *gated])

    def latent(
        self, batch: Batch, index: Tensor | None = None, *, full: bool = False, persistent: bool | None = None
    ) -> JointLatent:
        return JointLatent(
            self.index(batch.design) if index is None else index,
            batch.pattern,
            self.outcome,
            covariance=self.errors.covariance(batch.panel, persistent),
            on_latent=None if self.lags is None else self.lags(batch.panel),
            sums=self.sums,
        )

    # The likelihood.

    def cells(self, batch: Batch, index: Tensor, form: type[Cells]) -> Cells:
        if form is not RowCells:
            return super().cells(batch, index, form)
        layout = self.layout
        limits = self.tensor(self.data.rule[batch.rows, -1, :2]) if layout.truncated else None
        bounds = self.outcome.bounds(batch.lower.flatten(1), batch.upper.flatten(1))
        loading, noise = self.errors.row_loading(batch.panel), self.errors.row_noise(batch.panel)
        return RowCells(index, *bounds, batch.pattern, loading, noise, bool(layout.pairs), limits, layout.either)

    def log_jacobian(self, batch: Batch) -> Tensor | float:
        if isinstance(self.layout, HurdleLayout) and self.layout.amount == "lognormal":
            return -batch.lower[..., 1].nan_to_num(neginf=0).sum(1)
        return 0.0

    @property
    def _censored(self) -> np.ndarray:
        """(n, M) the cells that are intervals."""
        sample = self.data
        return (sample.lower < sample.upper) & (np.isfinite(sample.lower) | np.isfinite(sample.upper))

    @property
    def problem(self) -> choice.Problem:
        layout = self.layout
        if self.needs_draws or len(layout.equations) > 2 or self.errors.serial or layout.integrates_lags:
            return choice.Problem()
        return choice.Problem(
            one_pair=self.rectangular and bool(self.data.lengths.max() == 1),
            row_effects=sum(own.effect for own in layout.equations),
            bivariate_rows=bool(layout.pairs) and bool(self._censored.all(1).any()),
            rectangles=self.rectangular,
        )

    def simulator(self, simulator: str | Simulator, *, once: bool = False) -> Simulator:
        layout = self.layout
        if not self.data.has_outcome:
            table = self.data.unfilled or self.data.table
            empty = [name for name in layout.outcome_columns if table.frame[table.resolve(name)].isna().all()]
            raise DataError(f"The outcome {', '.join(empty)} is missing in every row. Simulate it first.")
        if self.problem.row_effects is None and "quadrature" in str(simulator):
            raise SpecificationError(
                "Quadrature needs one or two equations, no AR(1) errors and no lag that is integrated out. Use "
                "simulator='auto' or 'ghk'."
            )
        chosen = super().simulator(simulator, once=once)
        if chosen.quasi and any(own.gate or own.parents or own.pasts for own in layout.equations):
            raise SpecificationError(
                f"The {chosen.describe()} is inconsistent with selection, endogenous regressors or lags, since its "
                "terms take as given what depends on their errors. Use simulator='auto'."
            )
        return chosen

    @property
    def closed_form(self) -> bool:
        """For the simulator that "auto" takes, or that `for_fit` was given."""
        problem = self.problem
        if problem.row_effects is None:
            return super().closed_form
        return problem.one_pair or not problem.row_effects or (self.rectangular and not self._censored.any())

    def for_fit(self, simulator: str | Simulator, start: Values, fixed: Values) -> tuple[Self, Values, Values]:
        chosen = self.simulator(simulator)
        model = copy.deepcopy(self)
        model.needs_draws = not (choice.is_auto(simulator) or isinstance(chosen, OnePair | EffectQuadrature))
        return model, start, fixed

    def derived(self) -> dict[str, Tensor]:
        return standard_deviations(self.errors)

    # Its data.

    def for_prediction(self) -> Self:
        """Every row that has an equation's regressors, whether or not it has outcomes."""
        return self.on_table(self.data.unfilled or self.data.table)

    def with_data(self, data: object, *, forecasting: bool = False) -> Self:
        """A unit of the fit also gets the rows that the data lack, so that a row's prediction is that of the fit."""
        layout = self.layout
        unit, time, calendar = self.keys
        table = build_table(data, None, None)
        if unit is None or (layout.spans is None and not all(key is None or table.has(key) for key in (unit, time))):
            return self.on_table(replace(table, period=np.zeros(len(table.frame), dtype=np.int64)))
        table = replace(build_table(table.source, unit, time, calendar=calendar), from_file=table.from_file)
        if self.has_data:
            known = self.data.unfilled or self.data.table
            table = with_known_columns(table, known, [] if forecasting else layout.outcome_columns)
            return self.on_table(completed(table.with_empty(layout.outcome_columns), known, only_earlier=forecasting))
        if doubt := layout.spans and layout.spans.doubt(table, end_matters=layout.unit_terms.correlated is not None):
            warnings.warn(
                "A loaded result holds no data, so it takes the rows passed for each unit's whole history, but "
                f"{doubt}. First outcomes and Mundlak terms then differ from the fit's. Pass all of a unit's rows.",
                TsmlWarning,
                stacklevel=4,
            )
        return self.on_table(table)

    # Its outcomes.

    def process(self, batch: Batch) -> histories.Process:
        """What simulates a batch's outcomes."""
        return histories.Process(self.layout, self.index, self.lags, batch, self.tensor(self.data.rule[batch.rows]))

    @torch.no_grad()
    def draw(
        self, generator: np.random.Generator, batches: list[Batch] | None = None, kept: dict[int, Latent] | None = None
    ) -> Draw:
        """One data set, as it would be were every outcome observed. NaN where an equation lacks a regressor."""
        sample, layout = self.data, self.layout
        table = sample.table
        for own in layout.equations:
            read = {table.resolve(name) for name in own.observed_columns if table.has(name)}
            if not (own.gate or read.isdisjoint(map(table.resolve, layout.outcome_columns))):
                raise SpecificationError(
                    f"A simulation cannot redraw {own.observed}, which no probit, ordered or Tobit equation decides."
                )
        design = structure(layout, sample)
        normals = generator.standard_normal(sample.value.shape)
        effects = generator.standard_normal((len(sample.starts), len(layout.equations)))
        found = np.empty((3, *normals.shape))
        for batch in batches or self.batches():
            standard = (self.tensor(part)[None] for part in (normals[batch.rows], effects[batch.units]))
            errors = histories.disturbances(self.errors, batch, *standard)
            history = self.process(batch).follow(design, errors, batch.panel.mask[batch.pattern])
            if not history.latent.isfinite().all():
                raise EstimationError(
                    "The simulated outcome is not finite at these parameters. Check the lags and variances."
                )
            cells = torch.cat([history.value, history.latent, errors.lasting + history.new])
            found[:, batch.rows[batch.present]] = cells.cpu().numpy()[:, batch.present]
        return Draw(*np.where(design.present, found, np.where(sample.role[:, None] < MAIN, sample.value, np.nan)))

    def columns(self, target: str) -> list[Column]:
        """A target has the equations to which it applies, in the user's order."""
        layout = self.layout
        if isinstance(layout, TruncatedLayout):
            return [Column("", 0)]
        found = []
        for name in layout.shown:
            own, m = layout.by_name[name], layout.place(name)
            amount = isinstance(layout, HurdleLayout) and own.gate is not None
            applies = {
                "conditional": own.gate is not None,
                "truncated": amount or not (own.outcome.is_linear or not own.outcome.has_scale),
                "probability": amount or not own.outcome.is_linear,
            }
            if target == "probability" and isinstance(own.outcome, Ordered):
                found += [Column(f"{name}[{label}]", m, k) for k, label in enumerate(own.outcome.categories or ())]
            elif applies.get(target, True):
                found.append(Column(name, m))
        if not found:
            meanings = {
                "conditional": "an outcome whose `observed` another equation explains",
                "truncated": "a Tobit equation; given selection, use target='conditional'",
                "probability": "a probit, ordered or Tobit equation",
            }
            raise SpecificationError(f"target={target!r} applies to no equation here. It is for {meanings[target]}.")
        return found

    def labels(self, target: str) -> list | None:
        return None if isinstance(self.layout, TruncatedLayout) else [own.label for own in self.columns(target)]

    def moves(self, variable: str, label: str, target: str) -> bool:
        layout = self.layout
        own = layout.equations[next(column.place for column in self.columns(target) if column.label == label)]
        members = [own]
        if isinstance(layout, HurdleLayout) and target != "latent":
            members = layout.equations if own.gate or (layout.truncated and layout.pairs) else members
        elif own.gate and target == "conditional":
            members.append(layout.by_name[own.gate.equation])
        names = [name for member in members for terms, _ in layout.blocks_of(member.name) for name in terms.variables]
        names += [end for member in members for end in getattr(member.outcome, "limits", ()) if isinstance(end, str)]
        return variable in map(self.data.table.resolve, names)

    def pair(self, m: int, mean: Tensor, deviation: Tensor, rule: Tensor) -> expectations.Pair:
        """A gated equation's latent outcome with the event that it is seen, from the arguments of `expect`."""
        layout = self.layout
        gate = layout.equations[m].gate
        assert gate is not None
        k = layout.place(gate.equation)
        own, other = deviation[..., m], deviation[..., k]
        of_sum = deviation[..., len(layout.equations) + sum(member.gate is not None for member in layout.equations[:m])]
        rho = (of_sum**2 - own**2 - other**2) / (2 * own * other)
        ends = expectations.gate_ends(gate, layout.equations[k], mean[..., k], other, rule[..., k, :])
        return expectations.Pair(mean[..., m], own, *ends, rho if layout.pairs or layout.effect_pairs else None)

    def _expect_hurdle(self, target: str, mean: Tensor, deviation: Tensor, rule: Tensor) -> list[Tensor]:
        assert isinstance(self.layout, HurdleLayout)
        noise = self.errors.noise()
        cross = noise[0, 1] / deviation[..., 0] if self.layout.pairs else None
        pair = self.pair(1, mean, deviation, rule)
        takes_part, positive, amount = expectations.hurdle(self.layout.amount, pair, noise[1, 1].sqrt(), cross)
        own = {"observed": positive * amount, "probability": positive}.get(target, amount)
        return [takes_part[..., None], own[..., None]]

    def _expect_truncated(self, target: str, mean: Tensor, deviation: Tensor, rule: Tensor) -> Tensor:
        """What is observed is the truncated outcome, and the truncation holds given the effect."""
        outcome = self.layout.equations[0].outcome
        if target == "probability":
            return outcome.expect(target, mean[..., 0], deviation[..., 0], rule[..., 0, :2])
        noise = self.errors.noise.deviation[0]
        effect = expectations.effect_deviation(deviation[..., 0], noise)
        nodes, weights = expectations.over_effect(mean[..., 0], effect)
        inside = outcome.expect("truncated", mean[..., 0] + effect * nodes, noise, rule[..., 0, :2])
        return (weights[..., None] * inside).sum(0)

    def expect(self, target: str, mean: Tensor, deviation: Tensor, rule: Tensor) -> Tensor:
        """`deviation` is (..., n, W), as `JointLatent.spread` has them. NaN where a row lacks a regressor."""
        layout = self.layout
        columns = self.columns(target)
        whole = isinstance(layout, HurdleLayout | TruncatedLayout) and target != "latent"
        found: Callable[[int], Tensor]
        if whole and isinstance(layout, HurdleLayout):
            found = self._expect_hurdle(target, mean, deviation, rule).__getitem__
        elif whole:
            found = [self._expect_truncated(target, mean, deviation, rule)].__getitem__
        else:
            places = {column.place for column in columns}
            found = {m: self._expect_one(m, target, mean, deviation, rule) for m in places}.__getitem__
        values = []
        for column in columns:
            own = layout.equations[column.place]
            needed = [column.place]
            if own.gate and (whole or target == "conditional"):
                needed.append(layout.place(own.gate.equation))
            elif whole and layout.truncated and layout.pairs:
                needed.append(1)
            values.append(found(column.place)[..., column.entry].where(rule[..., needed, PRESENT].all(-1), torch.nan))
        return torch.stack(values, -1)

    def _expect_one(self, m: int, target: str, mean: Tensor, deviation: Tensor, rule: Tensor) -> Tensor:
        own = self.layout.equations[m]
        if target == "conditional":
            return expectations.given_gate(own, self.pair(m, mean, deviation, rule), rule[..., m, :])[..., None]
        return expect_alone(own, target, mean[..., m], deviation[..., m], rule[..., m, :])


def expect_alone(equation: Member, target: str, mean: Tensor, deviation: Tensor, rule: Tensor) -> Tensor:
    """(..., m) one equation's target, whatever the others do. `rule` is (..., 3)."""
    return equation.outcome.expect(
        target, mean, deviation, rule[..., :2] if isinstance(equation.outcome, Censored) else rule
    )
