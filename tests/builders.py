"""Small studies built in memory."""

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.distributions import Prior, fixed
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.transport import Transport

START = np.datetime64("2024-01-01")


def build_study(matrix, rows=(), *, volume=None, weights=None, threshold=1.0, preset="base", **priors):
    """A daily study on a line of sites 1 km apart. Rows are (step, site, value[, censor])."""
    count = len(matrix)
    sites = Sites(
        names=tuple(f"S{site + 1}" for site in range(count)),
        volume=np.ones(count) if volume is None else np.array(volume, float),
        onset_weight=np.full(count, 1 / count) if weights is None else np.array(weights) / np.sum(weights),
        xy=np.column_stack([1000.0 * np.arange(count), np.zeros(count)]),
    )
    table = np.array([(*row, 0)[:4] for row in rows], float).reshape(-1, 4)
    samples = pd.DataFrame(
        {
            "date": pd.to_datetime(START + table[:, 0].astype(int).astype("timedelta64[D]")),
            "site": table[:, 1].astype(int),
            "censor": table[:, 3].astype(int),
            "value": table[:, 2],
            "error": 0.0,
        }
    )
    priors = {name: prior if isinstance(prior, Prior) else fixed(prior) for name, prior in priors.items()}
    return Study(
        sites,
        Transport((sparse.csr_array(np.array(matrix, float)),)),
        samples.sort_values(list(samples.columns), ignore_index=True),
        ModelChoices(preset, priors),
        ForecastChoices(threshold),
        START,
        1,
    )


def charted_past(result, site):
    """Return the 5%, 50% and 95% quantiles [step] that a forecast's fan chart draws before its origin."""
    axes = result.fan_charts([site]).axes[0]
    times, median = axes.lines[0].get_data()
    corners = axes.collections[0].get_paths()[0].vertices
    past = slice(1, -result.members.shape[1] - 1)  # each end is stretched by a point
    ends = [corners[corners[:, 0] == time, 1] for time in times[past]]
    return np.array([list(map(min, ends)), median[past], list(map(max, ends))])
