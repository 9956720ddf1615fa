"""Crowding: above a capacity, further growth adds less and less to the concentration."""

from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array

LOG_OF_NOTHING = -700.0


def _ramp(gap: Array | float) -> Array:
    """Return a smooth max(gap, 0), chosen because `gap + c * ramp(gap)` has an inverse in closed form."""
    return 0.5 * (gap + np.sqrt(gap * gap + 1.0))


class Crowding(NamedTuple):
    """Maps a log concentration to the uncrowded scale, on which the model's terms and noise add up.

    The map is 1 + `strength` times as steep far above the capacity as far below it. It keeps the value and
    the slope at `pivot`, a typical log count, so that the other parameters keep their meaning as it bends.
    With no strength it is the identity. The fields are numbers, or arrays that broadcast.
    """

    strength: Array | float
    log_capacity: Array | float
    pivot: Array | float

    def _bent(self, log_level: Array | float) -> Array:
        gap = log_level - self.log_capacity
        return gap + self.strength * _ramp(gap)

    def _steepness(self, log_level: Array | float) -> Array:
        gap = log_level - self.log_capacity
        return 1.0 + self.strength * _ramp(gap) / np.sqrt(gap * gap + 1.0)

    def slope(self, log_level: Array | float) -> Array:
        """Return the derivative of `undo`."""
        return self._steepness(np.maximum(log_level, LOG_OF_NOTHING)) / self._steepness(self.pivot)

    def mean_slope(self, log_level: Array, width: Array) -> Array:
        """Return the mean of `slope` over an interval from `log_level` up."""
        width = np.maximum(width, 1e-6)  # a narrower difference would be mostly rounding error
        return (self.undo(log_level + width) - self.undo(log_level)) / width

    def undo(self, log_level: Array | float) -> Array:
        if not np.any(self.strength):
            return np.asarray(log_level)
        bent = self._bent(np.maximum(log_level, LOG_OF_NOTHING))
        return self.pivot + (bent - self._bent(self.pivot)) / self._steepness(self.pivot)

    def apply(self, uncrowded: Array) -> Array:
        if not np.any(self.strength):
            return uncrowded
        rise = np.maximum(uncrowded, LOG_OF_NOTHING) - self.pivot
        bent = self._bent(self.pivot) + rise * self._steepness(self.pivot)
        # With r = ramp(gap), gap = r - 1 / (4 r), so bent = (1 + strength) r - 1 / (4 r): a quadratic in r.
        ramp = (bent + np.sqrt(bent * bent + 1.0 + self.strength)) / (2.0 * (1.0 + self.strength))
        return self.log_capacity + bent - self.strength * ramp


NO_CROWDING = Crowding(0.0, 0.0, 0.0)
