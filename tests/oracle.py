"""Calculations and data that share no code with tsml."""

import numpy as np
import pandas as pd
from scipy import stats


def censored_loglik(mean, covariance, lower, upper):
    """One unit, by conditioning on its exact cells and SciPy's Genz integration (relative error about 1e-5)."""
    exact = lower == upper
    rest = ~exact & ~(np.isneginf(lower) & np.isposinf(upper))
    total, centre, spread = 0.0, mean[rest], covariance[np.ix_(rest, rest)]
    if exact.any():
        known = covariance[np.ix_(exact, exact)]
        total = stats.multivariate_normal(mean[exact], known).logpdf(lower[exact])
        slope = np.linalg.solve(known, covariance[np.ix_(exact, rest)]).T
        centre = centre + slope @ (lower[exact] - mean[exact])
        spread = spread - slope @ covariance[np.ix_(exact, rest)]
    if rest.any():
        normal = stats.multivariate_normal(centre, spread, seed=0, maxpts=20_000, abseps=1e-12, releps=1e-6)
        total += np.log(normal.cdf(upper[rest], lower_limit=lower[rest]))
    return float(total)


def frame(units=300, periods=5, seed=0):
    """Regressors x, z, a dummy d and a category g, with an empty outcome y."""
    rng = np.random.default_rng(seed)
    n = units * periods
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), periods),
            "t": np.tile(np.arange(2001, 2001 + periods), units),
            "x": rng.normal(size=n) + 0.5 * np.repeat(rng.normal(size=units), periods),
            "z": rng.uniform(0.5, 2, size=n),
            "d": rng.integers(2, size=n),
            "g": rng.choice(["a", "b", "c"], size=n),
            "y": np.nan,
        }
    )


def tobit_panel(units=300, periods=5, seed=0, *, effect=1.0, noise=1.0, rho=0.0, latent=0.0, observed=0.0):
    """y* = .3 + x + lags + effect + AR(1) noise from zero lags; `star` is y* and y = max(y*, 0)."""
    data, rng = frame(units, periods, seed), np.random.default_rng(seed + 1000)
    index = 0.3 + data["x"].to_numpy().reshape(units, periods)
    u, v = rng.normal(0, effect**0.5, units), rng.normal(0, noise**0.5, units)
    star, previous = np.empty_like(index), np.zeros(units)
    for t in range(periods):
        v = rho * v + rng.normal(0, (noise * (1 - rho**2)) ** 0.5, units)
        star[:, t] = previous = index[:, t] + latent * previous + observed * np.maximum(previous, 0) + u + v
    return data.assign(star=star.ravel(), y=np.maximum(star.ravel(), 0), u=np.repeat(u, periods))


PANEL = {"unit": "id", "time": "t"}


def assert_recovers(result, truth):
    """Each estimate lies within 4 standard errors of the truth; by chance, one in 16,000 does not."""
    assert result.converged
    assert set(result.params.index) == set(truth)
    z = (result.params - pd.Series(truth)) / result.std_errors
    assert z.notna().all() and z.abs().max() < 4, z.round(1).to_dict()
