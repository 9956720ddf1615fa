"""The engines, and the choice among them. It follows from the study's model, so users never make it."""

from collections.abc import Sequence

from habsmc.engines.custom.engine import CustomEngine
from habsmc.engines.events.engine import EventEngine
from habsmc.engines.events.robust_tracker import RobustTracker
from habsmc.engines.field.engine import FieldEngine
from habsmc.engines.interface import Engine, OnlineFilter, SmoothingFilter
from habsmc.engines.pool.engine import PoolEngine
from habsmc.engines.posterior import Fit
from habsmc.engines.toxin.engine import ToxinEngine
from habsmc.model.priors import BASE_PRIORS
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.study.choices import ModelChoices
from habsmc.study.fingerprints import network_digest, sites_digest
from habsmc.study.problem import Problem
from habsmc.study.stocks import TOXIN_PRESET
from habsmc.study.user_functions import CUSTOM

ENGINES: dict[str, Engine] = {
    "events": EventEngine(),
    "field": FieldEngine(),
    "pool": PoolEngine(FieldEngine(), RobustTracker),
    TOXIN_PRESET: ToxinEngine(),
    CUSTOM: CustomEngine(),
}

FIT_METHODS = ("auto", *dict.fromkeys(name for each in ENGINES.values() for name in each.fit_methods))
FILTER_METHODS = tuple(dict.fromkeys(name for each in ENGINES.values() for name in each.filter_methods))


def engine_for(choices: ModelChoices) -> Engine:
    """Return the engine for a problem's model, or for a study's `model_in_force`.

    Any field term rules out the event engine, whose event lists are exact.
    """
    if choices.preset in (TOXIN_PRESET, CUSTOM):
        return ENGINES[choices.preset]
    if choices.preset == "auto":
        return ENGINES["pool"]
    has_terms = any(name not in BASE_PRIORS for name in choices.priors) or any(choices.switches.values())
    return ENGINES["events" if choices.preset == "base" and not has_terms else "field"]


def engine_with_filter(choices: ModelChoices, method: str) -> Engine:
    """Return the engine that runs this filter on this model. The block filter can run any built-in one."""
    own = engine_for(choices)
    for engine in (own, ENGINES["field"]):
        if method in engine.filter_methods:
            return engine
    if own in (ENGINES["field"], ENGINES["pool"]) and method in ENGINES["events"].filter_methods:
        raise InputError(
            f'The {method} filter takes no field terms. Use --method block, or set model.preset = "base".'
        )
    raise InputError(f"This model has no filter '{method}'. Choose from {', '.join(own.filter_methods)}.")


def online_filter(problem: Problem, fit: Fit | None, seed: int, executor: Executor) -> OnlineFilter:
    return engine_for(problem.model).online_filter(fit, seed, executor)


def smoothing_filter(problem: Problem, fit: Fit | None, seed: int, executor: Executor) -> SmoothingFilter:
    tracker = online_filter(problem, fit, seed, executor)
    if not isinstance(tracker, SmoothingFilter):
        raise TypeError(f"A {type(tracker).__name__} cannot retrace the past.")
    return tracker


def sites_fingerprint(problem: Problem) -> str:
    """Return a hash of the site attributes that the problem's engine depends on."""
    return sites_digest(problem, engine_for(problem.model).uses_site_details)


def network_fingerprint(problem: Problem, steps: int, names: Sequence[str] | None = None) -> str:
    """Return a hash of the named sites, and of the transport among them in the first `steps` steps."""
    return network_digest(problem, engine_for(problem.model).uses_site_details, steps, names)
