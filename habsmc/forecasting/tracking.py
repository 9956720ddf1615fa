"""Keeps a filter level with a changing table of samples, redoing only what a change reaches."""

from dataclasses import dataclass

import numpy as np

from habsmc.engines.interface import GrowingFilter, LongRangeFilter, OnlineFilter
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import online_filter, sites_fingerprint
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import SERIAL
from habsmc.runtime.progress import track
from habsmc.study.fingerprints import model_digest, step_digests
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

# The entry of `setup` which says that a state's model had surges. It calls for no rebuild.
SURGES = "surges"
DOUBTED_DAYS = 56


@dataclass(frozen=True, eq=False)
class TrackerState:
    """All that is kept between updates.

    setup        fingerprints of the model, sites, fit, seed and any `auto`; a change means a rebuild
    inputs       [step] uint64 fingerprints of each step's inputs, up to the last checkpoint
    checkpoints  the online filter's states, oldest first; the last is the present one
    """

    setup: dict[str, str]
    inputs: Array
    checkpoints: tuple[Arrays, ...]

    @property
    def step(self) -> int:
        return _step(self.checkpoints[-1])


@dataclass(frozen=True)
class Changes:
    """What an update did. `rebuilt_for` names what had changed in the set-up; `rewound_to` is a step."""

    samples_taken_in: int
    rebuilt_for: tuple[str, ...] = ()
    rewound_to: int | None = None


def _step(checkpoint: Arrays) -> int:
    return int(checkpoint["step"])


def _thinned(checkpoints: list[Arrays]) -> list[Arrays]:
    """Drop checkpoints so that the gaps between them are at most their age.

    Late results are mostly recent, and a rewind then replays at most twice as far back as the change.
    """
    now, kept = _step(checkpoints[-1]), checkpoints[:]
    for position in range(len(kept) - 3, 0, -1):
        if _step(kept[position + 1]) - _step(kept[position - 1]) <= now - _step(kept[position + 1]):
            del kept[position]
    return kept


def _recent_high_steps(problem: Problem, saved: TrackerState) -> Array:
    """Return the state's recent steps that have a result at or over the threshold.

    A model without surges may have put those down to error, so a state that it made takes them in again.
    """
    samples, first = problem.samples, saved.step - DOUBTED_DAYS // problem.calendar.step_days
    high = (samples["value"] >= (problem.threshold or np.inf)) & (samples["censor"] != NON_DETECT)
    return samples.loc[high & samples["step"].between(first, saved.step), "step"].to_numpy(np.int64)


def _with_new_sites(tracker: GrowingFilter, problem: Problem, saved: TrackerState) -> TrackerState:
    """Return the state for the problem's sites, if those only add to its own.

    Otherwise return it as it is.
    """
    known = tracker.known_part(problem, saved.checkpoints[-1])
    if known is None or sites_fingerprint(known) != saved.setup["sites"]:
        return saved
    steps, observed = len(saved.inputs), problem.observed
    is_new = ~np.isin(problem.sites.names, known.sites.names)
    changed = saved.inputs != step_digests(known, steps)
    changed |= np.isin(np.arange(steps), observed.step[is_new[observed.site]])
    valid = [each for each in saved.checkpoints if not changed[: _step(each) + 1].any()]
    return TrackerState(
        saved.setup | {"sites": sites_fingerprint(problem)},
        step_digests(problem, steps) + changed,  # so that `catch_up` sees which steps have changed
        tuple(tracker.with_new_sites(problem, valid)),
    )


def _differences(setup: dict[str, str], saved: TrackerState) -> tuple[str, ...]:
    parts = (part for part in setup | saved.setup if part != SURGES)
    return tuple(part for part in parts if saved.setup.get(part) != setup.get(part))


def catch_up(
    tracker: OnlineFilter, problem: Problem, fit: Fit | None, seed: int, saved: TrackerState | None = None
) -> tuple[TrackerState, Changes]:
    """Return the state of one unbroken run over the samples, reusing what `saved` allows."""
    setup = {
        "model": model_digest(problem),
        "sites": sites_fingerprint(problem),
        "fit": fit.digest if fit else "none",
        "seed": str(seed),
    }
    if problem.model.preset == "auto":  # `model` does not tell it from `field`
        setup["preset"] = "auto"
    if problem.model.preset != "base":
        setup[SURGES] = "yes"
    checkpoints: list[Arrays] = []
    rewound_to = None
    if saved is not None and isinstance(tracker, GrowingFilter) and _differences(setup, saved) == ("sites",):
        saved = _with_new_sites(tracker, problem, saved)
    rebuilt_for = () if saved is None else _differences(setup, saved)
    if saved is not None and not rebuilt_for:
        changed = np.flatnonzero(saved.inputs != step_digests(problem, len(saved.inputs)))
        if SURGES in setup and SURGES not in saved.setup:
            changed = np.union1d(changed, _recent_high_steps(problem, saved))
        rewound_to = int(changed[0]) if len(changed) else None
        checkpoints = [old for old in saved.checkpoints if rewound_to is None or _step(old) < rewound_to]

    checkpoints = checkpoints or [tracker.start(problem)]
    waiting = problem.observed.step[problem.observed.step > _step(checkpoints[-1])]
    for step in track(np.unique(waiting).tolist(), "Taking in samples"):
        checkpoints = _thinned([*checkpoints, tracker.advance(problem, checkpoints[-1], step)])
    inputs = step_digests(problem, _step(checkpoints[-1]) + 1)
    return TrackerState(setup, inputs, tuple(checkpoints)), Changes(len(waiting), rebuilt_for, rewound_to)


def run_ahead(
    problem: Problem, fit: Fit | None, seed: int, state: Arrays, horizon: int, sites: Array
) -> tuple[Array, ObservationModel]:
    """Return `LongRangeFilter.run_ahead` of a new filter. A result can keep this, and still be pickled."""
    tracker = online_filter(problem, fit, seed, SERIAL)
    assert isinstance(tracker, LongRangeFilter)
    return tracker.run_ahead(problem, state, horizon, sites)
