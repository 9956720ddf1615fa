"""Learns a surrogate by rounds. Many short chains propose from it, and each run that they make improves it.

Their own accept step keeps them off a false peak, and the runs that it rejects correct that peak. None of
these draws is kept: the proposal is frozen before the chains begin.

A thin arm of the posterior is seldom reached in a warm-up, and a chain that enters it later is stuck, since
the surrogate has not seen it. Tempered rounds go there far more often.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.mcmc.correlated import Estimator, Walker, move
from habsmc.mcmc.hamiltonian import Hamiltonian, tune_hamiltonian
from habsmc.mcmc.surrogate import Runs, fit_surrogate
from habsmc.mcmc.trials import Trials
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream

NEGLIGIBLE_WEIGHT = 1e-3


class Round(NamedTuple):
    """Each walker takes this many steps, on the posterior to the power 1 / `temperature`."""

    steps: int
    temperature: float = 1.0


class WarmUp(NamedTuple):
    """The proposal, typical states from which chains can start, and the points that were tried last."""

    proposal: Hamiltonian
    walkers: list[Walker]
    tried: Array


def _usual_depth(parameters: int) -> float:
    """Return about how far the log posterior of a draw lies below the peak's."""
    return 4 + parameters / 2


def _as_arrays(walker: Walker, points: Array, terms: Array) -> Arrays:
    return walker._asdict() | {"points": points, "terms": terms}


def _first_runs(estimator: Estimator, task: tuple[Array, Array]) -> Arrays:
    points, seeds = task
    terms = np.array([estimator.terms(point, seeds) for point in points])
    return _as_arrays(Walker(points[-1], seeds, terms[-1].sum()), points, terms)


def _walk(
    estimator: Estimator,
    proposal: Hamiltonian,
    renewed: float,
    steps: int,
    task: tuple[Walker, np.random.Generator],
) -> Arrays:
    (walker, rng), tried = task, []
    for _ in range(steps):
        walker, _, run = move(estimator, proposal, renewed, walker, rng)
        tried += [run] if run else []
    points, terms = zip(*tried or [(walker.point, estimator.terms(walker.point, walker.seeds))], strict=True)
    return _as_arrays(walker, np.array(points), np.array(terms))


def _round_record(walks: list[Arrays]) -> Arrays:
    """Return the walkers' last states and all their runs, as arrays that can be saved."""
    record = {name: np.array([walk[name] for walk in walks]) for name in Walker._fields}
    record |= {name: np.concatenate([walk[name] for walk in walks]) for name in ("points", "terms")}
    return record | {"walker": np.repeat(np.arange(len(walks)), [len(walk["points"]) for walk in walks])}


def _walkers(record: Arrays) -> list[Walker]:
    """Return the walkers at the end of a round.

    Any that was left far below the others goes on from the state of a good one.
    """
    walkers = [Walker(*state) for state in zip(*(record[name] for name in Walker._fields), strict=True)]
    heights = np.nan_to_num([walker.height for walker in walkers], nan=-np.inf)
    good = np.flatnonzero(heights >= np.quantile(heights, 0.75) - 1.5 * _usual_depth(len(walkers[0].point)))
    return [walker if k in good else walkers[good[k % len(good)]] for k, walker in enumerate(walkers)]


def _learn(records: list[Arrays], rng: np.random.Generator) -> WarmUp:
    """Fit the surrogate to all the runs so far, and tune the proposal.

    A run counts for less, the further it lies below the latest ones.
    """
    walkers = _walkers(records[-1])
    groups = [record["walker"] + turn * len(walkers) for turn, record in enumerate(records)]
    points, terms = (np.concatenate([record[name] for record in records]) for name in ("points", "terms"))
    heights = np.nan_to_num(terms.sum(axis=1) - 0.5 * (points**2).sum(axis=1), nan=-1e100, neginf=-1e100)
    depth = np.maximum(np.quantile(heights[-len(groups[-1]) :], 0.75) - heights, 0)
    weight = 1 / (1 + (depth / _usual_depth(points.shape[1])) ** 2)
    used, here = weight > NEGLIGIBLE_WEIGHT, np.array([walker.point for walker in walkers])
    runs = Runs(points[used], terms[used], np.concatenate(groups)[used])
    surrogate = fit_surrogate(runs, weight[used], rng)
    return WarmUp(tune_hamiltonian(surrogate, here, rng), walkers, records[-1]["points"])


def warm_up(trials: Trials, starts: Array, rounds: list[Round], renewed: float) -> WarmUp:
    """Learn the proposal by rounds.

    `starts` [walker, run, parameter] are the first points to run, and each walker begins at its last.
    """

    def first_round() -> Arrays:
        tasks = [(points, trials.seeds("walker", walker)) for walker, points in enumerate(starts)]
        walks = trials.executor.map(partial(_first_runs, trials.estimator), tasks)
        return _round_record(list(walks))

    def learned() -> WarmUp:
        return _learn(records, stream(trials.seed, "warm-up tuning", len(records)))

    def next_round() -> Arrays:
        (proposal, walkers, _), turn = learned(), len(records)
        tasks = [(walker, stream(trials.seed, "warm-up", turn, k)) for k, walker in enumerate(walkers)]
        steps, temperature = rounds[turn - 1]
        walk = partial(_walk, trials.estimator, proposal._replace(temperature=temperature), renewed, steps)
        walks = trials.executor.map(walk, tasks)
        return _round_record(list(walks))

    records: list[Arrays] = []
    for turn in track(range(len(rounds) + 1), "Learning the posterior's shape"):
        records.append(trials.remember(f"warm-up-{turn}", next_round if turn else first_round))
    return learned()
