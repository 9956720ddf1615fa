"""The sites that a sample speaks for, because the currents carry their water to it.

A low risk has two possible causes: samples showed that the water is clear, or blooms are rare and nobody
looked. The samples and the transport alone tell these apart, so the answer is the same for every filter.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.study.calendar import RECENT_DAYS, as_days
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

# Dye that is this far below what a sample can show is no longer followed, which keeps the matrix sparse.
FAINTEST = 1e-3


def current_ties(problem: Problem, threshold: float) -> pd.DataFrame:
    """Return the pairs of a `site` and a `station` whose recent sample would have shown a bloom at the site.

    A bloom at the threshold is followed like a dye, with neither growth nor death. It shows if it alone would
    have brought a sample to its detection limit, or to its count. A distance kernel says nothing about where
    water really goes, so there are no ties without a transport file.
    """
    since = problem.last_day - np.timedelta64(RECENT_DAYS, "D")
    recent = problem.samples[as_days(problem.samples["date"]) >= since]
    volume, names = problem.sites.volume, np.array(problem.sites.names, object)
    pairs = [np.empty((0, 2), int)]
    if problem.transport_origin == "file" and len(recent):
        site, step, value = (recent[column].to_numpy() for column in ("site", "step", "value"))
        strength = threshold / np.where(recent["censor"] == NON_DETECT, value, np.minimum(value, threshold))
        # signal[i, k]: what threshold-level water at site i, at step `now`, adds to sample k, in units of the
        # level that would show there. Of a concentration at i, P[i, j] * V[i] / V[j] reaches j in a step.
        signal = sparse.csr_array((len(volume), len(site)))
        for now in range(int(step.max()), max(int(problem.calendar.step_of(since)), 0), -1):
            taken = np.flatnonzero(step == now)
            signal = signal + sparse.csr_array((strength[taken], (site[taken], taken)), signal.shape)
            carried = problem.flow.matrix(now).multiply(volume[:, None]).multiply(1 / volume)
            signal = sparse.csr_array(carried @ signal)
            signal.data[signal.data < FAINTEST] = 0.0
            signal.eliminate_zeros()
            links = signal.tocoo()
            pairs.append(np.column_stack([links.row, site[links.col]])[links.data >= 1])
    return pd.DataFrame(names[np.unique(np.vstack(pairs), axis=0)], columns=["site", "station"])
