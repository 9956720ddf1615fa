"""Where past blooms began, as evidence about the sites' shares of onsets.

A fit also places onsets where nobody sampled, and counting those would pass its prior off as evidence. So an
account of the onsets weighs the product, over them, of the new weight divided by the one that the fit
assumed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from habsmc.engines.convergence import verdict
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import network_fingerprint
from habsmc.model.events import SITE
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError, warn
from habsmc.study.problem import Problem

NO_EVENTS = (
    "A fit of the field model keeps no list of onsets: it learns each site's own level instead, and its "
    "forecasts already use that. For hotspots, give a table of past onsets (site, date) with --onsets, or "
    'a transport file under the default preset, or fit with model.preset = "base".'
)


@dataclass(frozen=True, eq=False)
class Onsets:
    """One season's onsets: equally likely accounts of them, of which a table has one and a fit many.

    sites   [account, onset] site indices, padded with -1
    assumed [site] the onset weights under which the accounts were drawn
    """

    sites: Array
    assumed: Array

    @property
    def mean_counts(self) -> Array:
        """[site] the mean number of onsets."""
        return np.bincount(self.sites[self.sites >= 0], minlength=len(self.assumed)) / len(self.sites)

    def draw(self, weight: Array, rng: np.random.Generator) -> Array:
        """Return [onset] the sites of one account, drawn as if the fit had assumed `weight` [site].

        Weights enter the fit's posterior only as a factor weight[site] for each onset, so an account's
        importance ratio is the product of weight / assumed over its onsets. An onset that the samples say
        nothing about lies at each site with its assumed weight, so its factor averages 1 whatever `weight`
        is: it is no evidence.
        """
        log_ratio = np.append(np.log(np.maximum(weight, np.finfo(float).tiny) / self.assumed), 0.0)
        account = self.sites[draw_category(log_ratio[self.sites].sum(axis=1), rng)]
        return account[account >= 0]


def draw_category(log_weight: Array, rng: np.random.Generator) -> Array:
    """Draw an index along the last axis, with probability proportional to exp(log_weight)."""
    total = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return np.sum(total < total[..., -1:] * (1 - rng.random((*total.shape[:-1], 1))), axis=-1)


def stack_records(records: list[dict[str, Any]]) -> Arrays:
    """Return each name's values, with the draws as a new first axis."""
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def onsets_of_table(sites: Array, site_count: int) -> Onsets:
    """Return the onsets, from the site index of each known one."""
    return Onsets(np.sort(np.asarray(sites, np.int64))[None], np.full(site_count, 1 / site_count))


def onsets_of_events(events: Array, assumed: Array) -> Onsets:
    """Return the onsets of equally likely event lists [account, event, column]."""
    return Onsets(np.nan_to_num(events[..., SITE], nan=-1).astype(np.int64), assumed)


def onsets_of_fit(fit: Fit, problem: Problem) -> Onsets:
    """Return the onsets of a fit's event lists.

    The problem must be the one that was fitted, but for its samples.
    """
    if fit.events is None:
        raise InputError(NO_EVENTS)
    if fit.network_digest != network_fingerprint(problem, fit.steps):
        raise InputError(
            "The sites, their onset weights or the transport have changed since the fit, so its onsets "
            "cannot be weighed. Run `habsmc fit` again, or undo the change."
        )
    if not verdict(fit).converged:
        warn("The fit has not converged, so its onsets are unreliable. Fit again, with more --draws.")
    chains, draws, longest, columns = fit.events.shape
    return onsets_of_events(fit.events.reshape(chains * draws, longest, columns), problem.sites.onset_weight)
