"""`filter`: likelihood estimates at fixed parameters."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from habsmc.engines.estimate import LIBRARIES, FilterRequest
from habsmc.engines.registry import FILTER_METHODS, engine_for, engine_with_filter
from habsmc.engines.repeats import repeat_filter
from habsmc.engines.resampling import log_mean_exp
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.streams import stream
from habsmc.study.limits import check_limit, check_particles
from habsmc.study.stocks import toxin_series
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study
from habsmc.workflow.parts import parts_of, toxin_folder
from habsmc.workflow.saved_fits import load_saved_fit, problem_and_fit

MOST_REPEATS = 1_000_000


@dataclass(frozen=True, repr=False)
class Filtered:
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
) -> Filtered:
    """Estimate the log-likelihood: by default with the guided filter, or the block filter for field terms.

    Nothing is written. A field study takes the parameters that it leaves free from the fit saved in `out`.
    """
    study, until = as_study(study), as_day(until, "until")
    parts = parts_of(study, until)
    if not parts.cells:
        study, out = toxin_series(study, None, parts.until), toxin_folder(out)
    own = engine_for(study.model_in_force)
    method = method or ("bootstrap" if engine == "particles" else own.filter_methods[0])
    for kind, name, known in (("method", method, FILTER_METHODS), ("engine", engine, LIBRARIES)):
        if name not in known:
            raise InputError(f"A filter has no {kind} '{name}'. Choose from {', '.join(known)}.")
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
    return Filtered(
        method=method,
        engine=engine,
        particles=particles,
        approximate=likelihood.approximate,
        log_likelihood=[float(estimate.log_likelihood) for estimate in estimates],
        min_ess=[float(estimate.ess.min()) for estimate in estimates],
        seconds=list(seconds),
        setup_seconds=setup_seconds,
    )
