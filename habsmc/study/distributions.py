"""Prior distributions, in Python and in the coded form that kernels take."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

# Each family's arguments, as a study file names them. A family's position is its code in kernels.
FAMILIES: dict[str, tuple[str, ...]] = {
    "fixed": ("value",),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "lognormal": ("mu", "sigma"),
    "normal": ("mean", "sd"),
    "half_normal": ("scale",),
    "uniform": ("low", "high"),
    "negative_binomial": ("r", "p"),
    "poisson": ("mean",),
}
FIXED, GAMMA, BETA, LOGNORMAL, NORMAL, HALF_NORMAL, UNIFORM, NEGATIVE_BINOMIAL, POISSON = range(9)

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Prior:
    """A family and its arguments in the order of `FAMILIES`. A fixed value is the family `fixed`."""

    dist: str
    first: float
    second: float = 0.0

    @property
    def is_fixed(self) -> bool:
        return self.dist == "fixed"

    @property
    def code(self) -> tuple[float, float, float]:
        """What `log_prior` and `draw_prior` take; a row of an array serves as well."""
        return float(list(FAMILIES).index(self.dist)), float(self.first), float(self.second)

    @property
    def support(self) -> tuple[float, float]:
        bounded = {
            "fixed": (self.first, self.first),
            "uniform": (self.first, self.second),
            "beta": (0.0, 1.0),
            "normal": (-math.inf, math.inf),
        }
        return bounded.get(self.dist, (0.0, math.inf))

    @property
    def rough_median(self) -> float:
        return float(np.median(self.draw(np.random.default_rng(0), 99)))

    def as_table(self) -> dict[str, Any]:
        """Return the prior as a study file spells it."""
        return {"dist": self.dist, **dict(zip(FAMILIES[self.dist], self.code[1:], strict=False))}

    def log_density(self, value: float) -> float:
        return log_prior(np.array(self.code), float(value))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        values = np.empty(count)
        _fill(np.array(self.code), rng, values)
        return values


def about(median: float, log_sd: float) -> Prior:
    return Prior("lognormal", math.log(median), log_sd)


def fixed(value: float) -> Prior:
    return Prior("fixed", float(value))


@inplace_kernel
def log_prior(code: Any, value: float) -> float:
    """Return the log density or log mass, which is minus infinity outside the support."""
    family, a, b = code[0], code[1], code[2]
    if family == FIXED:
        return 0.0 if value == a else -math.inf
    if not math.isfinite(value):
        return -math.inf
    if family == NORMAL:
        return -0.5 * ((value - a) / b) ** 2 - math.log(b) - LOG_ROOT_TWO_PI
    if family == UNIFORM:
        return -math.log(b - a) if a <= value <= b else -math.inf
    if value < 0:
        return -math.inf
    if family == HALF_NORMAL:
        return -0.5 * (value / a) ** 2 - math.log(a / 2) - LOG_ROOT_TWO_PI
    if family == NEGATIVE_BINOMIAL:  # failures before success number r
        ways = math.lgamma(value + a) - math.lgamma(a) - math.lgamma(value + 1)
        return ways + a * math.log(b) + (value * math.log1p(-b) if value > 0 else 0.0)
    if family == POISSON:
        return (value * math.log(a) if value > 0 else 0.0) - a - math.lgamma(value + 1)
    if value == 0:
        return -math.inf
    if family == GAMMA:
        return a * math.log(b) - math.lgamma(a) + (a - 1) * math.log(value) - b * value
    if family == LOGNORMAL:
        return -0.5 * ((math.log(value) - a) / b) ** 2 - math.log(b * value) - LOG_ROOT_TWO_PI
    if value >= 1:
        return -math.inf
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return (a - 1) * math.log(value) + (b - 1) * math.log1p(-value) - log_beta


@inplace_kernel
def draw_poisson(mean: float, rng: np.random.Generator) -> int:
    """Draw from a Poisson of modest mean, by counting unit-rate arrivals."""
    count, elapsed = 0, rng.standard_exponential()
    while elapsed < mean:
        count += 1
        elapsed += rng.standard_exponential()
    return count


@inplace_kernel
def draw_prior(code: Any, rng: np.random.Generator) -> float:
    family, a, b = code[0], code[1], code[2]
    if family == GAMMA:
        return rng.standard_gamma(a) / b
    if family == BETA:
        return rng.beta(a, b)
    if family == LOGNORMAL:
        return math.exp(a + b * rng.standard_normal())
    if family == NORMAL:
        return a + b * rng.standard_normal()
    if family == HALF_NORMAL:
        return a * abs(rng.standard_normal())
    if family == UNIFORM:
        return a + (b - a) * rng.random()
    if family == NEGATIVE_BINOMIAL:
        return float(draw_poisson(rng.standard_gamma(a) * (1 - b) / b, rng))
    if family == POISSON:
        return float(draw_poisson(a, rng))
    return a


@inplace_kernel
def _fill(code: Array, rng: np.random.Generator, values: Array) -> None:
    for k in range(len(values)):
        values[k] = draw_prior(code, rng)
