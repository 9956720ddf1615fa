"""exp, log and the normal's tail, as polynomials without calls or branches.

The C library's versions are calls, which keep a compiled loop from using vector instructions. These are
several times quicker in such a loop, and no quicker outside one.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel

LOG_TWO, ROOT_TWO = math.log(2), math.sqrt(2)
NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)  # of the standard normal density
SMALLEST_LOG, SMALLEST_NORMAL = -708.0, 2.0**-1022

# The layout of a float: the bits of its fraction, and the bias of its exponent.
FRACTION_BITS, BIAS = 52, 1023
ROUNDER = 1.5 * 2.0**FRACTION_BITS  # added to a float, it leaves the nearest integer in the low bits

# Coefficients, highest power first: of exp(r), and of log((1 + s) / (1 - s)) / s in s squared.
EXP_SERIES = np.array([1 / math.factorial(power) for power in range(11, -1, -1)])
LOG_SERIES = np.array([2 / (2 * power + 1) for power in range(7, -1, -1)])
TAIL_CENTRE = 4.0


def _tail_series() -> Array:
    """Fit (z + c) times the Mills ratio at z by a series in (z - c) / (z + c), which lies in [-1, 1]."""

    def scaled(t: Any) -> Any:
        z = TAIL_CENTRE * (1 + t) / (1 - t)
        return (z + TAIL_CENTRE) * math.sqrt(math.pi / 2) * erfcx(z / ROOT_TWO)

    return np.array(Chebyshev.interpolate(scaled, 16).convert(kind=Polynomial).coef[::-1])


TAIL_SERIES = _tail_series()


@inline_kernel
def _bits_of(value: float) -> Any:
    return np.float64(value).view(np.int64)


@inline_kernel
def _float_of(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@inline_kernel
def _horner_four(total: float, x: float, series: Array, k: int) -> Any:
    """Take four steps of Horner's rule. A loop over terms would keep the caller's loop from vectorising."""
    return (((total * x + series[k]) * x + series[k + 1]) * x + series[k + 2]) * x + series[k + 3]


@inline_kernel
def _horner_eight(total: float, x: float, series: Array, k: int) -> Any:
    return _horner_four(_horner_four(total, x, series, k), x, series, k + 4)


@inline_kernel
def exp_of_negative(x: float) -> float:
    """Return exp(x) for x <= 0, to 12 digits."""
    rounded = x * (1 / LOG_TWO) + ROUNDER
    power_of_two = _float_of((_bits_of(rounded) + BIAS) << FRACTION_BITS)
    rest = x - (rounded - ROUNDER) * LOG_TWO
    value = power_of_two * _horner_four(_horner_eight(0.0, rest, EXP_SERIES, 0), rest, EXP_SERIES, 8)
    return 0.0 if x < SMALLEST_LOG else value


@inline_kernel
def log_of_finite(x: float) -> float:
    """Return log(x) for a finite x >= 0, to 12 digits. It takes what is under 1e-307 for 0."""
    exponent = (_bits_of(x * ROOT_TWO) >> FRACTION_BITS) - BIAS
    rest = _float_of(_bits_of(x) - (exponent << FRACTION_BITS))  # between 1 / sqrt 2 and sqrt 2
    s = (rest - 1.0) / (rest + 1.0)
    value = exponent * LOG_TWO + s * _horner_eight(0.0, s * s, LOG_SERIES, 0)
    return -np.inf if x < SMALLEST_NORMAL else value


@inline_kernel
def mills_ratio(z: float) -> float:
    """Return a standard normal's chance of exceeding z >= 0, over its density at z, to 11 digits."""
    inverse = 1.0 / (z + TAIL_CENTRE)
    t = (z - TAIL_CENTRE) * inverse
    return inverse * _horner_eight(_horner_eight(TAIL_SERIES[0], t, TAIL_SERIES, 1), t, TAIL_SERIES, 9)
