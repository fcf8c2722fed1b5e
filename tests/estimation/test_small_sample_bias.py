"""`Result.bias` against closed forms and the jackknife."""

import numpy as np
import pandas as pd
import pytest

import tsml


def cross_section(size):
    rng = np.random.default_rng(0)
    x, z, e, u = rng.standard_normal((4, size))
    return pd.DataFrame(
        {"x": x, "z": z, "y": 0.3 + x + e, "b": z + 0.5 * e + u, "g": np.arange(size) // 3, "w": 1 + (z > 0)}
    )


def test_least_squares_has_a_closed_form():
    """With leverages h, the slopes' bias is −(XᵀX)⁻¹ Xᵀ(h·e), and the variance's is −Σ h e² / n."""
    data = cross_section(60)
    fit = tsml.Linear("y ~ x + z", data).fit()
    design = np.column_stack([np.ones(60), data["x"], data["z"]])
    residuals, solve = data["y"] - design @ fit.params[:3], np.linalg.pinv(design)
    leverage = np.diag(design @ solve)
    np.testing.assert_allclose(fit.bias()[:3], -solve @ (leverage * residuals), rtol=1e-3)
    assert fit.bias()["noise_var"] == pytest.approx(-(leverage * residuals**2).mean(), rel=1e-3)


def jackknife(fit, data, column):
    """Its estimate of the bias differs from the analytic one by a share of order 1/groups."""
    whole = fit(data).params
    parts = pd.DataFrame([fit(data[data[column] != group]).params for group in data[column].unique()])
    return (len(parts) - 1) * (parts.mean() - whole)


def test_a_weighted_clustered_probit_agrees_with_the_jackknife():
    def fit(data):
        return tsml.Probit("I(y > 0) ~ x + z", data, weights="w").fit(
            cluster="g", optimizer=tsml.LBFGS(tolerance=1e-10)
        )

    data = cross_section(300)
    result, expected = fit(data), jackknife(fit, data, "g")
    assert expected["x"] > 0.05 * result.std_errors["x"]
    np.testing.assert_allclose(result.bias(), expected, atol=0.1 * expected.abs().max())


def test_frequency_weights_equal_repeated_rows():
    data = cross_section(80)
    weighted = tsml.Tobit("y ~ x", data, weights="w").fit(cov_type="hessian")
    repeated = tsml.Tobit("y ~ x", data.loc[data.index.repeat(data["w"])]).fit(cov_type="hessian")
    np.testing.assert_allclose(weighted.bias(), repeated.bias(), rtol=1e-2)


def test_simulators_agree_and_held_parameters_have_none():
    data = cross_section(240)
    model = tsml.Tobit("y ~ x + z", data.assign(y=data["y"] + np.sin(data["g"] * 5)), unit="g")
    exact, simulated = (model.fit(simulator=each, fixed={"z": 0}) for each in ("quadrature", tsml.GHK(256)))
    before = exact.params
    assert exact.bias()["z"] == 0 and exact.bias()["effect_var"] < 0
    np.testing.assert_allclose(simulated.bias(), exact.bias(), atol=2e-4)
    assert exact.nonlinear("x")["estimate"][0] == before["x"] and exact._model.params.equals(before.rename("value"))


def test_implied_coefficients_follow_their_restriction():
    bias = tsml.TobitSystem(["y ~ x", "b ~ z"], cross_section(100), restrictions="y:x + 2*b:z = 3").fit().bias()
    assert bias["y:x"] != 0 and bias["y:x"] == pytest.approx(-2 * bias["b:z"])


def test_a_bias_beyond_a_standard_error_warns():
    """30 coefficients on 90 rows take about a third off the variance."""
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((90, 30))).add_prefix("x")
    fit = tsml.Linear("x0 ~ " + " + ".join(data.columns[1:]), data).fit()
    with pytest.warns(tsml.TsmlWarning, match="bias of noise_var exceeds"):
        assert fit.bias()["noise_var"] / fit.params["noise_var"] == pytest.approx(-1 / 3, abs=0.05)


def test_refusals(tmp_path):
    model = tsml.Tobit("y ~ x", cross_section(60))
    model.fit().save(tmp_path / "fit.json")
    with pytest.raises(tsml.SpecificationError, match="holds no data"):
        tsml.load(tmp_path / "fit.json").bias()
    with pytest.warns(tsml.TsmlWarning), pytest.raises(tsml.SpecificationError, match="converged"):
        model.fit(optimizer=tsml.LBFGS(max_iterations=0), start={"x": 9}).bias()
    few = tsml.Tobit("y ~ x", cross_section(60).assign(half=np.arange(60) % 2))
    with pytest.warns(tsml.TsmlWarning), pytest.raises(tsml.EstimationError, match="singular"):
        few.fit(cluster="half").bias()


def test_a_study_corrects_parameters_and_their_functions():
    """In a normal regression, the variance has the bias −2/n, and its root about −5/(4n).

    The correction's own mean is measured with little noise: 0.03 has the Monte Carlo error 0.001.
    """
    design = {
        "units": 60, "regressors": {"x": {"process": "normal"}}, "model": "linear", "formula": "y ~ x",
        "truth": {"Intercept": 0, "x": 1, "noise_var": 1}, "derived": {"sd": "sqrt(noise_var)"},
        "estimators": {"plain": {}, "corrected": {"correct_bias": True}},
    }  # fmt: skip
    means = tsml.Study(design, replications=40, batch=1).run(workers=1).summary.set_index(["estimator", "term"])["mean"]
    shift = means["corrected"] - means["plain"]
    assert shift["noise_var"] == pytest.approx(2 / 60, abs=0.004) and shift["sd"] == pytest.approx(1.25 / 60, abs=0.003)
