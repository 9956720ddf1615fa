"""The `Engine` for a user's own model."""

from functools import partial

import numpy as np
import pandas as pd

from habsmc.engines.custom.collapse import LEAST_LOG_DENSITY
from habsmc.engines.custom.dynamics import quiet_arithmetic
from habsmc.engines.custom.filters import FilterRun
from habsmc.engines.custom.observation import observation_model
from habsmc.engines.custom.pmmh import fit_custom
from habsmc.engines.custom.seeding import draw_seeds
from habsmc.engines.custom.setting import Setting
from habsmc.engines.custom.tracker import CustomTracker
from habsmc.engines.estimate import Estimate, FilterRequest, Likelihood
from habsmc.engines.fit_job import FitJob
from habsmc.engines.pointwise import DrawChecker
from habsmc.engines.posterior import Fit
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.simulation.studies import Truth
from habsmc.study.problem import Problem

NO_EVENTS = np.zeros((0, 4))
COLLAPSED_ESS, COLLAPSED_SHARE = 5.0, 0.1  # a single run has collapsed under the lesser of these


def _estimate(
    setting: Setting, values: dict[str, float], method: str, particles: int, rng: np.random.Generator
) -> Estimate:
    """Run the filter once. A step that no particle came near has an effective sample size of 0."""
    problem, seeds = setting.problem, draw_seeds(rng, setting.problem.steps)
    run = FilterRun(setting, values, method, seeds, by_visit=False).over_all_steps(particles)
    ess, step_of = (
        np.full(problem.steps, float(particles)),
        problem.observed.step[setting.visits.first_sample[:-1]],
    )
    np.minimum.at(ess, step_of, run.ess)
    ess[
        np.bincount(step_of, run.terms, problem.steps) < LEAST_LOG_DENSITY * np.diff(problem.observed.first)
    ] = 0
    return Estimate(float(run.terms.sum()), ess, NO_EVENTS)


def _doubt(problem: Problem, method: str, estimate: Estimate, particles: int) -> str | None:
    steps = np.flatnonzero(estimate.ess < min(COLLAPSED_ESS, COLLAPSED_SHARE * particles))
    if not len(steps):
        return None
    again = f", and at {len(steps) - 1:,} later steps" * (len(steps) > 1)
    other = " or the block filter" * (method == "bootstrap")
    return (
        f"The filter collapsed on {problem.calendar.date_of(steps[0])}{again}, so its log-likelihood may be "
        f"far too low. Use more particles{other}, or give the model more noise."
    )


def _simulate_at(
    setting: Setting,
    values: dict[str, float],
    design: pd.DataFrame,
    for_steps: np.random.Generator,
    for_results: np.random.Generator,
) -> Truth:
    problem, seeds = setting.problem, draw_seeds(for_steps, setting.problem.steps)
    run, concentration = FilterRun(setting, values, setting.method, seeds), []
    with quiet_arithmetic():
        particles = run.start(1)
        for step in range(problem.steps):
            particles = run.move(particles, step)
            concentration.append(particles[0][0].copy())
    truth, observation = np.array(concentration), observation_model(setting, [values])
    mean = observation.mean(truth[design["step"].to_numpy(), design["site"].to_numpy()][None])
    log_results = observation.draw(mean, for_results, design["error"].to_numpy() ** 2)[0]
    return Truth(values, NO_EVENTS, truth, log_results, observation.count_unit)


class CustomEngine:
    parameter_names: tuple[str, ...] = ()  # they are whatever the model's priors name
    fit_methods: tuple[str, ...] = ("pmmh",)
    filter_methods: tuple[str, ...] = ("auto", "bootstrap", "block")
    learns_online = False
    lists_events = False
    uses_site_details = True

    online_filter = staticmethod(CustomTracker)

    def simulate(
        self, problem: Problem, design: pd.DataFrame, events: Array | None, rng: np.random.Generator
    ) -> Truth:
        if events is not None:
            raise InputError("A model of your own has no list of events to replay. Leave them out.")
        for_parameters, for_steps, for_results = rng.spawn(3)
        values = {
            name: float(prior.draw(for_parameters, 1)[0]) for name, prior in problem.model.priors.items()
        }
        return _simulate_at(Setting(problem), values, design, for_steps, for_results)

    def likelihood(self, problem: Problem, fit: Fit | None, request: FilterRequest) -> Likelihood:
        setting = Setting(problem)
        if request.library != "numba":
            raise InputError("A model of your own runs only on habsmc's filters. Leave out the engine.")
        values = {name: prior.first for name, prior in problem.model.priors.items()}
        if setting.free:
            if fit is None:
                raise InputError(
                    f"A filter runs at fixed parameters, but {', '.join(setting.free)} have priors. Give "
                    "them numbers in the model's priors, or name a results folder that holds a fit."
                )
            warn("The free parameters are held at the medians of the saved fit.")
            values |= {name: float(np.median(fit.draws[name])) for name in setting.free}
        method = setting.method if request.method == "auto" else request.method
        estimate = partial(_estimate, setting, values, method)
        return Likelihood(estimate, method == "block", partial(_doubt, problem, method), method)

    def draw_checker(self, problem: Problem, fit: Fit) -> DrawChecker:
        setting = Setting(problem)

        def check(chain: int, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
            values, terms = fit.values_at(chain, draw), np.zeros(len(problem.samples))
            run = FilterRun(setting, values, fit.details["filter"], draw_seeds(rng, problem.steps))
            terms[setting.visits.first_sample[:-1]] = run.over_all_steps(fit.details["particles"]).terms
            return terms, _simulate_at(setting, values, problem.samples, *rng.spawn(2)).log_results

        return check

    def needs_a_fit(self, problem: Problem) -> bool:
        return bool(Setting(problem).free)

    def fit(self, job: FitJob) -> Fit:
        request = job.request
        if (
            request.method not in ("auto", "pmmh")
            or request.filter_name == "guided"
            or request.library != "numba"
        ):
            raise InputError(
                'A model of your own is fitted by PMMH, on the filter "bootstrap" or "block". Leave out any '
                "other method, filter or engine."
            )
        return fit_custom(job)

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> None:
        return None
