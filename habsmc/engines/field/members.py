"""Draws possible presents from the block filter's state, and runs them on."""

from typing import NamedTuple

import numpy as np

from habsmc.engines.ensemble import SupposedBloom
from habsmc.engines.field.block_filter import BlockFilter, BlockState, Prepared
from habsmc.engines.field.block_surges import IN_DOUBT
from habsmc.engines.field.block_weights import LEAST_FREE_VARIANCE
from habsmc.engines.field.simulation import World, effects_sum, log_uncrowded, run_forward, true_concentration
from habsmc.runtime.arrays import Array


class Members(NamedTuple):
    """True concentration [member, horizon, site], and its `source` [member, site] at horizon 0."""

    concentration: Array
    source: Array


def _root(covariance: Array) -> Array:
    """Return Cholesky factors. Effects have a prior variance of 1, so this ridge only mends rounding."""
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(covariance.shape[-1]))


def _draw_effects(
    state: BlockState, row_of: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the effects [member, shared] and [member, site, own].

    Members pair up, one the mirror image of the other.
    """
    belief = state.belief
    rows, own, shared = belief.own_slope.shape

    def mirrored(*shape: int) -> Array:
        half = rng.standard_normal((count // 2, *shape))
        return np.concatenate([half, -half])

    shared_values = belief.shared_mean + mirrored(shared) @ _root(belief.shared_covariance).T
    through_shared = shared_values @ belief.own_slope.reshape(rows * own, shared).T
    centre = belief.own_mean + through_shared.reshape(count, rows, own)
    noise = _root(belief.own_covariance)[row_of] @ mirrored(len(row_of), own).transpose(1, 2, 0)
    return shared_values, centre[:, row_of] + noise.transpose(2, 0, 1)


def draw_members(
    block: BlockFilter,
    prepared: Prepared,
    state: BlockState,
    step: int,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    bloom: SupposedBloom | None = None,
) -> Members:
    """Draw an even `count` of members from the `state` at `step`, with any supposed `bloom`."""
    setting, system, blooms = block.setting, prepared.system, state.blooms
    shared, own = _draw_effects(state, block.row_of(step + 1)[0], count, rng)
    now = setting.forcing(prepared.values, step, step + 1)
    suitability = effects_sum(system, now.waves[0], shared, own) + now.shift[0]

    # Part of suitability's spread goes with the particle. Swap that part for the particle's offset.
    chosen = np.arange(count) * blooms.mass.shape[1] // count
    chosen = (rng.permutation(chosen) + rng.integers(blooms.mass.shape[1])) % blooms.mass.shape[1]
    offset = (blooms.offset - blooms.offset.mean(axis=1, keepdims=True))[:, chosen].T.astype(float)
    departure, offset_variance = (
        suitability - suitability.mean(axis=0),
        np.maximum(offset.var(axis=0), 1e-300),
    )
    variance = np.maximum(departure.var(axis=0), 1e-300)
    share = np.minimum(offset_variance, (1 - LEAST_FREE_VARIANCE) * variance) / variance
    swap = offset * np.sqrt(share * variance / offset_variance) + (np.sqrt(1 - share) - 1) * departure

    mass, growth_left = (np.array(part[:, chosen].T, np.float64, order="C") for part in blooms[:2])
    if bloom is not None:
        site, wanted = bloom.site, prepared.observation.crowding.undo(np.log(bloom.level))
        needed = np.exp(wanted - suitability[:, site] - swap[:, site]) - system.rates.background
        mass[:, site] = np.maximum(needed, 0) * system.volume[site]
        growth_left[:, site] = setting.model.duration.draw(rng.spawn(1)[0], count)
    worlds = [World(shared, own, mass, growth_left, suitability)]
    if horizon:
        ahead = setting.forcing(prepared.values, step + 1, step + 1 + horizon)
        worlds += [world for world, _ in run_forward(setting, system, ahead, worlds[0], rng)]
    uncrowded = [
        log_uncrowded(system, world.mass, world.suitability + swap * blooms.fade**k)
        for k, world in enumerate(worlds)
    ]
    concentration = true_concentration(prepared.observation.crowding, np.stack(uncrowded, axis=1))
    in_bloom, source = mass > system.rates.background * system.volume, blooms.source[:, chosen].T
    return Members(
        concentration, np.where(in_bloom, np.where(source >= IN_DOUBT, source - IN_DOUBT, source), -1)
    )
