"""`filter`: likelihood estimates at fixed parameters."""

import time
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from habsmc.engines.estimate import LIBRARIES, FilterRequest
from habsmc.engines.registry import FILTER_METHODS, engine_for, engine_with_filter
from habsmc.engines.repeats import repeat_filter
from habsmc.engines.resampling import log_mean_exp
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.streams import stream
from habsmc.study.hazard_series import series_study
from habsmc.study.limits import check_limit, check_particles
from habsmc.study.programme import Programme
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study
from habsmc.workflow.programmes import ProgrammeResult, each_hazard, hazard_folder
from habsmc.workflow.saved_fits import load_saved_fit, problem_and_fit
from habsmc.workflow.series_plan import plan_series, series_folder

MOST_REPEATS = 1_000_000


@dataclass(frozen=True, repr=False)
class FilterResult:
    """The lists have an entry for each repeat. `setup_seconds` covers compiling and any pilot run."""

    method: str
    engine: str
    particles: int
    approximate: bool
    log_likelihood: list[float]
    min_ess: list[float]
    seconds: list[float]
    setup_seconds: float

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __repr__(self) -> str:
        values = np.array(self.log_likelihood)
        kind = "Approximate log-likelihood" if self.approximate else "Log-likelihood"
        spread = (
            f" (log of the mean of {len(values):,}; SD {values.std(ddof=1):.3g})" if len(values) > 1 else ""
        )
        return (
            f"{kind} by the {self.method} filter: {log_mean_exp(values):.3f}{spread}.\n"
            f"Lowest ESS: {min(self.min_ess):,.1f} of {self.particles:,} particles.\n"
            f"Each run took {np.mean(self.seconds):.3g} s, after {self.setup_seconds:.3g} s of set-up."
        )


def run_filter(
    study: StudyOrPath,
    method: str | None = None,
    *,
    particles: int = 1000,
    repeats: int = 1,
    engine: str = "numba",
    until: Any = None,
    out: Folder = None,
    seed: int = 0,
    threads: int | None = None,
) -> FilterResult | ProgrammeResult[Any]:
    """Estimate the log-likelihood. Nothing is written.

    Args:
        study: A study, or the path of its file.
        method: `guided`, `bootstrap` or `block`; by default the one that suits the model.
        particles: Their number, which for the block filter is at each site.
        repeats: The number of independent runs.
        engine: `numba` or `particles`.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder with a fit, which gives any free parameters.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.

    Returns:
        A result whose `log_likelihood`, `min_ess` and `seconds` have an entry for each run.

    Raises:
        InputError: If the method does not suit the model, or a parameter has no value.
    """
    study, until = as_study(study), as_day(until, "until")
    if isinstance(study, Programme):
        run = partial(
            run_filter, method=method, particles=particles, repeats=repeats, engine=engine, until=until
        )
        return each_hazard(
            study, lambda name, own: run(own, out=hazard_folder(out, name), seed=seed, threads=threads)
        )
    (kind, *_), last_day = plan_series(study, until)
    study, out = series_study(study, kind, None, last_day), series_folder(out, kind)
    own = engine_for(study.model_in_force)
    method = method or ("bootstrap" if engine == "particles" else own.filter_methods[0])
    for what, name, known in (("method", method, FILTER_METHODS), ("engine", engine, LIBRARIES)):
        if name not in known:
            raise InputError(f"A filter has no {what} '{name}'. Choose from {', '.join(known)}.")
    if engine == "particles" and method != "bootstrap":
        raise InputError("The particles engine has only the bootstrap filter. Use --method bootstrap.")
    if repeats < 1:
        raise InputError(f"The number of repeats must be at least 1, not {repeats}.")
    check_limit(repeats, MOST_REPEATS, "The number of repeats", "Ask for fewer.")
    check_particles(particles, len(study.sites))

    started = time.perf_counter()
    problem, fit = problem_and_fit(study, until, None if own.learns_online else load_saved_fit(out))
    # The `particles` library draws from numpy's global generator, so its runs have to take turns.
    with open_executor(1 if engine == "particles" else threads) as executor:
        request = FilterRequest(method, engine, seed, executor)
        likelihood = engine_with_filter(study.model_in_force, method).likelihood(problem, fit, request)
        likelihood.estimate(min(particles, 64), stream(seed, "compiling"))
        setup_seconds = time.perf_counter() - started
        runs = repeat_filter(likelihood.estimate, particles, repeats, seed, executor)
    estimates, seconds = zip(*runs, strict=True)
    if doubt := likelihood.doubt(min(estimates, key=lambda estimate: estimate.ess.min()), particles):
        warn(doubt)
    return FilterResult(
        method=likelihood.method or method,
        engine=engine,
        particles=particles,
        approximate=likelihood.approximate,
        log_likelihood=[float(estimate.log_likelihood) for estimate in estimates],
        min_ess=[float(estimate.ess.min()) for estimate in estimates],
        seconds=list(seconds),
        setup_seconds=setup_seconds,
    )
