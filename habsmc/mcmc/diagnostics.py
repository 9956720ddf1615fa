"""Whether chains have converged.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an
improved R-hat for assessing convergence of MCMC", Bayesian Analysis 16.
"""

import math

import numpy as np

from habsmc.runtime.arrays import Array, Arrays

GOOD_R_HAT, GOOD_ESS = 1.01, 400
ROUGH_R_HAT, ROUGH_ESS = 1.05, 100
FURTHER_R_HAT = 1.1
FEWEST_DRAWS = 8

Diagnostics = dict[str, tuple[float, float]]  # R-hat and ESS, by name


def r_hat_and_ess(values: Array) -> tuple[float, float]:
    """Return the rank-normalised split R-hat and the bulk effective sample size of [chain, draw] values.

    Chains that are too short to judge, or that never moved, get infinity and 0.
    """
    if values.shape[1] < FEWEST_DRAWS or np.all(values == values[:, :1]) or np.isnan(values).any():
        return math.inf, 0.0
    from arviz_stats.base import array_stats

    values = np.nan_to_num(values.astype(float))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = float(array_stats.rhat(values, chain_axis=0, draw_axis=1))
        ess = float(array_stats.ess(values, chain_axis=0, draw_axis=1))
    return (r_hat, ess) if math.isfinite(r_hat + ess) else (math.inf, 0.0)


def shortfalls(
    free: Arrays, further: Arrays, r_hat: float, ess: float, known: Diagnostics | None = None
) -> list[str]:
    """Return which of the named [chain, draw] series miss the targets, in words, worst first.

    The `further` series need only agree roughly, unless there is no free parameter to judge by.
    What is `known` already is not worked out again.
    """
    targets = [(*series, r_hat, ess) for series in free.items()]
    targets += [(*each, FURTHER_R_HAT, 0) if free else (*each, r_hat, ess) for each in further.items()]
    missed = []
    for name, values, highest_r_hat, lowest_ess in targets:
        found_r_hat, found_ess = (known or {}).get(name) or r_hat_and_ess(values)
        if math.isinf(found_r_hat):
            missed.append((found_r_hat, f"{name} (too few distinct draws to judge)"))
        elif found_r_hat >= highest_r_hat or found_ess < lowest_ess:
            missed.append((found_r_hat, f"{name} (R-hat {found_r_hat:.3f}, ESS {found_ess:.0f})"))
    return [words for _, words in sorted(missed, reverse=True)]
