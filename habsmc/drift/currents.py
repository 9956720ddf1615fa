"""Currents on a mesh, and the periods that they cover."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from habsmc.drift.mesh import Mesh
from habsmc.runtime.arrays import Array

HOUR, DAY = 3600, 86_400
# A gap between two times is a break in the record if it is this many times longer than those beside it.
BREAK_RATIO = 2.5
# The first and last currents are taken to hold for one more gap, up to this long, or else for half a gap.
LONGEST_HOLD = 3 * HOUR
SAMPLED_TIMES = 25


def some_times(count: int) -> Array:
    """Return up to `SAMPLED_TIMES` of `count` positions, at uneven gaps that keep out of step with tides."""
    if count <= SAMPLED_TIMES:
        return np.arange(count)
    golden_ratio = (1 + 5**0.5) / 2
    return np.unique((np.arange(SAMPLED_TIMES) * golden_ratio % 1 * count).astype(int))


class Period(NamedTuple):
    """The time that one matrix covers, in seconds since 1970, and the `frames` that it needs.

    `held` is how many of its seconds lie beyond those frames.
    """

    start: int
    end: int
    frames: range
    held: int

    @property
    def date(self) -> str:
        return str(np.datetime64(self.start, "s").astype("datetime64[D]"))


@dataclass(frozen=True, eq=False)
class Currents:
    """Velocities through time.

    times     [frame] seconds since 1970, in UTC and in order
    frame     reads one of them: [node] complex velocities on the plane, in m/s
    stamps    [frame] a text that changes when the frame's file does
    last_files  the files that hold the last frame
    averaged  whether they are averaged over depth, and not those at the surface
    """

    mesh: Mesh
    times: Array
    frame: Callable[[int], Array]
    stamps: tuple[str, ...]
    last_files: list[str]
    averaged: bool

    @cached_property
    def sampled_flow(self) -> tuple[Array, Array]:
        """[node] the mean velocity and the root mean square speed, at `some_times`."""
        chosen, count = some_times(len(self.times)), len(self.mesh.nodes)
        total, squares = np.zeros(count, complex), np.zeros(count)
        for velocity in map(self.frame, chosen):
            total, squares = total + velocity, squares + np.abs(velocity) ** 2
        return total / len(chosen), np.sqrt(squares / len(chosen))

    def _runs(self) -> list[range]:
        """Return the frames of each stretch of the record that has no break."""
        gaps = np.diff(self.times)
        beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
        breaks = np.flatnonzero((beside > 0) & (gaps > np.maximum(BREAK_RATIO * beside, LONGEST_HOLD))) + 1
        return [range(*ends) for ends in zip([0, *breaks], [*breaks, len(self.times)], strict=True)]

    @property
    def longest_run(self) -> int:
        """The seconds of the longest stretch without a break."""
        return max(int(self.times[run[-1]] - self.times[run[0]]) for run in self._runs())

    def _period(self, run: range, start: int, seconds: int) -> Period:
        times, end = self.times[run.start : run.stop], start + seconds
        first = max(int(np.searchsorted(times, start, "right")) - 1, 0)
        held = max(times[0] - start, 0) + max(end - times[-1], 0)
        return Period(start, end, run[first : int(np.searchsorted(times, end)) + 1], int(held))

    def periods(self, seconds: int) -> list[Period]:
        """Return the periods of that length that the currents cover, at most one for each date.

        They begin at midnight, on dates that do not depend on where the record begins. A stretch that holds
        no such period, but is long enough, gives one from its own start. A single frame is a steady flow.
        """
        if len(self.times) == 1:
            return [self._period(range(1), int(self.times[0]) // DAY * DAY, seconds)]
        found, stride = {}, -(-seconds // DAY) * DAY
        for run in (run for run in self._runs() if len(run) > 1):
            times = self.times[run.start : run.stop].tolist()
            early, late = (
                max(min(gap, LONGEST_HOLD), gap // 2) for gap in (times[1] - times[0], times[-1] - times[-2])
            )
            starts = range(-(-(times[0] - early) // stride) * stride, times[-1] + late - seconds + 1, stride)
            for start in starts or [times[0]] * (times[-1] + late - times[0] >= seconds):
                period = self._period(run, start, seconds)
                found[period.date] = period
        return list(found.values())
