"""Branch-free exp, log, Φ and Φ⁻¹ for lanes or scalars, good to about 1e-15, or for lanes of singles to 3e-7.

A probability is carried as mass · exp(exponent), so that no tail underflows.
"""

import math
from typing import Any

from numpy import ndarray

from tsml.kernels import constants
from tsml.kernels.constants import BITS, DENSITY, FAR, QUANTILE_FLOOR
from tsml.kernels.numba.lanes import (
    anywhere,
    by_precision,
    formula,
    load_xor,
    polynomial,
    power_of_two,
    routine,
    split_exponent,
    sqrt,
    where,
)

Real = Any  # lanes, or a scalar

_STEP = 2.0**-BITS
_LOG2 = math.log(2)
_ROOT_LOG2 = math.sqrt(_LOG2)
ROUND = 1.5 * 2.0**52  # adding this rounds to a whole number, which is left in the low bits
# The range of exp's argument, that number, and two parts of log 2, of which k times the first is exact.
_EXP_DOUBLE = (-600.0, 700.0, ROUND, 0.6931471803691238, 1.9082149292705877e-10)
_EXP_SINGLE = (-40.0, 80.0, 1.5 * 2.0**23, 0.693359375, _LOG2 - 0.693359375)


@formula
def uniform(points: ndarray, row: int, column: int, shift: int, like: Real = 0.0) -> Real:
    """Lanes of uniforms in (0, 1), from integer points and a digital shift. Singles may round to 1."""
    return (load_xor(points, row, column, shift, like) + 0.5) * _STEP


@formula
def exp(x: Real) -> Real:
    """2ᵏ · exp(x − k log 2). Zero below −600 (−40), which keeps slow subnormal numbers out of later products."""
    least, most, rounder, high, low = by_precision(x, _EXP_DOUBLE, _EXP_SINGLE)
    x = where(x > most, most, x)
    rounded = x * (1 / _LOG2) + rounder
    k = rounded - rounder
    series = polynomial(x - k * high - k * low, by_precision(x, constants.EXP_TOP, constants.SINGLE_EXP_TOP))
    return where(x < least, 0.0, series * power_of_two(rounded))


@formula
def log(x: Real) -> Real:
    """k log 2 + 2 atanh((m − 1)/(m + 1)), for x = m · 2ᵏ."""
    mantissa, exponent = split_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(s * s, by_precision(x, constants.LOG_TOP, constants.SINGLE_LOG_TOP))
    return s * series + exponent * _LOG2 + 0.0 * x  # the last term passes a NaN on


@formula
def scaled_tail(t: Real) -> Real:
    """Φ(−t) · exp(t²/2) for t ≥ 0."""
    far = by_precision(t, FAR, 1e7)
    t = where(t > far, far, t)
    top = polynomial(t, by_precision(t, constants.TAIL_TOP, constants.SINGLE_TAIL_TOP))
    return top / polynomial(t, by_precision(t, constants.TAIL_BOTTOM, constants.SINGLE_TAIL_BOTTOM))


@routine
def _far_quantile(log_p: Real) -> Real:
    """`tail_quantile` past its fitted range, where each step of this fixed point gains three digits."""
    t = sqrt(-2.0 * log_p)
    for _ in range(5):
        t = sqrt(2.0 * (log(scaled_tail(t)) - log_p))
    return t


@formula
def tail_quantile(log_p: Real) -> Real:
    """The t ≥ 0 with log Φ(−t) = log_p ≤ log ½."""
    r = sqrt(-log_p) - _ROOT_LOG2
    top = polynomial(r, by_precision(r, constants.QUANTILE_TOP, constants.SINGLE_QUANTILE_TOP))
    t = r * top / polynomial(r, by_precision(r, constants.QUANTILE_BOTTOM, constants.SINGLE_QUANTILE_BOTTOM))
    beyond = log_p < QUANTILE_FLOOR
    return where(beyond, _far_quantile(log_p), t) if anywhere(beyond) else t


@formula
def half_line(b: Real) -> tuple[Real, Real, Real, Real]:
    """(exponent, mass, above, hazard): Φ(b) = mass · exp(exponent), above = Φ(−|b|), hazard = φ(b)/Φ(b)."""
    negative = b < 0.0
    power = -0.5 * b * b
    height = exp(power)
    tail = scaled_tail(abs(b))
    above = height * tail
    mass = where(negative, tail, 1.0 - above)
    return where(negative, power, 0.0), mass, above, where(negative, DENSITY, DENSITY * height) / mass


@formula
def interval(a: Real, b: Real) -> tuple[Real, Real, Real, Real, Real, Real]:
    """(exponent, mass, below, above, hazard_a, hazard_b) of (a, b), for a + b ≤ 0.

    P = mass · exp(exponent), Φ(a) = below · exp(exponent), and the hazards are φ(a)/P and φ(b)/P.
    """
    exponent, whole, above, hazard = half_line(b)
    height = exp(-0.5 * a * a - exponent)
    below = height * scaled_tail(-a)
    mass = whole - below
    inverse = 1.0 / mass
    return exponent, mass, below, above, DENSITY * height * inverse, hazard * whole * inverse


@formula
def any_interval(a: Real, b: Real) -> tuple[Real, Real, Real, Real]:
    """(exponent, mass, hazard_a, hazard_b) of any (a, b), mirrored where that is more accurate."""
    mirror = a + b > 0.0
    exponent, mass, _, _, at_low, at_high = interval(where(mirror, -b, a), where(mirror, -a, b))
    return exponent, mass, where(mirror, at_high, at_low), where(mirror, at_low, at_high)


@routine
def truncated(a: Real, b: Real) -> tuple[Real, Real, Real, Real]:
    """(exponent, mass) of (a, b), and the mean and variance of a standard normal inside it."""
    a, b = where(a < -FAR, -FAR, a), where(b > FAR, FAR, b)
    if anywhere(where(a > -FAR, b, FAR) < FAR):
        exponent, mass, hazard_a, hazard_b = any_interval(a, b)
    else:  # every lane is a half-line, at half the cost
        exponent, mass, _, hazard = half_line(where(a > -FAR, -a, b))
        hazard_a, hazard_b = where(a > -FAR, hazard, 0.0), where(a > -FAR, 0.0, hazard)
    mean = hazard_a - hazard_b
    variance = 1.0 + (a - mean) * hazard_a - (b - mean) * hazard_b
    return exponent, mass, mean, where(variance < 1e-12, 1e-12, where(variance > 1.0, 1.0, variance))


@formula
def quantile(exponent: Real, left: Real, right: Real) -> Real:
    """The x with Φ(x) = left · exp(exponent); `right` is 1 − Φ(x) where the exponent is 0."""
    upper = where(exponent < 0.0, 0.0, left) > 0.5
    t = tail_quantile(log(where(upper, right, left)) + exponent)
    return where(upper, t, -t)


@formula
def truncated_draw(a: Real, b: Real, outer: Real, inner: Real) -> tuple[Real, Real]:
    """The point that splits the normal mass of (a, b) into these shares, and φ(b)/P(a, b).

    `outer` is the share towards the end that lies further from zero. Logarithms keep it exact in any tail.
    """
    a, b = where(a < -FAR, -FAR, a), where(b > FAR, FAR, b)
    mirror = a + b > 0.0
    exponent, mass, below, above, at_low, at_high = interval(where(mirror, -b, a), where(mirror, -a, b))
    x = quantile(exponent, below + outer * mass, above + inner * mass)
    return where(mirror, -x, x), where(mirror, at_low, at_high)


@formula
def d_log_factor(a: Real, b: Real, d_a: Real, d_b: Real) -> Real:
    """The derivative in the logarithm of a factor on both bounds, from the derivatives in the bounds."""
    return where(a > -math.inf, d_a * a, 0.0) + where(b < math.inf, d_b * b, 0.0)


@formula
def exact_d_upper(d_mean: float, width: float, terms: int) -> float:
    """The derivative in an exact cell's upper bound, which moves its midpoint, and its width in so many terms."""
    return -0.5 * d_mean + (terms / width if width > 0 else 0.0)
