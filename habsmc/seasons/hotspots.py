"""Learn from past onsets where blooms tend to start."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from habsmc.mcmc.chains import run_chains
from habsmc.mcmc.diagnostics import ROUGH_ESS, ROUGH_R_HAT, r_hat_and_ess
from habsmc.mcmc.sampler import Sampler
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.seasons.hotspot_mixture import HotspotMixture, make_region
from habsmc.seasons.onsets import Onsets
from habsmc.seasons.site_rates import SiteRates
from habsmc.study.sites import Sites

METHODS = ("auto", "mixture", "rates")
FEWEST_STICKS, MOST_STICKS = 20, 150

# No site gets less than this part of an even share, however long it has gone without an onset.
LEAST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Hotspots:
    """Each site's onset weight, and what was learned on the way.

    method     "mixture" or "rates"
    weight     [site] the chance that the next onset is there; positive, and sums to 1
    onsets     [site] the past onsets; from a fit, their posterior mean number
    count      [k] the posterior probability of k hotspots; empty for site rates
    effects    for each covariate, its effect per unit on the log rate of sources: `mean`, `sd`, `q05`, `q95`
    details    the same four figures for the method's other parameters
    """

    method: str
    site_names: tuple[str, ...]
    weight: Array
    onsets: Array
    count: tuple[float, ...] = ()
    effects: dict[str, dict[str, float]] = field(default_factory=dict)
    details: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """What `sites.onset_weights` reads."""
        return pd.DataFrame({"site": self.site_names, "weight": self.weight})

    def summary(self) -> dict[str, Any]:
        """Return the summary, as JSON values."""
        summary = {"method": self.method, "onsets": float(self.onsets.sum())}
        if self.count:
            mean = float(np.arange(len(self.count)) @ self.count)
            summary["hotspots"] = {"mean": mean, "probabilities": list(self.count)}
        return summary | {"effects": self.effects} | self.details

    @property
    def text(self) -> str:
        model = "a mixture of hotspots" if self.method == "mixture" else "a rate for each site"
        top = np.sort(self.weight)[::-1][: max(len(self.weight) // 10, 1)]
        lines = [
            f"Fitted {model} to {self.onsets.sum():.4g} onsets.",
            f"The likeliest {len(top)} of {len(self.weight)} sites hold {top.sum():.0%} of the onset weight.",
        ]
        if self.count:
            low, high = np.searchsorted(np.cumsum(self.count), [0.05, 0.95])
            lines.append(f"Number of hotspots: most likely {np.argmax(self.count)} (90%: {low} to {high}).")
        lines += [
            f"Each unit of {name} adds {effect['mean']:.3g} to the log rate of sources "
            f"(90%: {effect['q05']:.3g} to {effect['q95']:.3g})."
            for name, effect in self.effects.items()
        ]
        return "\n".join(lines)


def _figures(draws: Array) -> dict[str, float]:
    low, high = np.quantile(draws, [0.05, 0.95])
    return {"mean": float(draws.mean()), "sd": float(draws.std()), "q05": float(low), "q95": float(high)}


def _choose_covariates(sites: Sites, names: Sequence[str] | None) -> Arrays:
    """Return the covariates that were named, or else all that can be used."""
    available, chosen = sites.covariates or {}, {}
    for name in available if names is None else names:
        if name not in available:
            raise InputError(
                f"The sites file has no numeric column '{name}'. It has: {', '.join(available) or 'none'}."
            )
        if np.isfinite(available[name]).all() and np.ptp(available[name]) > 0:
            chosen[name] = available[name]
        elif names is None:
            warn(f"The site covariate '{name}' has blanks, or is the same everywhere, so it is left out.")
        else:
            raise InputError(f"The site covariate '{name}' has blanks, or is the same everywhere. Mend it.")
    return chosen


def _sample(sampler: Sampler, seed: int, executor: Executor) -> tuple[Array, Arrays]:
    """Return the posterior mean weights [site], and the other draws [chain, draw, ...]."""
    draws = dict(run_chains(sampler, seed, executor).draws)
    weights = draws.pop("weight")
    judged = {name: draws[name] for name in sampler.free}
    mean = weights.mean(axis=(0, 1), dtype=float)
    judged["the largest weight"] = weights[..., mean.argmax()]
    for name, values in judged.items() if len(mean) > 1 else ():
        r_hat, ess = r_hat_and_ess(values)
        if r_hat >= ROUGH_R_HAT or ess < ROUGH_ESS:
            warn(
                f"The hotspot chains have not converged on {name} (R-hat {r_hat:.2f}, ESS {ess:.0f}), so "
                "take the weights as rough. Another seed shows how much they vary."
            )
            break
    mean = np.maximum(mean, LEAST_WEIGHT / len(mean))
    return mean / mean.sum(), draws


def _fit_mixture(
    sites: Sites,
    seasons: tuple[Onsets, ...],
    onsets: Array,
    covariates: Arrays,
    seed: int,
    executor: Executor,
) -> Hotspots:
    assert sites.xy is not None
    columns = np.reshape(list(covariates.values()), (len(covariates), len(sites))).T
    region = make_region(sites.xy, (columns - columns.mean(axis=0)) / columns.std(axis=0))
    sticks = int(np.clip(2 * np.sqrt(onsets.sum()) + onsets.sum() / 10, FEWEST_STICKS, MOST_STICKS))
    weight, draws = _sample(HotspotMixture(region, seasons, sticks), seed, executor)
    if draws["last_share"].mean() > 0.03:
        warn(f"There may be more than the {sticks} hotspots that the mixture allows. Try site rates as well.")
    count = np.bincount(draws["count"].ravel()) / draws["count"].size
    return Hotspots(
        "mixture",
        sites.names,
        weight,
        onsets,
        tuple(count.tolist()),
        {name: _figures(draws[f"effect_{k}"] / covariates[name].std()) for k, name in enumerate(covariates)},
        {name: _figures(draws[name]) for name in ("tight_km", "wide_km", "one_off_share")},
    )


def find_hotspots(
    sites: Sites,
    seasons: Sequence[Onsets],
    *,
    method: str = "auto",
    covariates: Sequence[str] | None = None,
    seed: int,
    executor: Executor,
) -> Hotspots:
    """Learn the onset weights, by the mixture where the sites have positions, or else by site rates.

    `covariates` names columns of the sites file for the mixture; by default it takes all numeric ones.
    """
    if method not in METHODS:
        raise InputError(f"There is no hotspot method '{method}'. Choose from {', '.join(METHODS)}.")
    placed = sites.xy is not None and len(np.unique(sites.xy[sites.placed], axis=0)) > 1
    if method == "mixture" and not placed:
        raise InputError(
            "The mixture needs sites at different positions. Give them lon and lat, or use rates."
        )
    method = "mixture" if placed and method != "rates" else "rates"
    if method == "rates" and covariates:
        raise InputError("Site rates take no covariates. Leave them out, or use the mixture, with positions.")

    onsets = sum((season.mean_counts for season in seasons), np.zeros(len(sites)))
    if not onsets.any():
        warn("There are no onsets to learn from, so every site gets the same weight.")
        return Hotspots(method, sites.names, np.full(len(sites), 1 / len(sites)), onsets)
    if method == "mixture":
        return _fit_mixture(
            sites, tuple(seasons), onsets, _choose_covariates(sites, covariates), seed, executor
        )
    weight, draws = _sample(SiteRates(tuple(seasons)), seed, executor)
    return Hotspots(method, sites.names, weight, onsets, details={"evenness": _figures(draws["evenness"])})
