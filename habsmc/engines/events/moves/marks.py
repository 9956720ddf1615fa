"""The marks of events: how fast each one grows, and over how many sites."""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.events.moves.sizes import SizeTail
from habsmc.engines.resampling import draw_index
from habsmc.model.events import EXTENTS
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import LOG_ROOT_TWO_PI

# An event's factor on alpha, and the index of its extent.
Marks = tuple[float, int]


class MarkPrior(NamedTuple):
    """The log of the factor is normal about 0. `extent_total` is the running sum of the extents' chances.

    Without a `growth_sd`, events have no marks. Densities are those of the factor's log. `tail` adds
    surges to the prior of the sizes.
    """

    growth_sd: float
    extent_total: Array
    tail: SizeTail = SizeTail()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw [event, column] the further columns of an event list."""
        if not self.growth_sd:
            return np.empty((count, 0))
        extent = np.searchsorted(self.extent_total[:-1], rng.random(count), "right")
        return np.column_stack([rng.lognormal(0, self.growth_sd, count), extent])


NO_MARKS = MarkPrior(0.0, np.ones(len(EXTENTS)))


@inplace_kernel
def draw_marks(prior: MarkPrior, rng: np.random.Generator) -> Marks:
    if prior.growth_sd == 0:
        return 1.0, 0
    return math.exp(prior.growth_sd * rng.standard_normal()), draw_index(prior.extent_total, rng)


@inplace_kernel
def _log_extent_chance(prior: MarkPrior, extent: int) -> float:
    return math.log(prior.extent_total[extent] - (prior.extent_total[extent - 1] if extent else 0.0))


@inplace_kernel
def log_marks_density(prior: MarkPrior, marks: Marks) -> float:
    if prior.growth_sd == 0:
        return 0.0
    score = math.log(marks[0]) / prior.growth_sd
    return -0.5 * score**2 - math.log(prior.growth_sd) - LOG_ROOT_TWO_PI + _log_extent_chance(prior, marks[1])


@inplace_kernel
def jitter_marks(prior: MarkPrior, marks: Marks, rng: np.random.Generator) -> tuple[Marks, float]:
    """Perhaps move the factor's log, and perhaps redraw the extent.

    Return the marks and the log Hastings term.
    """
    if prior.growth_sd == 0:
        return marks, 0.0
    factor, extent = marks
    if rng.random() < 0.4:
        factor *= math.exp(prior.growth_sd * rng.random() * rng.standard_normal())
    if rng.random() < 0.25:
        extent = draw_index(prior.extent_total, rng)
    return (factor, extent), _log_extent_chance(prior, marks[1]) - _log_extent_chance(prior, extent)
