"""The `Engine` for the base model, whose state is a list of events and whose likelihood is exact."""

from functools import partial

import numpy as np

from habsmc.engines.estimate import Filter, FilterRequest, Likelihood
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.filters.collapse import collapse_warning
from habsmc.engines.events.fitting import fit_events
from habsmc.engines.events.samplers.guiding import guided_filter
from habsmc.engines.events.tracker import EventTracker
from habsmc.engines.pointwise import DrawChecker
from habsmc.engines.posterior import Fit
from habsmc.model.observation import sample_log_likelihood
from habsmc.model.priors import DELTA, PARAMETERS, TAU, draw_theta, free_parameters
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.simulation.base_model import draw_base_truth, draw_log_results, true_concentration
from habsmc.study.problem import Problem


def _filter(problem: Problem, theta: Array, request: FilterRequest) -> Filter:
    if request.library == "particles":
        from habsmc.engines.events.filters.particles_library import ParticlesFilter

        return ParticlesFilter(problem)
    if request.method == "bootstrap":
        return BootstrapFilter(problem)
    return guided_filter(problem, request.seed, request.executor, theta)


class EventEngine:
    parameter_names: tuple[str, ...] = PARAMETERS
    fit_methods: tuple[str, ...] = ("pmmh", "rjmcmc", "mh")
    filter_methods: tuple[str, ...] = ("guided", "bootstrap")
    learns_online = True
    lists_events = True
    uses_site_details = False

    simulate = staticmethod(draw_base_truth)
    fit = staticmethod(fit_events)
    online_filter = staticmethod(EventTracker)

    def likelihood(self, problem: Problem, fit: Fit | None, request: FilterRequest) -> Likelihood:
        if free := free_parameters(problem.model):
            example = " ".join(f"--set model.{name}=NUMBER" for name in free)
            raise InputError(f"A filter runs at fixed parameters, but these have priors. Fix them: {example}")
        theta = draw_theta(problem.model, stream(request.seed, "fixed values"), 1)[0]
        run = _filter(problem, theta, request)
        return Likelihood(partial(run, theta), False, partial(collapse_warning, problem, theta))

    def draw_checker(self, problem: Problem, fit: Fit) -> DrawChecker:
        """Return what checks one draw of a fit.

        A draw holds its events, so the results are independent given it.
        """
        observed = problem.observed

        def check(chain: int, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
            assert fit.events is not None
            theta = np.array([fit.draws[name][chain, draw] for name in PARAMETERS])
            truth = true_concentration(problem, theta, fit.events[chain, draw])[observed.step, observed.site]
            terms = [
                sample_log_likelihood(observed, k, level, theta[TAU], theta[DELTA])
                for k, level in enumerate(truth.tolist())
            ]
            return np.array(terms), draw_log_results(truth, theta, np.sqrt(observed.variance), rng)

        return check

    def needs_a_fit(self, problem: Problem) -> bool:
        return False

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> None:
        return None
