"""Whole cells: a result of k cells stands for any level from k up to k + 1 count units."""

import numpy as np

from habsmc.runtime.arrays import Array

UNIT_TOLERANCE = 0.05  # laboratories round: 333, 667 and 1000 are one, two and three cells
STRAY_CELLS = 2.5  # a thin background gives counts under this many cells now and then


def find_count_unit(counts: Array) -> float:
    """Return the factor of which nearly all small counts are whole multiples, or else 0."""
    if not len(counts):
        return 0.0
    values, repeats = np.unique(counts, return_counts=True)
    for unit in (values[repeats.argmax()], values[0]):
        cells = counts[counts < 10.5 * unit] / unit
        whole = (np.abs(cells - np.round(cells)) < UNIT_TOLERANCE) & (cells > 0.5)
        if np.count_nonzero(whole & (cells > 1.5)) >= 4 and whole.mean() >= 0.9:
            return float(unit)
    return 0.0


def whole_cells(log_level: Array, count_unit: float) -> Array:
    """Return log levels rounded down to whole cells. Minus infinity stands for none."""
    if not count_unit:
        return log_level
    with np.errstate(divide="ignore"):
        return np.log(np.floor(np.exp(np.minimum(log_level, 600.0)) / count_unit) * count_unit)


def least_level(value: Array | float, count_unit: float) -> Array | float:
    """Return the level that must be reached for the result, in whole cells, to be at or above `value`."""
    return count_unit * np.maximum(np.ceil(value / count_unit - UNIT_TOLERANCE), 1) if count_unit else value


def reaches(log_result: Array, value: Array | float, count_unit: float) -> Array:
    """Return whether drawn results are at or above `value`, as a laboratory would round them."""
    with np.errstate(divide="ignore"):
        return log_result >= np.log(least_level(value, count_unit) - 0.5 * count_unit)
