"""Chooses a sampler for the base model, and runs it."""

from dataclasses import replace
from functools import partial

from habsmc.engines.convergence import verdict
from habsmc.engines.estimate import Filter
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.samplers.classic import Classic
from habsmc.engines.events.samplers.guiding import PilotDraws, filter_from_pilot, run_pilot
from habsmc.engines.events.samplers.pmmh import (
    ParticleMarginal,
    Tuning,
    measure_noise,
    particle_cost,
    tune_particles,
)
from habsmc.engines.events.samplers.rjmcmc import ReversibleJump
from habsmc.engines.fit_job import Choice, FitJob, FitRequest
from habsmc.engines.posterior import Fit
from habsmc.model.priors import base_prior
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.study.problem import Problem

# PMMH needs some ten thousand estimates. These are what one may cost, in the seconds of `particle_cost`.
AUTO_COST, ASKED_COST = 0.15, 0.5
WORTH_A_PILOT = 500  # `auto` does not try PMMH unless it can afford this many particles
USABLE_NOISE = 1.3
ASKED = "It was asked for."


def _unguided_filter(problem: Problem, request: FitRequest) -> Filter | None:
    if request.library == "particles":
        from habsmc.engines.events.filters.particles_library import ParticlesFilter

        return ParticlesFilter(problem)
    return BootstrapFilter(problem) if request.filter_name == "bootstrap" else None


def _instead_of_pmmh(problem: Problem, why: str) -> Choice:
    return Choice("rjmcmc", f"{why} Reversible jump needs no likelihood estimate.", ReversibleJump(problem))


def _choose_pmmh(job: FitJob) -> Choice:
    """Choose PMMH, or rjmcmc if the choice was left open and PMMH's likelihood is too costly or too noisy."""
    problem, request, seed, executor = job.problem, job.request, job.seed, job.executor
    most = int((AUTO_COST if request.is_open else ASKED_COST) / particle_cost(problem))
    if request.is_open and most < WORTH_A_PILOT:
        size = f"{len(problem.sites):,} sites over {problem.steps:,} steps"
        return _instead_of_pmmh(problem, f"With {size}, PMMH's filter would cost too much.")

    unguided = _unguided_filter(problem, request)
    pilot = from_arrays(
        PilotDraws, job.remember("pilot", lambda: to_arrays(run_pilot(problem, seed, executor)))
    )
    estimator = unguided or filter_from_pilot(problem, pilot, executor)
    tune = partial(
        measure_noise if request.particles else tune_particles, estimator, request.particles or most
    )
    tuned = job.remember("tuning", lambda: to_arrays(tune(pilot.theta, seed, executor)))
    particles, noise = tuning = from_arrays(Tuning, tuned)

    name = "guided" if unguided is None else "bootstrap"
    measured = f"The {name} filter's log-likelihood has an SD of {noise:.2f} with {particles:,.0f} particles"
    if noise > USABLE_NOISE:
        if request.is_open:
            return _instead_of_pmmh(problem, f"{measured}, which is too noisy for PMMH.")
        warn(f"{measured}. PMMH needs about 1, and may stick. Give more --particles, or use --method rjmcmc.")
    sampler = ParticleMarginal(problem, estimator, tuning, pilot.theta)
    sampler.labels = {"filter": name, "engine": request.library}
    reason = f"{measured}, which is precise enough for PMMH." if request.is_open else f"{ASKED} {measured}."
    return Choice("pmmh", reason, sampler)


def _choose(job: FitJob) -> Choice:
    problem, request = job.problem, job.request
    if request.method in ("auto", "pmmh"):
        return _choose_pmmh(job)
    if request.sets_up_a_filter:
        raise InputError(f"{request.method} runs no filter. Leave out the filter, engine and particle count.")
    if request.method == "mh":
        return Choice("mh", ASKED, Classic(problem, request.event_count, request.full_grid))
    return Choice("rjmcmc", ASKED, ReversibleJump(problem))


def fit_events(job: FitJob) -> Fit:
    fit = job.sample(_choose(job), approximate=False)
    if job.request.is_open and fit.method == "pmmh" and job.draws is None and not verdict(fit).converged:
        second = _instead_of_pmmh(job.problem, "PMMH was tried, and did not converge.")
        fit = job.sample(second, approximate=False)
    priors = {name: base_prior(job.problem.model, name).as_table() for name in fit.free}
    return replace(fit, details=fit.details | {"priors": priors})
