"""Laboratory results and their likelihood: log Y ~ Normal(log(delta + M / V), 1 / tau + known variance)."""

import math

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import LOG_ROOT_TWO_PI
from habsmc.study.samples import COUNTED, Observations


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
    """The log density of a log count, or the log probability of a censored result."""
    if censor == COUNTED:
        return -0.5 * ((log_value - mean) ** 2 / variance + math.log(variance)) - LOG_ROOT_TWO_PI
    return log_normal_cdf(censor * (mean - log_value) / math.sqrt(variance))


@inplace_kernel
def sample_log_likelihood(
    observed: Observations, sample: int, concentration: float, tau: float, delta: float
) -> float:
    mean, variance = math.log(delta + concentration), 1.0 / tau + observed.variance[sample]
    return log_result_density(observed.log_value[sample], observed.censor[sample], mean, variance)


@inplace_kernel
def log_likelihood(observed: Observations, mass: Array, volume: Array, tau: float, delta: float) -> float:
    """Of all the samples, given mass [step, site]."""
    total = 0.0
    for sample in range(len(observed.site)):
        site = observed.site[sample]
        concentration = mass[observed.step[sample], site] / volume[site]
        total += sample_log_likelihood(observed, sample, concentration, tau, delta)
    return total
