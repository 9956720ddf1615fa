"""The `Engine` for any model with field terms. Its likelihood is the block filter's, which is approximate."""

import numpy as np

from habsmc.engines.estimate import FilterRequest, Likelihood
from habsmc.engines.field.block_filter import BlockFilter, block_estimator, draw_seeds
from habsmc.engines.field.pmmh import fit_field
from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.simulation import simulate_at, simulate_field
from habsmc.engines.field.system import Setting
from habsmc.engines.field.tracker import FieldTracker
from habsmc.engines.fit_job import FitJob
from habsmc.engines.pointwise import DrawChecker
from habsmc.engines.posterior import Fit
from habsmc.model.priors import PARAMETERS
from habsmc.model.terms import FIELD_TERMS
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem


class FieldEngine:
    parameter_names: tuple[str, ...] = (*PARAMETERS, *FIELD_TERMS)
    fit_methods: tuple[str, ...] = ("pmmh",)
    filter_methods: tuple[str, ...] = ("block",)
    learns_online = False
    lists_events = False
    uses_site_details = True

    simulate = staticmethod(simulate_field)
    online_filter = staticmethod(FieldTracker)

    def likelihood(self, problem: Problem, fit: Fit | None, request: FilterRequest) -> Likelihood:
        if fit is None:
            return Likelihood(block_estimator(problem), True)
        warn("The free parameters are held at the medians of the saved fit.")
        values = {name: float(np.median(fit.draws[name])) for name in fit.free}
        model = FieldModel.from_json(fit.details["field_model"])
        return Likelihood(block_estimator(problem, model, values), True)

    def draw_checker(self, problem: Problem, fit: Fit) -> DrawChecker:
        block = BlockFilter(Setting(FieldModel.from_json(fit.details["field_model"]), problem))

        def check(chain: int, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
            values = fit.values_at(chain, draw)
            run = block.whole_run(values, fit.details["particles"], draw_seeds(rng, problem.steps))
            return run.by_sample, simulate_at(block.setting, values, problem.samples, None, rng)[2]

        return check

    def needs_a_fit(self, problem: Problem) -> bool:
        return bool(scale_model(problem).free)

    def fit(self, job: FitJob) -> Fit:
        request = job.request
        if (
            request.method not in ("auto", *self.fit_methods)
            or request.filter_name
            or request.library != "numba"
        ):
            raise InputError(
                "A model with field terms is always fitted by PMMH on the block filter. Leave out the "
                'method, filter and engine, or set model.preset = "base" with no field terms.'
            )
        return fit_field(job)

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> None:
        return None
