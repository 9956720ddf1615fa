"""`habsmc.Model`: the user's own model, checked and turned into a study's model choices."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from habsmc.io.readers.model_section import WHOLE_NUMBER_FAMILIES, read_prior
from habsmc.runtime.errors import InputError, warn
from habsmc.study.choices import ModelChoices
from habsmc.study.distributions import Prior
from habsmc.study.user_functions import CUSTOM, UserFunctions

FILTERS = ("auto", "bootstrap", "block")
ARGUMENTS = {
    "initial": ("theta", "rng", "shape"),
    "step": ("theta", "x", "rng", "now"),
    "observation": ("theta", "x"),
}
# The parameters of the built-in observation model: those that it needs, and the ranges of all.
NEEDED = {"tau": "the precision of a log result", "delta": "the result in water with no bloom"}
RANGES = {"tau": (0, 1e100), "delta": (0, 1e100), "outliers": (0, 1), "outlier_sd": (0, 1e100)}
# A saved fit uses these names for its own axes and statistics.
RESERVED, RESERVED_PREFIX = ("chain", "draw", "site", "latent"), "stat_"


@dataclass(frozen=True)
class Model:
    """A model of your own, which `make_study` and `load_study` take as `model`.

    In each function, `theta` maps every name in `priors` to a number, and `rng` is a numpy generator, from
    which all random numbers must come. `initial` and `step` may be compiled with `numba.njit`.

    Args:
        priors: For each parameter, a number that fixes it, or a prior as a study file spells it, such as
            `{"dist": "beta", "a": 8, "b": 2}`. The built-in observation model needs `tau` and `delta`.
        initial: `initial(theta, rng, shape)` returns the concentrations [particle, site] before the first
            step. For hidden state, it returns a tuple of the concentrations and further arrays, whose shapes
            also begin [particle, site].
        step: `step(theta, x, rng, now)` takes what `initial` returns, and returns the same a step later.
            `now` has `date`, `step_days`, `transport`, `volumes`, `onset_weights` and `covariates`.
        observation: `observation(theta, x)` returns the `scipy.stats` distribution of a laboratory result,
            given an array of concentrations. By default, results follow the built-in observation model.
        filter: "bootstrap" is exact but collapses with many sites, and "block" is approximate and does not.
            "auto" takes the bootstrap filter for up to five sites.

    Raises:
        InputError: If a prior cannot be read, or a function takes other arguments than these.
    """

    priors: Mapping[str, Any]
    initial: Callable[..., Any]
    step: Callable[..., Any]
    observation: Callable[..., Any] | None = None
    filter: str = "auto"

    def __post_init__(self) -> None:
        _choices(self)


def _check_function(name: str, function: Any) -> None:
    wanted = f"The model's `{name}` should be a function of ({', '.join(ARGUMENTS[name])})"
    if not callable(function):
        raise InputError(f"{wanted}, but is a {type(function).__name__}.")
    signature = None
    with suppress(ValueError):  # a function written in C may have no signature
        signature = inspect.signature(function)
    try:
        if signature is not None:
            signature.bind(*ARGUMENTS[name])
    except TypeError:
        raise InputError(f"{wanted}, but takes {signature}.") from None


def _checked_prior(name: Any, value: Any) -> Prior:
    key = f"priors[{name!r}]"
    if not isinstance(name, str) or not name or name in RESERVED or name.startswith(RESERVED_PREFIX):
        raise InputError(
            f"{key}: a parameter's name must be text that does not begin with {RESERVED_PREFIX}, and cannot "
            f"be one of {', '.join(RESERVED)}. Rename it."
        )
    prior = read_prior(value, key, 'a number or a prior such as {"dist": "gamma", "shape": 2, "rate": 1}')
    if prior.dist in WHOLE_NUMBER_FAMILIES:
        raise InputError(
            f"{key} cannot have a {prior.dist} prior, because the sampler learns only continuous parameters. "
            "Give it a continuous prior, and round it in your function."
        )
    return prior


def _check_observation_priors(priors: Mapping[str, Prior]) -> None:
    for name, meaning in NEEDED.items():
        if name not in priors:
            raise InputError(
                f'The model\'s priors lack "{name}", {meaning}. Give it a number or a prior, or give the '
                "model an `observation` of its own."
            )
    for name in [name for name in RANGES if name in priors]:
        (least, most), (low, high) = priors[name].support, RANGES[name]
        may_be_zero = name in ("delta", "outliers") or not priors[name].is_fixed
        if least < low or min(most, 1e100) > high or (least == 0 and not may_be_zero):
            allowed = "from 0 to 1" if high == 1 else "at least 0" if name == "delta" else "above 0"
            raise InputError(f"priors[{name!r}] allows {least:g} to {most:g}, but {name} must be {allowed}.")


def _choices(model: Model) -> ModelChoices:
    if not isinstance(model.priors, Mapping):
        raise InputError('The model\'s `priors` should be a mapping such as {"tau": 4.0, "delta": 1.0}.')
    if model.filter not in FILTERS:
        raise InputError(f"The model's filter is {model.filter!r}. Choose from {', '.join(FILTERS)}.")
    _check_function("initial", model.initial)
    _check_function("step", model.step)
    priors = {name: _checked_prior(name, value) for name, value in model.priors.items()}
    if model.observation is None:
        _check_observation_priors(priors)
    else:
        _check_function("observation", model.observation)
    functions = UserFunctions(model.initial, model.step, model.observation, model.filter)
    return ModelChoices(CUSTOM, dict(sorted(priors.items())), functions=functions)


def chosen_model(model: Model | None, section: ModelChoices) -> ModelChoices:
    """Return the user's own model if there is one, and otherwise the study's `[model]` section."""
    if model is None:
        return section
    if not isinstance(model, Model):
        raise InputError(
            f"model should be a habsmc.Model, not a {type(model).__name__}. The built-in model's keys are "
            'settings, such as {"model.preset": "base"}.'
        )
    if section != ModelChoices():
        warn("The study's [model] section is not used, because your own model has its own priors.")
    return _choices(model)
