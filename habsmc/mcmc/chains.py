"""Run any sampler as several chains, a segment at a time, until they agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Protocol

import numpy as np

from habsmc.mcmc.diagnostics import shortfalls
from habsmc.mcmc.sampler import Sampler
from habsmc.runtime.arrays import Array, Arrays, join_padded
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.runtime.streams import stream

CHAINS = 4
STAT = "stat_"


class Checkpoint(Protocol):
    """Where finished work is kept. Keys hold letters, digits and hyphens, and each is saved once."""

    def load(self, key: str) -> Arrays | None: ...

    def save(self, key: str, arrays: Arrays) -> None: ...


@dataclass(frozen=True, eq=False)
class Chains:
    """The kept draws, with [chain, draw] as the first axes. See `Sampler.advance`."""

    draws: Arrays
    stats: Arrays
    latent: Array | None


def remembered(checkpoint: Checkpoint | None, key: str, work: Callable[[], Arrays]) -> Arrays:
    """Return what was saved under the key, else the result of `work`, which is then saved."""
    arrays = None if checkpoint is None else checkpoint.load(key)
    if arrays is None:
        arrays = work()
        if checkpoint is not None:
            checkpoint.save(key, arrays)
    return arrays


def _advance(sampler: Sampler, seed: int, segment: int, task: tuple[int, Arrays]) -> tuple[Arrays, Arrays]:
    chain, saved = task
    if segment == 0:
        state = sampler.start(chain, stream(seed, "chain start", chain))
    else:
        state = from_arrays(sampler.state_type, saved)
    warmup = segment < sampler.plan.warmup
    state, record = sampler.advance(state, stream(seed, "chain", chain, segment), warmup)
    return to_arrays(state), {} if warmup else record


def _run_segment(
    sampler: Sampler, seed: int, segment: int, states: list[Arrays], executor: Executor
) -> Arrays:
    """Return every chain's new state and record, under names such as `state-0-theta` and `record-3-alpha`."""
    results = executor.map(partial(_advance, sampler, seed, segment), enumerate(states))
    return {
        f"{part}-{chain}-{name}": np.asarray(array)
        for chain, result in enumerate(results)
        for part, arrays in zip(("state", "record"), result, strict=True)
        for name, array in arrays.items()
    }


def _by_chain(arrays: Arrays, part: str, chains: int) -> list[Arrays]:
    prefixes = [f"{part}-{chain}-" for chain in range(chains)]
    return [
        {name.removeprefix(prefix): arrays[name] for name in sorted(arrays) if name.startswith(prefix)}
        for prefix in prefixes
    ]


def _gather(records: list[list[Arrays]], most: int | None) -> Chains:
    """Return the chains, from a record for each segment and chain."""
    chains, joined = len(records[0]), {}
    for name in records[0][0]:
        array = join_padded([segment[chain][name] for chain in range(chains) for segment in records])
        joined[name] = array.reshape(chains, len(array) // chains, *array.shape[1:])[:, :most]
    latent = joined.pop("latent", None)
    draws = {name: array for name, array in joined.items() if not name.startswith(STAT)}
    stats = {name.removeprefix(STAT): array for name, array in joined.items() if name.startswith(STAT)}
    return Chains(draws, stats, latent)


def run_chains(
    sampler: Sampler,
    seed: int,
    executor: Executor,
    *,
    chains: int = CHAINS,
    draws: int | None = None,
    checkpoint: Checkpoint | None = None,
    key: str = "chains",
    summaries: Callable[[Arrays, Array | None], Arrays] | None = None,
) -> Chains:
    """Follow the sampler's plan; or, given `draws`, keep exactly that many a chain after its warm-up.

    Each segment of each chain has a random stream of its own, so neither the executor nor an interruption
    changes the result. `key` must tell this problem, sampler and seed from any other in the checkpoint.
    `summaries(stats, latent)` gives further [chain, draw] series on which the chains have to agree.
    """
    plan = sampler.plan
    states: list[Arrays] = [{} for _ in range(chains)]
    records: list[list[Arrays]] = []
    kept = 0
    for segment in track(count(), "Sampling", plan.warmup + plan.most if draws is None else None):
        work = partial(_run_segment, sampler, seed, segment, states, executor)
        arrays = remembered(checkpoint, f"{key}-{segment}", work)
        states = _by_chain(arrays, "state", chains)
        if segment < plan.warmup:
            continue
        records.append(_by_chain(arrays, "record", chains))
        kept += len(next(iter(records[-1][0].values())))
        if draws is not None:
            finished = kept >= draws
        elif plan.least <= len(records) < plan.most:
            so_far = _gather(records, None)
            further = summaries(so_far.stats, so_far.latent) if summaries else {}
            free = {name: so_far.draws[name] for name in sampler.free}
            finished = not shortfalls(free, further, plan.r_hat, plan.ess)
        else:
            finished = len(records) >= plan.most
        if finished:
            break
    return _gather(records, draws)
