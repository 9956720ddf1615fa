"""Event lists.

An event list is a float array [event, 4] whose columns are site, onset step, duration and size (cells).
The site grows from the onset to onset + duration, both included. Lists of unequal length are stacked as
[..., event, 4] and padded with rows of NaN.

A list may have two further columns, the marks: a factor on alpha, and an index into `EXTENTS`. Without them,
every event grows at the rate alpha, at its own site alone.
"""

import numpy as np

from habsmc.runtime.arrays import Array

EVENT_COLUMNS = ("site", "onset", "duration", "size")
SITE, ONSET, DURATION, SIZE, GROWTH, EXTENT = range(6)

# The number of sites over which an event may grow: its own, and those that get most of its water.
EXTENTS = (1, 4, 12)


def unpadded(events: Array) -> Array:
    return events[~np.isnan(events[:, SITE])]


def count_events(events: Array) -> Array:
    """Return the length of each of a stack of event lists."""
    return np.count_nonzero(~np.isnan(events[..., SITE]), axis=-1)


def compacted(events: Array) -> Array:
    """Return stacked event lists with the padding last in each, and no more of it than the longest leaves."""
    order = np.argsort(np.isnan(events[..., SITE]), axis=-1, kind="stable")
    return np.take_along_axis(events, order[..., : count_events(events).max(initial=0), None], axis=-2)
