"""What the summary says of a panel model and its sample."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from tsml.errors.base import root
from tsml.models.initial import InitialLags
from tsml.outcomes.base import Recorded
from tsml.outcomes.continuous import Censored
from tsml.parameters import Component, Parameters, Variance
from tsml.results.description import Description

if TYPE_CHECKING:
    from tsml.models.panel import PanelModel


def describe(model: PanelModel) -> Description:
    sample, recipe, table = model.data, model.recipe, model.data.table
    rows = np.flatnonzero(sample.observed)
    facts = {"Formula": recipe.formula, "Errors": " + ".join(type(part).__name__ for part in model.errors.terms())}
    lags = [part for lags in (model.latent_lags, *model.observed_lags[:1]) for part in lags.terms()]  # type: ignore[operator]
    if lags:
        names = [f"{type(part).__name__}({part.order})" for part in lags if not isinstance(part, InitialLags)]
        facts["Lags"] = f"{' + '.join(names)}; initial condition: {recipe.initial}"
    facts["Observations"] = f"{len(rows):,}"
    if table.unit_name is not None:
        counts = np.bincount(sample.unit[rows])
        sizes = f"{counts.min()} to {counts.max()} rows each, mean {counts.mean():.1f}"
        facts["Units"] = (
            f"{len(counts):,} by {table.unit_name}; {sizes if np.ptp(counts) else f'{counts[0]} rows each'}"
        )
    if table.period is not None and table.calendar is not None:
        periods, calendar = table.period[sample.rows[rows]], table.calendar
        span = f"{calendar.label(periods.min())} to {calendar.label(periods.max())}"
        facts["Time"] = f"{table.time_name}, {span}" + (f", {calendar.describe()}" if calendar.step != 1 else "")
    facts |= model.outcome.describe(Recorded(sample.value, sample.lower, sample.upper, sample.rule), rows)
    if isinstance(model.outcome, Censored) and (
        n := model.outcome.beyond(table, recipe.outcomes[0], sample.rows[rows])
    ):
        facts["Beyond a limit"] = f"{n:,} values, counted as censored at it"
    facts |= {label: name for label, name in [("Weights", recipe.weights), ("Offset", recipe.offset)] if name}
    parameters = Parameters(model)
    initial = [name for name in parameters.names if name.startswith("initial") and not name.startswith("initial_y")]
    initial = initial if model.initial is not None else []
    errors, cuts = Parameters(model.errors).names, Parameters(model.outcome).names
    main = [name for name in parameters.names if name not in {*initial, *errors, *cuts}]
    sections = {"": main, "Cutpoints": cuts, "Initial equation": initial, "Errors": errors}
    kind = "Dynamic panel" if lags else "Panel" if table.unit_name else ""
    title = f"{kind} {model.title if model.title == 'Tobit' else model.title.lower()}" if kind else model.title
    return Description(title, facts, sections, dict(sample.dropped), dict(recipe.left_out))


def standard_deviations(module: Component) -> dict[str, Tensor]:
    """sd for var in the name of each variance: effect_sd, sd(1981)."""
    found = {}
    for part in module.modules():
        for key, declaration in part.declarations.items() if isinstance(part, Component) else ():
            if isinstance(declaration.domain, Variance):
                for k, (name, value) in enumerate(zip(part.labels(key), getattr(part, key).reshape(-1), strict=True)):  # type: ignore[operator]
                    if k not in declaration.hidden:
                        found[name.replace("var", "sd", 1) if "var" in name else f"sd({name})"] = root(value) * (
                            value > 0
                        )
    return found


def derived(model: PanelModel) -> dict[str, Tensor]:
    """Standard deviations, and the effects' share of the disturbance variance over the main equation's rows."""
    found = standard_deviations(model.errors)
    if any(part.persistent for part in model.errors.terms()):
        panel = model.data.row_panel(model.like, limit=100_000)
        lasting, passing = ((model.covariance(panel, kind)[..., 0] * panel.main).sum() for kind in (True, False))
        found["effect_share"] = lasting / (lasting + passing)
    return found
