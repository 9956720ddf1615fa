"""Joint draws of the present and the future, from which every forecast product is made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from habsmc.model.crowding import Crowding
from habsmc.model.observation import ObservationModel, Values
from habsmc.model.result_chances import chances_below
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

# Concentrations are kept in single precision, with room to spare for sums.
LARGEST_CONCENTRATION = 1e30

FEWEST_MEMBERS = 1024  # no engine draws fewer
MOST_MEMBER_CELLS = 512_000_000  # members times horizons times sites, at 4 bytes each


class SupposedBloom(NamedTuple):
    """A `site` whose true concentration is supposed to be `level` now, whatever the samples say."""

    site: int
    level: float


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equally weighted members. Horizon 0 is the nowcast at step `origin`.

    concentration  [member, horizon, site] true cells/L, float32 and finite
    observation    how a laboratory sees them; its arrays are [member, 1]
    past           [quantile, step, site] `QUANTILES` of the true concentration in the steps just before
                   the origin, oldest first, as far as the tracker has them without smoothing
    source_site    [k, site] for the first k members, where the onset that gave the site most of its present
                   mass took place; -1 where there is none
    source_step    [k, site] and when
    unexplained    the rows of `Problem.samples` that are recent, and far higher than the members allow
    floor          results under this level are modelled only as being under it
    batches        [member, 2] the tracker that drew each member, and its batch there. The members of a batch
                   share a draw of the parameters or a particle. If it is None, all are independent
    diagnostics    JSON values: `method`, `approximate`, `particles`, `min_ess`, `parameters` (name to mean
                   and 5% and 95% quantiles) and `warnings` (sentences); from a pool, also `currents`
    """

    origin: int
    concentration: Array
    observation: ObservationModel
    past: Array
    source_site: Array
    source_step: Array
    diagnostics: dict[str, Any] = field(default_factory=dict)
    unexplained: tuple[int, ...] = ()
    floor: float = 0.0
    batches: Array | None = None

    def __post_init__(self) -> None:
        if not np.isfinite(self.concentration).all():
            raise InputError(
                "The forecast ran away to numbers that are not finite. Narrow the priors in [model], above "
                "all those of alpha, size and duration."
            )

    def result_means(self, horizon: int, sites: Array | slice = slice(None)) -> Array:
        """Return [member, site] as the observation model's methods take them."""
        return self.observation.mean(self.concentration[:, horizon, sites])

    def p_result_exceeds(self, horizon: int, level: Values) -> Array:
        """Return [site] the chance of a result at or above `level`."""
        return mean_probability(1.0 - chances_below(self.observation, self.concentration[:, horizon], level))

    @property
    def member_batches(self) -> Array:
        """`batches`, or a batch for each member where there are none."""
        members = len(self.concentration)
        return in_turns(members, members) if self.batches is None else self.batches

    def risk_error(self, hits: Array) -> Array:
        """Return the Monte Carlo standard error of `probability(hits)`, for `hits` [member, ...].

        It comes from the scatter between each tracker's batches. So it covers the noise of the members, of
        the particles and of the choice of draws, but not any noise that all batches share.
        """
        batches, variance = self.member_batches, np.zeros(hits.shape[1:])
        for tracker in np.unique(batches[:, 0]):
            own = np.flatnonzero(batches[:, 0] == tracker)
            own = own[np.argsort(batches[own, 1], kind="stable")]
            _, starts, sizes = np.unique(batches[own, 1], return_index=True, return_counts=True)
            sums = np.add.reduceat(hits[own], starts, axis=0, dtype=float)
            excess = sums - np.multiply.outer(sizes, sums.sum(axis=0) / len(own))
            variance += np.square(excess).sum(axis=0) * len(sizes) / max(len(sizes) - 1, 1)
        return np.sqrt(variance) / len(hits)

    def draw_log_results(self, horizon: int, rng: np.random.Generator) -> Array:
        """Return [member, site] one log laboratory result for each member, before any detection limit."""
        return self.observation.draw(self.result_means(horizon), rng)


def in_turns(members: int, batches: int) -> Array:
    """Return `Ensemble.batches` for one tracker whose batches take turns along the member axis."""
    return np.column_stack([np.zeros(members, int), np.arange(members) % batches])


def probability(hits: Array) -> Array:
    """Return the share of members (first axis) that hit, as (hits + 1/2) / (members + 1).

    A finite ensemble cannot show that something is impossible or certain, so this is never 0 or 1.
    """
    return (np.count_nonzero(hits, axis=0) + 0.5) / (len(hits) + 1)


def mean_probability(chances: Array) -> Array:
    """Return the mean of the members' own probabilities, kept off 0 and 1 in the same way."""
    return (chances.sum(axis=0) + 0.5) / (len(chances) + 1)


def joined_models(models: Sequence[ObservationModel], members: Sequence[int] | int) -> ObservationModel:
    """Return one model with arrays [member, 1], from models that each serve that many members in turn."""
    counts = np.broadcast_to(members, len(models))

    def joined(values: Sequence[Values]) -> Array:
        return np.concatenate(
            [np.full((count, 1), value) for value, count in zip(values, counts, strict=True)]
        )

    fields = dict(zip(ObservationModel._fields, zip(*models, strict=True), strict=True))
    count_unit, crowding = (
        max(fields.pop("count_unit")),
        map(joined, zip(*fields.pop("crowding"), strict=True)),
    )
    arrays = {name: joined(values) for name, values in fields.items()}
    return ObservationModel(**arrays, count_unit=count_unit, crowding=Crowding(*crowding))


def members_model(model: ObservationModel, members: Array | slice) -> ObservationModel:
    """Return the model of some of the members."""

    def chosen(value: Values) -> Values:
        return value[members] if np.ndim(value) else value

    return ObservationModel._make([*map(chosen, model[:-1]), Crowding(*map(chosen, model.crowding))])
