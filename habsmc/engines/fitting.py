"""Choose a sampler for a problem, run it, and return the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from habsmc._version import __version__
from habsmc.engines.estimate import Filter
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.samplers.classic import Classic
from habsmc.engines.events.samplers.guiding import Pilot, filter_from_pilot, run_pilot
from habsmc.engines.events.samplers.pmmh import (
    ParticleMarginal,
    Tuning,
    measure_noise,
    particle_cost,
    tune_particles,
)
from habsmc.engines.events.samplers.rjmcmc import ReversibleJump
from habsmc.engines.posterior import Fit
from habsmc.mcmc.chains import CHAINS, Checkpoint, remembered, run_chains
from habsmc.mcmc.diagnostics import verdict
from habsmc.mcmc.sampler import Sampler
from habsmc.model.priors import base_prior
from habsmc.runtime.arrays import Array, Arrays, digest
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.study.fingerprints import model_digest, network_digest, sites_digest, step_digests
from habsmc.study.limits import check_limit, check_particles
from habsmc.study.problem import Problem

METHODS = ("auto", "pmmh", "rjmcmc", "mh")
FILTERS = ("guided", "bootstrap")
ENGINES = ("numba", "particles")
MOST_CHAINS, MOST_DRAWS = 64, 1_000_000

# PMMH needs some ten thousand estimates. These are what one may cost, in the seconds of `particle_cost`.
AUTO_COST, ASKED_COST = 0.15, 0.5
WORTH_A_PILOT = 500  # `auto` does not try PMMH unless it can afford this many particles
USABLE_NOISE = 1.3
ASKED = "It was asked for."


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

    @property
    def is_open(self) -> bool:
        return self.method == "auto" and not self.sets_up_a_filter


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
    needs_base = method in ("rjmcmc", "mh") or request.filter_name or request.engine != "numba"
    if needs_base and not problem.model.is_base:
        raise InputError(
            "A model with field terms is always fitted by PMMH on the block filter. Leave out the method, "
            'filter and engine, or set model.preset = "base" with no field terms.'
        )
    if request.sets_up_a_filter and method in ("rjmcmc", "mh"):
        raise InputError(f"{method} runs no filter. Leave out the filter, engine and particle count.")
    if request.engine == "particles" and request.filter_name == "guided":
        raise InputError("The particles engine has only the bootstrap filter. Leave out one or the other.")
    if request.event_count is not None and method != "mh":
        raise InputError("Only --method mh takes a number of events; the others learn it. Leave it out.")


@dataclass(frozen=True)
class _Job:
    problem: Problem
    request: _Request
    seed: int
    executor: Executor
    checkpoint: Checkpoint | None

    @cached_property
    def key(self) -> str:
        """Tells this job's saved work from any other's."""
        problem = self.problem
        inputs = model_digest(problem), sites_digest(problem), step_digests(problem, problem.steps).tolist()
        return digest(__version__, inputs, self.seed, *self.request)

    def remember(self, name: str, work: Callable[[], Arrays]) -> Arrays:
        return remembered(self.checkpoint, f"{self.key}-{name}", work)


def _unguided_filter(problem: Problem, request: _Request) -> Filter | None:
    if request.engine == "particles":
        from habsmc.engines.events.filters.particles_library import ParticlesFilter

        return ParticlesFilter(problem)
    return BootstrapFilter(problem) if request.filter_name == "bootstrap" else None


def _instead_of_pmmh(problem: Problem, why: str) -> _Choice:
    return _Choice("rjmcmc", f"{why} Reversible jump needs no likelihood estimate.", ReversibleJump(problem))


def _choose_pmmh(job: _Job) -> _Choice:
    """PMMH; but where the choice was left open and its likelihood is too dear or too noisy, rjmcmc."""
    problem, request, seed, executor = job.problem, job.request, job.seed, job.executor
    most = int((AUTO_COST if request.is_open else ASKED_COST) / particle_cost(problem))
    if request.is_open and most < WORTH_A_PILOT:
        size = f"{len(problem.sites):,} sites over {problem.steps:,} steps"
        return _instead_of_pmmh(problem, f"With {size}, PMMH's filter would cost too much.")

    unguided = _unguided_filter(problem, request)
    pilot = Pilot(**job.remember("pilot", lambda: run_pilot(problem, seed, executor)._asdict()))
    estimator = unguided or filter_from_pilot(problem, pilot, executor)
    tune = partial(
        measure_noise if request.particles else tune_particles, estimator, request.particles or most
    )
    particles, noise = job.remember("tuning", lambda: {"it": np.array(tune(pilot.theta, seed, executor))})[
        "it"
    ]

    name = "guided" if unguided is None else "bootstrap"
    measured = f"The {name} filter's log-likelihood has an SD of {noise:.2f} with {particles:,.0f} particles"
    if noise > USABLE_NOISE:
        if request.is_open:
            return _instead_of_pmmh(problem, f"{measured}, which is too noisy for PMMH.")
        warn(f"{measured}. PMMH needs about 1, and may stick. Give more --particles, or use --method rjmcmc.")
    sampler = ParticleMarginal(problem, estimator, Tuning(int(particles), float(noise)), pilot.theta)
    sampler.details |= {"filter": name, "engine": request.engine}
    reason = f"{measured}, which is precise enough for PMMH." if request.is_open else f"{ASKED} {measured}."
    return _Choice("pmmh", reason, sampler)


def _choose(job: _Job) -> _Choice:
    problem, request = job.problem, job.request
    if not problem.model.is_base:
        from habsmc.engines.field.pmmh import FieldSampler

        reason = "Only the block filter takes field terms. Its likelihood is approximate."
        return _Choice("pmmh", reason, FieldSampler(problem, job.seed, job.executor, request.particles))
    if request.method == "mh":
        return _Choice("mh", ASKED, Classic(problem, request.event_count, request.full_grid))
    if request.method == "rjmcmc":
        return _Choice("rjmcmc", ASKED, ReversibleJump(problem))
    return _choose_pmmh(job)


def _sample(job: _Job, choice: _Choice, chains: int, draws: int | None) -> Fit:
    problem, sampler, key = job.problem, choice.sampler, f"{job.key}-{choice.method}-{chains}"
    run = run_chains(
        sampler, job.seed, job.executor, chains=chains, draws=draws, checkpoint=job.checkpoint, key=key
    )
    details = dict(getattr(sampler, "details", {}))
    if problem.model.is_base:
        details["priors"] = {name: base_prior(problem.model, name).as_table() for name in sampler.free}
    if hasattr(sampler, "summarise"):
        details |= sampler.summarise(run.draws, run.stats)
    return Fit(
        method=choice.method,
        reason=choice.reason,
        approximate=not problem.model.is_base,
        draws=run.draws,
        free=sampler.free,
        stats=run.stats,
        events=run.events,
        site_names=problem.sites.names,
        defaults=problem.defaults,
        samples=problem.samples,
        steps=problem.steps,
        model_digest=model_digest(problem),
        network_digest=network_digest(problem, problem.steps),
        seed=job.seed,
        details=details,
    )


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
    job = _Job(problem, request, seed, executor, checkpoint)
    fit = _sample(job, _choose(job), chains, draws)
    had_a_choice = request.is_open and problem.model.is_base and fit.method == "pmmh"
    if had_a_choice and draws is None and not verdict(fit).converged:
        return _sample(job, _instead_of_pmmh(problem, "PMMH was tried, and did not converge."), chains, draws)
    return fit
