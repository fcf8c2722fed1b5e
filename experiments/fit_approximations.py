"""Derive the coefficients in tsml/kernels/constants.py and print their largest errors.

python experiments/fit_approximations.py
"""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 60


def rational(function: Callable, nodes: list, top: int, bottom: int) -> tuple[list, list, float]:
    """Least squares in relative error, reweighted by the last denominator (Sanathanan and Koerner)."""
    values = [function(x) for x in nodes]
    denominators = [(1 + abs(x)) ** bottom for x in nodes]
    for _ in range(5 if bottom else 1):
        rows, targets = [], []
        for x, y, q in zip(nodes, values, denominators, strict=True):
            rows.append([x**k / (y * q) for k in range(top + 1)] + [-(x**k) / q for k in range(1, bottom + 1)])
            targets.append(1 / q)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        numerator, denominator = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [mp.polyval(denominator[::-1], x) for x in nodes]
    fitted = [mp.polyval(numerator[::-1], x) / q for x, q in zip(nodes, denominators, strict=True)]
    return numerator, denominator, float(max(abs(f / y - 1) for f, y in zip(fitted, values, strict=True)))


def chebyshev(low: float, high: float, count: int = 80) -> list:
    return [low + (high - low) * (1 - mp.cospi((k + 0.5) / count)) / 2 for k in range(count)]


def scaled_tail(t: mp.mpf) -> mp.mpf:
    return mp.ncdf(-t) * mp.exp(t * t / 2)


def quantile_ratio(shifted: mp.mpf) -> mp.mpf:
    """x / shifted, where Φ(−x) = exp(−r²) and shifted = r − √log 2."""
    r = shifted + mp.sqrt(mp.log(2))
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + r * r, shifted * 1.5) / shifted


if __name__ == "__main__":
    fits = {
        "EXP": (mp.exp, chebyshev(-0.3466, 0.3466), 11, 0),
        "LOG": (lambda s: 2 * mp.atanh(mp.sqrt(s)) / mp.sqrt(s), chebyshev(0, 0.02944), 7, 0),
        "TAIL": (scaled_tail, [4 * u / (1 - u) for u in chebyshev(0, 1)], 9, 10),
        "QUANTILE": (quantile_ratio, [mp.expm1(u) for u in chebyshev(0, 3.3)], 10, 10),
    }
    degrees = {"EXP": (6, 0), "LOG": (3, 0), "TAIL": (4, 5), "QUANTILE": (4, 4)}
    fits |= {f"SINGLE_{name}": (*fits[name][:2], *own) for name, own in degrees.items()}
    for name, arguments in fits.items():
        numerator, denominator, error = rational(*arguments)
        print(f"# relative error {error:.1e}\n{name}_TOP = {tuple(map(float, numerator))}")
        if len(denominator) > 1:
            print(f"{name}_BOTTOM = {tuple(map(float, denominator))}")
