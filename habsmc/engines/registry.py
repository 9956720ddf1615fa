"""The choice of filter for tracking. It follows from the model, so users never make it."""

from habsmc.engines.interface import Engine
from habsmc.engines.posterior import Fit
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem


def choose_engine(problem: Problem, fit: Fit | None, seed: int, executor: Executor) -> Engine:
    """Resample-move where the joint density is known exactly, else the block filter."""
    # Imported here, so that a run loads only the kernels that it uses.
    if problem.model.is_base:
        from habsmc.engines.events.tracker import BaseEngine

        return BaseEngine(fit, seed, executor)
    from habsmc.engines.field.tracker import FieldEngine

    return FieldEngine(fit, seed, executor)


def needs_a_fit(problem: Problem) -> bool:
    """The base model learns its parameters online. The field model has to be given them."""
    if problem.model.is_base:
        return False
    from habsmc.engines.field.scaling import scale_model

    return bool(scale_model(problem).free)
