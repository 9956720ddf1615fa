"""The choice of filter for tracking. It follows from the model, so users never make it."""

from habsmc.forecasting.engine import Engine
from habsmc.model.problem import Problem
from habsmc.runtime.executors import Executor
from habsmc.samplers.posterior import Fit


def choose_engine(problem: Problem, fit: Fit | None, seed: int, executor: Executor) -> Engine:
    """Resample-move where the joint density is known exactly, else the block filter."""
    # Imported here, so that a run loads only the kernels that it uses.
    if problem.model.is_base:
        from habsmc.forecasting.base_engine import BaseEngine

        return BaseEngine(fit, seed, executor)
    from habsmc.forecasting.field_engine import FieldEngine

    return FieldEngine(fit, seed, executor)


def needs_a_fit(problem: Problem) -> bool:
    """The base model learns its parameters online. The field model has to be given them."""
    if problem.model.is_base:
        return False
    from habsmc.model.field.scaling import scale_model

    return bool(scale_model(problem).free)
