"""Checks what a fit was asked to do, and hands it to the problem's engine."""

from dataclasses import replace

from habsmc.engines.estimate import LIBRARIES
from habsmc.engines.fit_job import FitJob, FitRequest
from habsmc.engines.pointwise import FULL_DRAWS, SHORT_DRAWS, check_draws
from habsmc.engines.posterior import LAPLACE, Fit
from habsmc.engines.registry import FIT_METHODS, engine_for
from habsmc.mcmc.chains import CHAINS, Checkpoint
from habsmc.runtime.arrays import Array
from habsmc.runtime.blas import one_blas_thread
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.study.limits import check_limit, check_particles
from habsmc.study.problem import Problem

FILTERS = ("guided", "bootstrap")
MOST_CHAINS, MOST_DRAWS = 64, 1_000_000


def _check(problem: Problem, request: FitRequest, chains: int, draws: int | None) -> None:
    method = request.method
    named = ("method", method, FIT_METHODS), ("engine", request.library, LIBRARIES)
    filters = tuple(dict.fromkeys((*FILTERS, *engine_for(problem.model).filter_methods)))
    for kind, name, known in (*named, ("filter", request.filter_name or "guided", filters)):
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
    if request.library == "particles" and request.filter_name == "guided":
        raise InputError("The particles engine has only the bootstrap filter. Leave out one or the other.")
    if request.event_count is not None and method != "mh":
        raise InputError("Only --method mh takes a number of events; the others learn it. Leave it out.")


@one_blas_thread()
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
    short: bool = False,
    earlier: Fit | None = None,
) -> Fit:
    """Sample the posterior of the problem's parameters and events.

    draws       keep this many in each chain; by default the chains run until they have converged
    particles, filter_name, engine  for PMMH, which they imply; by default a tuned count in the guided filter
    event_count, full_grid          for `mh`; see `Classic`
    checkpoint  keeps finished work, so that the same call goes on from there to the same result
    short       fit only as much as a forecast needs, where the engine has such a budget
    earlier     a fit of the same model, from whose draws the engine may start
    """
    request = FitRequest(method, particles, filter_name, engine, event_count, full_grid)
    _check(problem, request, chains, draws)
    chosen = engine_for(problem.model)
    details = chosen.uses_site_details
    return chosen.fit(
        FitJob(problem, request, chains, draws, seed, executor, checkpoint, details, short, earlier)
    )


@one_blas_thread()
def with_pointwise(fit: Fit, problem: Problem, executor: Executor) -> Fit:
    """Return the fit of a problem with what ArviZ needs to check it. A quick fit has few draws checked."""
    if problem.samples.empty:
        return fit
    shape, most = (
        next(iter(fit.draws.values())).shape[:2],
        SHORT_DRAWS if fit.is_short or fit.method == LAPLACE else FULL_DRAWS,
    )
    check = engine_for(problem.model).draw_checker(problem, fit)
    return replace(fit, pointwise=check_draws(check, problem, shape, most, fit.seed, executor))
