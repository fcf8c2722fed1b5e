import numpy as np
import pytest
from oracle import PANEL, tobit_panel

import tsml

TRUTH = {"Intercept": 0.3, "x": 1.0, "latent_lag1": 0.3, "effect_var": 1.0, "noise_var": 1.0}


@pytest.fixture(scope="module")
def model():
    return tsml.Tobit("y ~ x", tobit_panel(150, 4, latent=0.3), **PANEL, lags=tsml.LatentLag(), initial="zero")


@pytest.mark.parametrize(
    "simulator", [tsml.SequentialGHK(2000), tsml.Frequency(20_000), tsml.GHK(8), tsml.GHK(500, sequence="random")]
)
def test_the_simulated_likelihood_is_unbiased(model, simulator):
    """The ratio to the exact likelihood averages 1, within 4 standard errors of its mean over 150 units."""
    ratio = np.exp(
        model.loglikeobs(TRUTH, simulator=simulator) - model.loglikeobs(TRUTH, simulator=tsml.GHK(8192), seed=1)
    )
    assert 0 < ratio.std() < 0.2
    assert abs(ratio.mean() - 1) < 4 * ratio.sem()


@pytest.mark.parametrize("cls, formula", [(tsml.Tobit, "y ~ x"), (tsml.OrderedProbit, "k ~ x")])
def test_gibbs_agrees_with_ghk_within_its_simulation_error(cls, formula):
    data = tobit_panel(200, 4, rho=0.4).assign(k=lambda d: np.digitize(d["star"], [0, 1.5]))
    model = cls(formula, data, **PANEL, errors=tsml.AR1())
    gibbs, ghk = model.fit(simulator="gibbs"), model.fit(simulator=tsml.GHK(1024))
    assert gibbs.converged and (gibbs.simulation_errors < 0.1 * gibbs.std_errors).all()
    assert ((gibbs.params - ghk.params).abs() < 4 * gibbs.simulation_errors).all()
    np.testing.assert_allclose(gibbs.std_errors, ghk.std_errors, rtol=0.03)


@pytest.mark.filterwarnings("ignore:With frequency")
def test_the_frequency_fit_reports_its_distance_from_the_exact_maximum():
    model = tsml.Tobit("y ~ x", tobit_panel(100, 3), **PANEL)
    rough, exact = model.fit(simulator="frequency"), model.fit()
    assert rough.converged and "frequency simulator" in rough.summary()
    distance = (rough.params - exact.params).abs()
    assert (distance < exact.std_errors).all()
    np.testing.assert_allclose(rough.simulation_errors, distance, rtol=0.05)
    assert rough.loglik == pytest.approx(model.loglikeobs(rough.params, simulator="frequency").sum())


def test_a_zero_simulated_likelihood_names_the_unit(model):
    with pytest.raises(tsml.EstimationError, match=r"unit \d+ .* is zero .* more draws"):
        model.fit(simulator=tsml.Frequency(5))
    with pytest.raises(tsml.EstimationError, match="no draw matches"):
        model.loglikeobs(TRUTH, simulator=tsml.Frequency(5))
