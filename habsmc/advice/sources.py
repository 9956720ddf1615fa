"""Where and when each current bloom probably began."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from habsmc.engines.ensemble import probability
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array

COLUMNS = (
    *("origin", "bloom", "centre", "sites", "p_bloom"),
    *("source", "p_source", "sampled", "onset", "onset_early", "onset_late"),
)

# A bloom's sources are listed, likeliest first, until they hold this much probability or are this many.
LISTED_SHARE, MOST_LISTED = 0.9, 5


def _blooms(now: Array, source: Array, threshold: float, least_risk: float) -> Iterator[Array]:
    """Yield the sites of each bloom, its centre first. `now` and `source` are [member, site].

    The likeliest site not yet placed is a centre. Another site joins it if the two have the same source in
    most of the members in which that site exceeds. Blooms that touch thus stay apart.
    """
    exceeds = now >= threshold
    chance = exceeds.mean(axis=0)
    left = np.flatnonzero((chance >= least_risk) & (chance > 0))
    left = left[np.lexsort((-np.quantile(now[:, left], 0.5, axis=0), -chance[left]))]
    exceeds, source = exceeds.T.copy(), source.T.copy()
    while len(left):
        shared = (source[left] == source[left[0]]) & (source[left] >= 0) & exceeds[left]
        joins = 2 * shared.sum(axis=1) > exceeds[left].sum(axis=1)
        joins[0] = True
        yield left[joins]
        left = left[~joins]


def source_table(forecast: Forecast) -> pd.DataFrame:
    """Return a row per current bloom and likely source site.

    A bloom is current if `p_bloom` is a closing risk.

    bloom, centre, sites  its number, its most affected site, and how many sites are at risk from it
    p_bloom               the chance that any of those is at or above the threshold now
    source, p_source      a site where it may have begun, and the chance of that if the bloom is there
    sampled               whether that site has ever been sampled
    onset                 when, if it began there: the median, with the 5% and 95% quantiles after it
    """
    problem, ensemble, threshold = forecast.problem, forecast.ensemble, forecast.threshold
    names, sampled = problem.sites.names, set(problem.samples["site"])
    traced = ensemble.concentration[: len(ensemble.source_site), 0]
    rows: list[tuple[object, ...]] = []
    number = 0
    groups = (
        _blooms(traced, ensemble.source_site, threshold, forecast.choices.watch_risk) if len(traced) else ()
    )
    for sites in groups:
        p_bloom = float(probability((ensemble.concentration[:, 0, sites] >= threshold).any(axis=1)))
        members = np.flatnonzero((traced[:, sites] >= threshold).any(axis=1))
        peak = sites[traced[np.ix_(members, sites)].argmax(axis=1)]
        source, step = ensemble.source_site[members, peak], ensemble.source_step[members, peak]
        candidates, counts = np.unique(source[source >= 0], return_counts=True)
        if p_bloom < forecast.choices.close_risk or not len(candidates):
            continue
        number, listed = number + 1, 0.0
        bloom = (forecast.dates[0], number, names[sites[0]], len(sites), p_bloom)
        for rank in np.argsort(-counts, kind="stable")[:MOST_LISTED]:
            site, share = int(candidates[rank]), counts[rank] / (len(members) + 1)  # never quite certain
            onsets = np.quantile(step[source == site], (0.5, 0.05, 0.95), method="nearest")
            rows.append((*bloom, names[site], share, site in sampled, *problem.calendar.date_of(onsets)))
            listed += share
            if listed >= LISTED_SHARE:
                break
    return pd.DataFrame(rows, columns=COLUMNS)
