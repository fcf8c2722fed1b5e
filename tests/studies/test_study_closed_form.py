"""The closed form behind Calzolari and Magazzini's Table 1, against the library's own fit."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import tsml

closed = runpy.run_path(str(Path(__file__).parents[2] / "experiments/calzolari_magazzini/closed_form.py"))


def test_it_finds_the_fits_maxima_and_corners():
    study = tsml.Study("calzolari_1", units=100, replications=8)
    fits = study.run(workers=1).replications.pivot(index="replication", columns="term", values="estimate")
    panels = np.array([study.simulate(r)["y"].to_numpy().reshape(100, 3) for r in range(8)])
    ours = closed["maximise"](panels.swapaxes(1, 2) @ panels / 100)
    assert 0 < (ours["effect_var"] == 0).sum() < 8
    np.testing.assert_array_equal(fits["effect_var"] == 0, ours["effect_var"] == 0)
    for name in ("effect_var", "ar1_var", "ar1_rho"):
        assert fits[name].to_numpy() == pytest.approx(ours[name], abs=1e-3)


def test_moments_are_wishart():
    """Means within four standard errors, and variances within four of theirs (3% each)."""
    truth, n = closed["covariance"](3, 0.5, 0.5, 0.5), 4_000
    moments = closed["draw_moments"](np.random.default_rng(0), n, 10, truth)
    variance = (truth**2 + 1) / 10
    assert (np.abs(moments.mean(0) - truth) < 4 * np.sqrt(variance / n)).all()
    np.testing.assert_allclose(moments.var(0), variance, rtol=0.12)
