"""`filter`: likelihood estimates at fixed parameters."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from habsmc.engines.estimate import Estimate, Filter
from habsmc.engines.events.filters.collapse import collapse_warning
from habsmc.engines.repeats import repeat_filter
from habsmc.engines.resampling import log_mean_exp
from habsmc.model.priors import draw_theta, free_parameters
from habsmc.runtime.arrays import Array
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.study.limits import check_limit, check_particles
from habsmc.study.problem import Problem, make_problem
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study
from habsmc.workflow.saved_fits import load_saved_fit, problem_and_fit

METHODS, ENGINES = ("bootstrap", "guided", "block"), ("numba", "particles")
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


def _ignoring_theta(
    run: Callable[[int, np.random.Generator], Estimate],
    theta: Array,
    particles: int,
    rng: np.random.Generator,
) -> Estimate:
    return run(particles, rng)


def _base_filter(
    problem: Problem, method: str, engine: str, theta: Array, seed: int, executor: Executor
) -> Filter:
    if not problem.model.is_base:
        raise InputError(
            f'The {method} filter takes no field terms. Use --method block, or set model.preset = "base".'
        )
    if free := free_parameters(problem.model):
        example = " ".join(f"--set model.{name}=NUMBER" for name in free)
        raise InputError(f"A filter runs at fixed parameters, but these have priors. Fix them: {example}")
    if engine == "particles":
        from habsmc.engines.events.filters.particles_library import ParticlesFilter

        return ParticlesFilter(problem)
    if method == "bootstrap":
        from habsmc.engines.events.filters.bootstrap import BootstrapFilter

        return BootstrapFilter(problem)
    from habsmc.engines.events.samplers.guiding import guided_filter

    return guided_filter(problem, seed, executor, theta)


def _block_filter(study: StudyOrPath, until: Any, out: Folder) -> Filter:
    from habsmc.engines.field.block_filter import block_estimator
    from habsmc.engines.field.scaling import FieldModel

    study = as_study(study)
    problem, fit = problem_and_fit(study, until, None if study.model.is_base else load_saved_fit(out))
    if fit is None:
        return partial(_ignoring_theta, block_estimator(problem))
    warn("The free parameters are held at the medians of the saved fit.")
    values = {name: float(np.median(fit.draws[name])) for name in fit.free}
    model = FieldModel.from_json(fit.details["field_model"])
    return partial(_ignoring_theta, block_estimator(problem, model, values))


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
    usual = "bootstrap" if engine == "particles" else "guided" if study.model.is_base else "block"
    method = method or usual
    for kind, name, known in (("method", method, METHODS), ("engine", engine, ENGINES)):
        if name not in known:
            raise InputError(f"A filter has no {kind} '{name}'. Choose from {', '.join(known)}.")
    if engine == "particles" and method != "bootstrap":
        raise InputError("The particles engine has only the bootstrap filter. Use --method bootstrap.")
    if repeats < 1:
        raise InputError(f"The number of repeats must be at least 1, not {repeats}.")
    check_limit(repeats, MOST_REPEATS, "The number of repeats", "Ask for fewer.")
    check_particles(particles, len(study.sites))

    started, problem = time.perf_counter(), make_problem(study, until)
    theta = draw_theta(problem.model, stream(seed, "fixed values"), 1)[0]
    # The `particles` library draws from numpy's global generator, so its runs have to take turns.
    with open_executor(1 if engine == "particles" else threads) as executor:
        if method == "block":
            run = _block_filter(study, until, out)
        else:
            run = _base_filter(problem, method, engine, theta, seed, executor)
        run(theta, min(particles, 64), stream(seed, "compiling"))
        setup_seconds = time.perf_counter() - started
        estimates, seconds = zip(*repeat_filter(run, theta, particles, repeats, seed, executor), strict=True)
    worst = min(estimates, key=lambda estimate: estimate.ess.min())
    if method != "block" and (collapse := collapse_warning(problem, theta, worst, particles)):
        warn(collapse)
    return Filtered(
        method=method,
        engine=engine,
        particles=particles,
        approximate=method == "block",
        log_likelihood=[float(estimate.log_likelihood) for estimate in estimates],
        min_ess=[float(estimate.ess.min()) for estimate in estimates],
        seconds=list(seconds),
        setup_seconds=setup_seconds,
    )
