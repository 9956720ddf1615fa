"""Choose a sampler for a problem, run it, and return the fit."""

from typing import Any

from habsmc._version import __version__
from habsmc.model.fingerprints import model_digest, network_digest, step_digests
from habsmc.model.problem import Problem
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.samplers.chains import CHAINS, Checkpoint, run_chains
from habsmc.samplers.posterior import Fit
from habsmc.samplers.sampler import Sampler

METHODS = ("auto", "pmmh", "rjmcmc", "mh")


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
    **classic_options: Any,
) -> Fit:
    """The posterior of the problem's parameters and events."""
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. Choose from {', '.join(METHODS)}.")
    sampler: Sampler
    reason = "It was asked for."
    if not problem.model.is_base:
        from habsmc.samplers.field_pmmh import FieldSampler

        method, sampler = "pmmh", FieldSampler(problem, seed, executor)
    elif method == "mh":
        from habsmc.samplers.classic import Classic

        sampler = Classic(problem, event_count, **classic_options)
    else:
        from habsmc.samplers.rjmcmc import ReversibleJump

        method, sampler = "rjmcmc", ReversibleJump(problem)
    inputs = model_digest(problem), network_digest(problem, problem.steps)
    key = digest(__version__, inputs, step_digests(problem, problem.steps).tolist(), method, seed, chains)
    run = run_chains(sampler, seed, executor, chains=chains, draws=draws, checkpoint=checkpoint, key=key)
    details = dict(getattr(sampler, "details", {}))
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
        model_digest=inputs[0],
        network_digest=inputs[1],
        seed=seed,
        details=details,
    )
