"""Choose a sampler for a problem, run it, and return the fit."""

from typing import NamedTuple

import numpy as np

from habsmc._version import __version__
from habsmc.filters.bootstrap import BootstrapFilter
from habsmc.filters.estimate import Filter
from habsmc.model.fingerprints import model_digest, network_digest, step_digests
from habsmc.model.limits import check_limit, check_particles
from habsmc.model.problem import Problem
from habsmc.runtime.arrays import Array, digest
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.samplers.chains import CHAINS, Checkpoint, remembered, run_chains
from habsmc.samplers.classic import Classic
from habsmc.samplers.guiding import Pilot, filter_from_pilot, run_pilot
from habsmc.samplers.pmmh import ParticleMarginal, Tuning, measure_noise, particle_cost, tune_particles
from habsmc.samplers.posterior import Fit
from habsmc.samplers.rjmcmc import ReversibleJump
from habsmc.samplers.sampler import Sampler

METHODS = ("auto", "pmmh", "rjmcmc", "mh")
FILTERS = ("guided", "bootstrap")
ENGINES = ("numba", "particles")
MOST_CHAINS, MOST_DRAWS = 64, 1_000_000

# PMMH needs some ten thousand estimates. These are what one may cost, in the seconds of `particle_cost`.
AUTO_COST, ASKED_COST = 0.03, 0.5
WORTH_A_PILOT = 500  # `auto` does not try PMMH unless it can afford this many particles
USABLE_NOISE = 1.5


class _Request(NamedTuple):
    method: str
    particles: int | None
    filter_name: str | None
    engine: str
    event_count: int | None
    full_grid: Array | None

    @property
    def sets_up_a_filter(self) -> bool:
        return self.particles is not None or self.filter_name is not None or self.engine != "numba"


class _Choice(NamedTuple):
    method: str
    reason: str
    sampler: Sampler


def _check(problem: Problem, request: _Request, chains: int, draws: int | None) -> None:
    method = request.method
    named = ("method", method, METHODS), ("engine", request.engine, ENGINES)
    for kind, name, known in (*named, ("filter", request.filter_name or "guided", FILTERS)):
        if name not in known:
            raise InputError(f"A fit has no {kind} '{name}'. Choose from {', '.join(known)}.")
    if chains < 2:
        raise InputError(f"Convergence cannot be judged from {chains} chains. Ask for 2 or more.")
    check_limit(chains, MOST_CHAINS, "The number of chains", "Ask for fewer.")
    if draws is not None and draws < 1:
        raise InputError(f"The number of draws must be at least 1, not {draws}.")
    check_limit(draws or 0, MOST_DRAWS, "The number of draws", "Ask for fewer.")
    if request.particles is not None:
        check_particles(request.particles, len(problem.sites))
    if not problem.model.is_base and (method in ("rjmcmc", "mh") or request.sets_up_a_filter):
        raise InputError(
            "A model with field terms is fitted by PMMH on the block filter, which sets itself up. Leave out "
            'the method, filter, engine and particle count, or set model.preset = "base" with no field terms.'
        )
    if request.sets_up_a_filter and method in ("rjmcmc", "mh"):
        raise InputError(f"{method} runs no filter. Leave out the filter, engine and particle count.")
    if request.engine == "particles" and request.filter_name == "guided":
        raise InputError("The particles engine has only the bootstrap filter. Leave out one or the other.")
    if request.event_count is not None and method != "mh":
        raise InputError("Only --method mh takes a number of events; the others learn it. Leave it out.")


def _unguided_filter(problem: Problem, request: _Request) -> Filter | None:
    if request.engine == "particles":
        from habsmc.filters.particles_engine import ParticlesFilter

        return ParticlesFilter(problem)
    return BootstrapFilter(problem) if request.filter_name == "bootstrap" else None


def _choose_pmmh(
    problem: Problem,
    request: _Request,
    seed: int,
    executor: Executor,
    checkpoint: Checkpoint | None,
    key: str,
) -> _Choice:
    """PMMH; but where the choice was left open and its likelihood is too noisy, rjmcmc."""
    asked = request.method == "pmmh" or request.sets_up_a_filter
    most = int((ASKED_COST if asked else AUTO_COST) / particle_cost(problem))
    if not asked and most < WORTH_A_PILOT:
        reason = (
            f"With {len(problem.sites):,} sites over {problem.steps:,} steps, a likelihood precise enough "
            "for PMMH would cost too much. Reversible jump needs no estimate of it."
        )
        return _Choice("rjmcmc", reason, ReversibleJump(problem))

    unguided = _unguided_filter(problem, request)
    pilot = Pilot(
        **remembered(checkpoint, f"{key}-pilot", lambda: run_pilot(problem, seed, executor)._asdict())
    )
    estimator = unguided or filter_from_pilot(problem, pilot, executor)

    def tune() -> Tuning:
        if request.particles is None:
            return tune_particles(estimator, most, pilot.theta, seed, executor)
        return measure_noise(estimator, request.particles, pilot.theta, seed, executor)

    particles, noise = remembered(checkpoint, f"{key}-tuning", lambda: {"tuning": np.array(tune())})["tuning"]
    name = "guided" if unguided is None else "bootstrap"
    measured = f"The {name} filter's log-likelihood has an SD of {noise:.2f} with {particles:,.0f} particles"
    if noise <= USABLE_NOISE:
        reason = (
            f"It was asked for. {measured}." if asked else f"{measured}, which is precise enough for PMMH."
        )
    elif asked:
        reason = f"It was asked for. {measured}."
        warn(f"{measured}. PMMH needs about 1, and may stick. Give more --particles, or use --method rjmcmc.")
    else:
        reason = f"{measured}, which is too noisy for PMMH. Reversible jump needs no estimate of it."
        return _Choice("rjmcmc", reason, ReversibleJump(problem))
    sampler = ParticleMarginal(problem, estimator, Tuning(int(particles), float(noise)), pilot.theta)
    sampler.details |= {"filter": name, "engine": request.engine}
    return _Choice("pmmh", reason, sampler)


def _choose(
    problem: Problem,
    request: _Request,
    seed: int,
    executor: Executor,
    checkpoint: Checkpoint | None,
    key: str,
) -> _Choice:
    if not problem.model.is_base:
        from habsmc.samplers.field_pmmh import FieldSampler

        reason = (
            "The model has field terms, which only the block filter takes. Its likelihood is approximate."
        )
        return _Choice("pmmh", reason, FieldSampler(problem, seed, executor))
    if request.method == "mh":
        return _Choice("mh", "It was asked for.", Classic(problem, request.event_count, request.full_grid))
    if request.method == "rjmcmc":
        return _Choice("rjmcmc", "It was asked for.", ReversibleJump(problem))
    return _choose_pmmh(problem, request, seed, executor, checkpoint, key)


def fit_problem(
    problem: Problem,
    method: str = "auto",
    *,
    seed: int,
    executor: Executor,
    checkpoint: Checkpoint | None = None,
    chains: int = CHAINS,
    draws: int | None = None,
    particles: int | None = None,
    filter_name: str | None = None,
    engine: str = "numba",
    event_count: int | None = None,
    full_grid: Array | None = None,
) -> Fit:
    """The posterior of the problem's parameters and events.

    draws       keep this many in each chain; by default the chains run until they have converged
    particles, filter_name, engine  for PMMH, which they imply; by default a tuned count in the guided filter
    event_count, full_grid          for `mh`; see `Classic`
    checkpoint  keeps finished work, so that the same call goes on from there to the same result
    """
    request = _Request(method, particles, filter_name, engine, event_count, full_grid)
    _check(problem, request, chains, draws)
    model, network = model_digest(problem), network_digest(problem, problem.steps)
    key = digest(__version__, model, network, step_digests(problem, problem.steps).tolist(), seed, *request)
    method, reason, sampler = _choose(problem, request, seed, executor, checkpoint, key)
    run = run_chains(
        sampler, seed, executor, chains=chains, draws=draws, checkpoint=checkpoint, key=f"{key}-{chains}"
    )
    details = dict(getattr(sampler, "details", {}))
    if problem.model.is_base:
        details["priors"] = {name: problem.model.base_prior(name).as_table() for name in sampler.free}
    if hasattr(sampler, "summarise"):
        details |= sampler.summarise(run.draws, run.stats)
    return Fit(
        method=method,
        reason=reason,
        approximate=not problem.model.is_base,
        draws=run.draws,
        free=sampler.free,
        stats=run.stats,
        events=run.events,
        site_names=problem.sites.names,
        defaults=problem.defaults,
        samples=problem.samples,
        steps=problem.steps,
        model_digest=model,
        network_digest=network,
        seed=seed,
        details=details,
    )
