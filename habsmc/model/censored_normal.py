"""The likelihood of a normal variable that was seen exactly, beyond a bound, or within an interval."""

import math

from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import LOG_ROOT_TWO_PI
from habsmc.study.samples import COUNTED

# An interval narrower than this many SDs is treated as its midpoint, with a uniform's variance added. Within
# three SDs of the mean, that changes the log-likelihood by less than 0.0003.
NARROW = 0.4


@inplace_kernel
def log_normal_cdf(z: float) -> float:
    if z > 8.3:  # the result is within 1e-16 of zero
        return 0.0
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5)))
    inverse = 1.0 / (z * z)  # erfc underflows further out, so use its asymptotic series
    series = 1.0 - inverse * (1.0 - 3.0 * inverse * (1.0 - 5.0 * inverse))
    return -0.5 * z * z - math.log(-z / series) - LOG_ROOT_TWO_PI


@inplace_kernel
def log_result_density(log_value: float, censor: int, mean: float, variance: float) -> float:
    """Return the log density of a log count, or the log probability of a censored result."""
    if censor == COUNTED:
        return -0.5 * ((log_value - mean) ** 2 / variance + math.log(variance)) - LOG_ROOT_TWO_PI
    return log_normal_cdf(censor * (mean - log_value) / math.sqrt(variance))


@inplace_kernel
def log_interval_density(middle: float, width: float, censor: int, mean: float, variance: float) -> float:
    """Return `log_result_density` averaged over an interval. A censored result has no `width`."""
    if width * width <= NARROW**2 * variance:
        return log_result_density(middle, censor, mean, variance + width * width / 12)
    sd = math.sqrt(variance)
    near = log_normal_cdf((0.5 * width - abs(middle - mean)) / sd)
    far = log_normal_cdf((-0.5 * width - abs(middle - mean)) / sd)
    return near + math.log(-math.expm1(far - near) / width)
