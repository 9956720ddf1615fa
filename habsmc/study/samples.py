"""Samples in the form that kernels take."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array

# A result lies below its value (a detection limit), at it, or above it.
NON_DETECT, COUNTED, ABOVE = -1, 0, 1


class Observations(NamedTuple):
    """Samples sorted by step, site and value. Those of step t are `first[t]` up to `first[t + 1]`.

    All but `first` have shape [sample]. `variance` is the known variance of the log result, usually 0.
    `width` is 0, unless the observation model has made `log_value` the middle of an interval that wide.
    """

    step: Array
    site: Array
    log_value: Array
    censor: Array
    variance: Array
    width: Array
    first: Array


def make_observations(samples: pd.DataFrame, steps: int) -> Observations:
    """Make the arrays from a table that is sorted by `step`."""
    step = samples["step"].to_numpy(np.int64, copy=True)
    return Observations(
        step,
        samples["site"].to_numpy(np.int64, copy=True),
        np.log(samples["value"].to_numpy(np.float64)),
        samples["censor"].to_numpy(np.int64, copy=True),
        samples["error"].to_numpy(np.float64) ** 2,
        np.zeros(len(step)),
        np.searchsorted(step, np.arange(steps + 1)).astype(np.int64),
    )


def in_window(observed: Observations, first: int, steps: int) -> Observations:
    low, high = np.searchsorted(observed.step, [first, steps])
    columns = [column[low:high] for column in observed[:-1]]
    return Observations._make([*columns, np.searchsorted(columns[0], np.arange(steps + 1))])
