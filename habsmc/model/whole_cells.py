"""Counting error: a result of k cells stands for any level from k up to k + 1 count units."""

import numpy as np

from habsmc.runtime.arrays import Array

UNIT_TOLERANCE = 0.05  # laboratories round: 333, 667 and 1000 are one, two and three cells


def find_count_unit(counts: Array) -> float:
    """The step between small counts, where nearly all are whole numbers of cells times one factor; else 0."""
    if not len(counts):
        return 0.0
    values, repeats = np.unique(counts, return_counts=True)
    for unit in (values[repeats.argmax()], values[0]):
        cells = counts[counts < 10.5 * unit] / unit
        whole = (np.abs(cells - np.round(cells)) < UNIT_TOLERANCE) & (cells > 0.5)
        if np.count_nonzero(whole & (cells > 1.5)) >= 4 and whole.mean() >= 0.9:
            return float(unit)
    return 0.0


def whole_cells(log_result: Array, count_unit: float) -> Array:
    """Log results rounded down to whole cells. Those under one cell stay as they are, to be censored."""
    if not count_unit:
        return log_result
    cells = np.floor(np.exp(np.minimum(log_result, 600.0)) / count_unit)
    return np.where(cells >= 1, np.log(np.maximum(cells, 1) * count_unit), log_result)


def least_result(level: Array | float, count_unit: float) -> Array | float:
    """The level that must be reached for the result, in whole cells, to be at or above `level`."""
    if not count_unit:
        return level
    return np.maximum(level, count_unit * np.ceil(level / count_unit - UNIT_TOLERANCE))
