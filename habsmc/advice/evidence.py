"""What the recent samples can speak for.

A low risk has two possible causes: samples showed that the water is clear, or blooms are rare and nobody
looked. This module tells them apart from the samples and the transport alone, so that the answer is the
same whichever filter made the forecast.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

RECENT_DAYS = 14

# Dye that is this far below what a sample can show is no longer followed, which keeps the matrix sparse.
FAINTEST = 1e-3


def first_recent_step(problem: Problem) -> int:
    """Samples from this step on are recent: two weeks before the origin's step, or one step if longer."""
    return max(problem.steps - 1 - max(RECENT_DAYS // problem.calendar.step_days, 1), 0)


def latest_results(problem: Problem) -> pd.DataFrame:
    """A row of `problem.samples` for each sampled site, indexed by site: the highest of its last day."""
    detected = problem.samples["censor"] != NON_DETECT
    ordered = problem.samples.assign(detected=detected).sort_values(["date", "detected", "value", "censor"])
    ordered = ordered.drop(columns="detected")
    return ordered.drop_duplicates("site", keep="last").set_index("site").sort_index()


def seen_sites(problem: Problem, threshold: float) -> Array:
    """[site] whether a bloom at the threshold there, at some recent step, would have shown in a sample.

    The bloom is followed like a dye, with neither growth nor death. It shows if it alone would have brought
    a sample to its detection limit, or to its count. A distance kernel says nothing about where water
    really goes, so without a transport file only a site's own samples speak for it.
    """
    volume, first = problem.sites.volume, first_recent_step(problem)
    recent = problem.samples[problem.samples["step"] >= first]
    site, step, value = (recent[column].to_numpy() for column in ("site", "step", "value"))
    strength = threshold / np.where(recent["censor"] == NON_DETECT, value, np.minimum(value, threshold))
    seen = np.zeros(len(volume), bool)
    seen[site[strength >= 1]] = True
    if problem.transport_origin != "file" or recent.empty:
        return seen

    # signal[i, k]: what threshold-level water at site i, at step `now`, adds to sample k, in units of the
    # level that would show there. Of a concentration at i, P[i, j] * V[i] / V[j] turns up at j a step later.
    signal = sparse.csr_array((len(volume), len(site)))
    for now in range(int(step.max()), first, -1):
        taken = np.flatnonzero(step == now)
        signal = signal + sparse.csr_array((strength[taken], (site[taken], taken)), signal.shape)
        carried = problem.flow.matrix(now).multiply(volume[:, None]).multiply(1 / volume)
        signal = sparse.csr_array(carried @ signal)
        signal.data[signal.data < FAINTEST] = 0.0
        signal.eliminate_zeros()
        seen[signal.tocoo().row[signal.data >= 1]] = True
    return seen
