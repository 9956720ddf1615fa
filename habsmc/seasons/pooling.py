"""Random-effects pooling of a parameter over seasons or regions.

    estimate[s] ~ Normal(mean, se[s]^2 + spread^2),  mean flat,  spread half-normal

Given the spread, the mean is normal and integrates out. One dimension is left, so the posterior comes from
quadrature, with no Monte Carlo error and nothing to converge.

Gelman and others (2013), Bayesian Data Analysis, third edition, section 5.4.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from habsmc.engines.convergence import verdict
from habsmc.engines.posterior import Fit
from habsmc.model.terms import FIELD_TERMS
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.streams import stream
from habsmc.study.distributions import FAMILIES, Prior

NODES = 2000
PLOT_DRAWS = 100_000

POSITIVE, SHARE = (0.0, math.inf), (0.0, 1.0)
RANGES = {"alpha": POSITIVE, "beta": SHARE, "tau": POSITIVE, "delta": POSITIVE, "onset_rate": POSITIVE}
RANGES |= FIELD_TERMS

# A season whose samples give less than this share of its posterior precision has no usable estimate.
LEAST_INFORMATION = 0.1


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The posterior of the common mean and of the spread between seasons, each as `mean` and `sd`.

    estimates   what was pooled: `label`, `estimate`, `se`
    prior       a new season's parameter, as a distribution on the parameter's range
    mean_draws, next_season_draws  [draw] for plots
    """

    parameter: str | None
    estimates: pd.DataFrame
    mean: dict[str, float]
    spread: dict[str, float]
    prior: Prior
    mean_draws: Array
    next_season_draws: Array

    @property
    def prior_line(self) -> str:
        """A line for a study file's `[model]` section."""
        names, values = FAMILIES[self.prior.dist], (self.prior.first, self.prior.second)
        arguments = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        return f'{self.parameter or "parameter"} = {{ dist = "{self.prior.dist}", {arguments} }}'

    def summary(self) -> dict[str, Any]:
        """Return the summary, as JSON values."""
        return {
            "mean": self.mean,
            "spread": self.spread,
            "seasons": len(self.estimates),
            "prior": self.prior_line,
        }


def _without_prior(draws: Array, prior: Prior) -> tuple[float, float] | None:
    """Return the normal likelihood (mean, SD) that, times the prior, has the draws' moments."""
    centre, scale = draws.mean(), draws.std()
    low, high = np.clip((np.array(prior.support) - centre) / scale, -12, 12)
    z = low + (high - low) * (np.arange(NODES) + 0.5) / NODES
    log_prior = np.array([prior.log_density(value) for value in centre + scale * z])
    # The likelihood is exp(slope z - precision z^2 / 2). This convex function of the two is least where
    # z has mean 0 and variance 1.
    terms = np.array([z, (1 - z**2) / 2])

    def objective(natural: Array) -> tuple[float, Array]:
        log_density = log_prior + natural @ terms
        return special.logsumexp(log_density), terms @ special.softmax(log_density)

    slope, precision = optimize.minimize(objective, np.array([0.0, 1.0]), jac=True).x
    if precision < LEAST_INFORMATION:
        return None
    return centre + scale * slope / precision, scale / math.sqrt(precision)


def season_estimates(posteriors: dict[str, Fit | Arrays], parameter: str) -> pd.DataFrame:
    """Return `label`, `estimate` and `se` of what each season's samples alone say.

    Posteriors are given by label.

    Pooling posteriors as they are would count their priors once a season, so each is divided out.
    """
    rows = []
    for label, posterior in posteriors.items():
        fit = posterior if isinstance(posterior, Fit) else None
        draws = posterior.draws if isinstance(posterior, Fit) else posterior
        learned = [name for name, values in draws.items() if values.ndim == 2 and np.ptp(values) > 0]
        if parameter not in learned:
            raise InputError(
                f"{label} did not learn '{parameter}'. It learned: {', '.join(learned) or 'nothing'}."
            )
        if fit and not verdict(fit).converged:
            warn(f"{label} has not converged, so its estimate of {parameter} is unreliable. Fit it again.")
        values, table = draws[parameter], fit.details.get("priors", {}).get(parameter) if fit else None
        if table is None:
            warn(f"{label} states no prior for {parameter}, so its posterior is pooled, prior and all.")
            rows.append((label, values.mean(), values.std()))
        elif found := _without_prior(values, Prior(table["dist"], *map(table.get, FAMILIES[table["dist"]]))):
            rows.append((label, *found))
        else:
            warn(f"{label} is left out: its samples add almost nothing to its prior for {parameter}.")
    return pd.DataFrame(rows, columns=["label", "estimate", "se"])


def _posterior(estimate: Array, se: Array, spread_scale: float) -> tuple[Array, Array, Array, Array]:
    """Return [node] spreads, their probabilities, and the mean and variance of the common mean at each."""
    gaps = np.diff(np.unique(estimate))
    low = math.log(np.min([spread_scale, *se[se > 0], *gaps])) - 25
    high = math.log(max(spread_scale, np.ptp(estimate))) + 3
    for _ in range(2):  # the second pass spends all its nodes where the first found the mass
        log_spread = np.linspace(low, high, NODES)
        spread = np.exp(log_spread)
        precision = 1 / (se**2 + spread[:, None] ** 2)
        variance = 1 / precision.sum(axis=1)
        # Measured from the surest estimate, whose residual is then exact even if its error is zero.
        offset = estimate - estimate[se.argmin()]
        shift = variance * (precision * offset).sum(axis=1)
        fit = np.sum(np.log(precision) - precision * (offset - shift[:, None]) ** 2, axis=1) + np.log(
            variance
        )
        log_density = 0.5 * (fit - (spread / spread_scale) ** 2) + log_spread
        mass = np.flatnonzero(log_density > log_density.max() - 40)
        low, high = log_spread[np.clip([mass[0] - 1, mass[-1] + 1], 0, NODES - 1)]
    return spread, special.softmax(log_density), estimate[se.argmin()] + shift, variance


def _moments(probability: Array, mean: Array, variance: Array | float) -> dict[str, float]:
    """Return the mean and spread of a mixture."""
    overall = probability @ mean
    return {"mean": float(overall), "sd": math.sqrt(probability @ (variance + (mean - overall) ** 2))}


def _matching_prior(probability: Array, mean: Array, variance: Array, span: tuple[float, float]) -> Prior:
    """Return the gamma, beta or normal with the mean and SD of a mixture of normals, once cut to `span`."""
    sd = np.sqrt(variance)
    low, high = (np.clip((end - mean) / sd, -30, 30) for end in span)
    inside = special.ndtr(high) - special.ndtr(low)
    if probability @ inside < 0.01:
        raise InputError(
            f"The pooled values lie outside the parameter's range, {span[0]:g} to {span[1]:g}. Check that "
            "the estimates are of this parameter and on its own scale, and that the spread scale suits it."
        )
    used = inside > 1e-9
    low, high, inside = low[used], high[used], inside[used]
    at_low, at_high = (np.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) / inside for end in (low, high))
    shrinkage = 1 + low * at_low - high * at_high - (at_low - at_high) ** 2
    weight = probability[used] * inside
    cut = _moments(
        weight / weight.sum(), mean[used] + sd[used] * (at_low - at_high), variance[used] * shrinkage
    )
    centre, square = cut["mean"], cut["sd"] ** 2
    if span == POSITIVE:
        return Prior("gamma", centre**2 / square, centre / square)
    if span == SHARE:
        size = centre * (1 - centre) / square - 1
        return Prior("beta", centre * size, (1 - centre) * size)
    return Prior("normal", centre, cut["sd"])


def _check(estimate: Array, se: Array, spread_scale: float, parameter: str | None) -> None:
    if parameter is not None and parameter not in RANGES:
        raise InputError(f"The model has no parameter '{parameter}'. Choose from {', '.join(RANGES)}.")
    if not 1e-100 < spread_scale < 1e100:
        raise InputError(
            f"The spread scale is {spread_scale:g}. Give a positive number: about the largest standard "
            "deviation between seasons that you would find unremarkable, in the parameter's own unit."
        )
    if not len(estimate):
        raise InputError("There is no estimate to pool. Give at least one season that has one.")
    usable = (np.abs(estimate) < 1e100) & ((se == 0) | ((se > 1e-100) & (se < 1e100)))
    if not usable.all():
        raise InputError(
            f"Estimate {np.argmin(usable) + 1} needs a finite value and a finite standard error of 0 or more."
        )
    if np.sum(se == 0) > 1 and np.ptp(estimate[se == 0]) == 0:
        raise InputError(
            "The estimates with a standard error of 0 are all equal, which would prove that seasons never "
            "differ. Give their real standard errors; a parameter that was fixed cannot be pooled."
        )
    if np.any(se == 0):
        warn(f"{np.sum(se == 0)} of the estimates have a standard error of 0, and are taken as exact.")
    if len(estimate) == 1:
        warn("One season says nothing about the spread between seasons, so the spread is its prior alone.")


def pool(
    estimates: pd.DataFrame, spread_scale: float, parameter: str | None = None, seed: int = 0
) -> RandomEffects:
    """Pool the columns `estimate` and `se` on the scale given. The spread's prior is half-normal.

    `parameter` names a study key, whose range decides the family of next season's prior.
    """
    estimate, se = (estimates[name].to_numpy(float) for name in ("estimate", "se"))
    _check(estimate, se, spread_scale, parameter)
    spread, probability, mean, variance = _posterior(estimate, se, spread_scale)
    if probability @ spread > 2 * spread_scale:
        warn(
            f"The seasons differ far more than a spread scale of {spread_scale:g} allows, so the results are "
            "too sure of themselves. Raise it."
        )
    span = RANGES[parameter] if parameter else (-math.inf, math.inf)
    rng = stream(seed, "pooled draws")
    node, noise = rng.choice(NODES, PLOT_DRAWS, p=probability), rng.standard_normal(PLOT_DRAWS)
    return RandomEffects(
        parameter,
        estimates,
        _moments(probability, mean, variance),
        _moments(probability, spread, 0.0),
        _matching_prior(probability, mean, variance + spread**2, span),
        mean[node] + noise * np.sqrt(variance[node]),
        mean[node] + noise * np.sqrt(variance + spread**2)[node],
    )
