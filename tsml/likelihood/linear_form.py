"""A panel's cells with the units' data apart from what the patterns share, so that the second can be traced."""

from dataclasses import dataclass

from torch import Tensor

from tsml.data.sample import Batch
from tsml.kernels.cells import Cells, FactorCells
from tsml.likelihood.index import LinearIndex
from tsml.likelihood.latent import Latent
from tsml.likelihood.model import Model
from tsml.likelihood.panel import PanelLikelihood


@dataclass(frozen=True)
class LinearForm:
    """mean = propagation · (design · β ∘ mask + offset + Σ weights · columns), for N units in G patterns."""

    cells: Cells  # whose mean means nothing
    mask: Tensor | None  # (G, T); None for all ones
    terms: list[tuple[Tensor, Tensor]]  # (G, T, V) weights, and (N, V) columns of data
    propagation: Tensor | None  # (G, T, T); None for the identity


def has_linear_form(model: Model) -> bool:
    """Whether `linear_form` describes the model's `cells`."""
    methods = ("cells", "latent", "latent_mean", "log_jacobian")
    plain = all(getattr(type(model), name, None) is getattr(PanelLikelihood, name) for name in methods)
    return plain and type(model.index) is LinearIndex


def linear_form(model: Model, batch: Batch, form: type[Cells]) -> LinearForm:
    """`model.cells` of the batch, in pieces."""
    assert isinstance(model, PanelLikelihood)
    panel = batch.panel
    on_latent, on_states = model.lag_weights(panel)
    terms = list(zip(on_states, model.outcome.as_states(batch.value).unbind(-1), strict=True)) if on_states else []
    if model.first_error is not None:
        terms.append((model.first_error_weights(panel), batch.initial))
    bare = Latent(batch.offset, batch.pattern, model.outcome, on_latent=on_latent)
    latent = model.with_disturbances(bare, panel, full=form is not FactorCells)
    return LinearForm(
        latent.cells_around(batch.offset, batch.lower, batch.upper),
        panel.mask if model.masks(panel) else None,
        terms,
        None if on_latent is None else latent.propagation,
    )
