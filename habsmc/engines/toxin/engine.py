"""The `Engine` for a `toxin_series`."""

import numpy as np

from habsmc.engines.estimate import Estimate, FilterRequest, Likelihood
from habsmc.engines.fit_job import FitJob
from habsmc.engines.pointwise import DrawChecker
from habsmc.engines.posterior import Fit
from habsmc.engines.toxin.gaussian_sum import smooth_log_likelihood
from habsmc.engines.toxin.laplace import fit_toxin
from habsmc.engines.toxin.parameters import MOST_SPECIES, PRIORS, SPECIES_SD, ToxinModel
from habsmc.engines.toxin.particle_filter import Movers, first_state, step_filter
from habsmc.engines.toxin.simulation import draw_log_toxin, simulate_toxin
from habsmc.engines.toxin.system import ToxinSetting
from habsmc.engines.toxin.tracker import ToxinTracker
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem


class ToxinEngine:
    parameter_names: tuple[str, ...] = (
        *PRIORS,
        *(f"{rate}_{k + 1}" for rate in SPECIES_SD for k in range(MOST_SPECIES)),
    )
    fit_methods: tuple[str, ...] = ()
    filter_methods: tuple[str, ...] = ("block",)
    learns_online = False
    lists_events = False
    uses_site_details = True

    simulate = staticmethod(simulate_toxin)
    online_filter = staticmethod(ToxinTracker)

    def likelihood(self, problem: Problem, fit: Fit | None, request: FilterRequest) -> Likelihood:
        if fit is None:
            raise InputError("The toxin model has parameters to learn. Run `fit` first.")
        warn("The free parameters are held at the medians of the saved fit.")
        values = {name: float(np.median(draws)) for name, draws in fit.draws.items()}
        setting = ToxinSetting(ToxinModel.from_json(fit.details["toxin_model"]), problem)
        system, seen = setting.system(values, problem.steps), setting.results(values)

        def estimate(particles: int, rng: np.random.Generator) -> Estimate:
            stocks = len(problem.sites)
            current = first_state(system, particles, stocks * [rng])
            movers = Movers(np.arange(stocks), rng.integers(2**63, size=stocks))
            terms, ess = np.transpose(
                [step_filter(system, seen, current, k, movers) for k in range(problem.steps)]
            )
            return Estimate(float(terms.sum()), np.minimum(ess, particles), np.zeros((0, 4)))

        return Likelihood(estimate, True)

    def draw_checker(self, problem: Problem, fit: Fit) -> DrawChecker:
        setting = ToxinSetting(ToxinModel.from_json(fit.details["toxin_model"]), problem)
        observed = problem.observed

        def check(chain: int, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
            values = fit.values_at(chain, draw)
            system, seen = setting.system(values, problem.steps), setting.results(values)
            toxin = setting.limit * np.exp(draw_log_toxin(system, rng)[observed.step, observed.site])
            results = seen.observation.draw(seen.observation.mean(toxin), rng, observed.variance)
            return smooth_log_likelihood(system, seen), results

        return check

    def needs_a_fit(self, problem: Problem) -> bool:
        return True

    def fit(self, job: FitJob) -> Fit:
        if not job.request.is_open:
            raise InputError(
                "Toxin is fitted in one way only. Leave out the method, particles, filter and engine."
            )
        if job.problem.samples.empty:
            raise InputError("There is no toxin result to learn from. Check toxin.file and time.start.")
        return fit_toxin(job)

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> None:
        return None
