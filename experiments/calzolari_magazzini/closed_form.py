"""Maximum likelihood for y = effect + AR(1) errors, for thousands of replications at once.

The likelihood sees the data through six sums of their second moments. Given rho, the two variances
have a closed form, which leaves a search in one dimension.
"""

import numpy as np

_GRID = np.linspace(-3, 5, 81)  # of atanh(rho)
_GOLDEN = (np.sqrt(5) - 1) / 2


def covariance(periods: int, effect_var: float, ar1_var: float, rho: float) -> np.ndarray:
    time = np.arange(periods)
    return effect_var + ar1_var * rho ** np.abs(time[:, None] - time)


def draw_moments(rng: np.random.Generator, replications: int, units: int, truth: np.ndarray) -> np.ndarray:
    """(replications, T, T) means of y y' over the units: Wishart matrices, by Bartlett's decomposition."""
    periods = len(truth)
    factor, below, diagonal = np.zeros((replications, periods, periods)), np.tril_indices(periods, -1), range(periods)
    factor[:, below[0], below[1]] = rng.standard_normal((replications, len(below[0])))
    factor[:, diagonal, diagonal] = np.sqrt(rng.chisquare(units - np.arange(periods), (replications, periods)))
    factor = np.linalg.cholesky(truth) @ factor
    return factor @ factor.swapaxes(1, 2) / units


def maximise(moments: np.ndarray) -> dict[str, np.ndarray]:
    """The global maximum for each matrix of second moments. `loglik` is that of one unit, on average."""
    periods, diagonal = moments.shape[1], moments.diagonal(0, 1, 2)
    squares, inner_squares, lagged = diagonal.sum(1), diagonal[:, 1:-1].sum(1), moments.diagonal(1, 1, 2).sum(1)
    ends, inner = moments[:, [0, -1]].sum(1), moments[:, 1:-1].sum(1)
    ends_ends, ends_inner, inner_inner = ends[:, [0, -1]].sum(1), ends[:, 1:-1].sum(1), inner[:, 1:-1].sum(1)

    def profile(stored: np.ndarray) -> tuple[np.ndarray, ...]:
        """After Prais and Winsten's transformation, the effect lies along one direction, of squared length `size`."""
        rho = np.tanh(stored)
        gap = 1 - rho
        total, size = squares + rho**2 * inner_squares - 2 * rho * lagged, gap * (2 + (periods - 2) * gap)
        between = np.maximum(gap**2 * (ends_ends + 2 * gap * ends_inner + gap**2 * inner_inner) / size, total / periods)
        within = (total - between) / (periods - 1)
        loglik = -0.5 * (np.log(between / (1 - rho**2)) + (periods - 1) * np.log(within))
        return loglik, np.where(between > total / periods, (between - within) / size, 0), within / (1 - rho**2), rho

    best = _GRID[np.argmax([profile(stored)[0] for stored in _GRID], 0)]
    low, high = best - (_GRID[1] - _GRID[0]), best + (_GRID[1] - _GRID[0])
    for _ in range(32):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        rises = profile(left)[0] < profile(right)[0]
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    loglik, effect_var, ar1_var, rho = profile((low + high) / 2)
    loglik -= periods / 2 * (1 + np.log(2 * np.pi))
    return {"effect_var": effect_var, "ar1_var": ar1_var, "ar1_rho": rho, "loglik": loglik}
