"""exp, log and the normal's tail, as polynomials without calls or branches.

The C library's versions are calls, which keep a compiled loop from using vector instructions. These are
several times quicker in such a loop, and no quicker outside one.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from habsmc.runtime.compiling import inline_kernel
from habsmc.runtime.lanes import FUSED

LOG_TWO, ROOT_TWO = math.log(2), math.sqrt(2)
SMALLEST_LOG, SMALLEST_NORMAL = -708.0, 2.0**-1022

# The layout of a float: the bits of its fraction, and the bias of its exponent.
FRACTION_BITS, BIAS = 52, 1023
ROUNDER = 1.5 * 2.0**FRACTION_BITS  # added to a float, it leaves the nearest integer in the low bits

# Coefficients, highest power first: of exp(r), and of log((1 + s) / (1 - s)) / s in s squared.
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
LOG_SERIES = tuple(2 / (2 * power + 1) for power in range(7, -1, -1))
TAIL_CENTRE = 4.0


def _tail_series(degree: int = 16) -> tuple[float, ...]:
    """Of (z + c) times the Mills ratio at z, in (z - c) / (z + c), which maps all z >= 0 into [-1, 1]."""

    def scaled(t: Any) -> Any:
        z = TAIL_CENTRE * (1 + t) / (1 - t)
        return (z + TAIL_CENTRE) * math.sqrt(math.pi / 2) * erfcx(z / ROOT_TWO)

    return tuple(Chebyshev.interpolate(scaled, degree).convert(kind=Polynomial).coef[::-1].tolist())


TAIL_SERIES = _tail_series()


def _bit_cast(source: Any, target: Any) -> Any:
    def cast(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(cast)


_bits_of, _float_of = _bit_cast(types.float64, types.int64), _bit_cast(types.int64, types.float64)


def _horner(_: Any, series: Any, x: Any) -> Any:
    """Horner's rule, written out. A loop here would keep the caller's loop from vectorising."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        total, *rest = cgutils.unpack_tuple(builder, values[0])
        for coefficient in rest:
            total = builder.fadd(builder.fmul(total, values[1], flags=FUSED), coefficient, flags=FUSED)
        return total

    return types.float64(series, types.float64), generate


_polynomial: Any = intrinsic(_horner)


@inline_kernel
def exp_of_negative(x: float) -> float:
    """exp(x) for x <= 0, to 12 digits."""
    rounded = x * (1 / LOG_TWO) + ROUNDER
    power_of_two = _float_of((_bits_of(rounded) + BIAS) << FRACTION_BITS)
    value = power_of_two * _polynomial(EXP_SERIES, x - (rounded - ROUNDER) * LOG_TWO)
    return 0.0 if x < SMALLEST_LOG else value


@inline_kernel
def log_of_finite(x: float) -> float:
    """log(x) for a finite x >= 0, to 12 digits. It takes what is under 1e-307 for 0."""
    exponent = (_bits_of(x * ROOT_TWO) >> FRACTION_BITS) - BIAS
    rest = _float_of(_bits_of(x) - (exponent << FRACTION_BITS))  # between 1 / sqrt 2 and sqrt 2
    s = (rest - 1.0) / (rest + 1.0)
    value = exponent * LOG_TWO + s * _polynomial(LOG_SERIES, s * s)
    return -np.inf if x < SMALLEST_NORMAL else value


@inline_kernel
def mills_ratio(z: float) -> float:
    """A standard normal's chance of exceeding z >= 0, over its density at z, to 11 digits."""
    inverse = 1.0 / (z + TAIL_CENTRE)
    return inverse * _polynomial(TAIL_SERIES, (z - TAIL_CENTRE) * inverse)
