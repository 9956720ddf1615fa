"""The `[model]` section: a preset, and a number, prior or switch for any parameter."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from habsmc.io.tables.names import suggestion
from habsmc.model.priors import BASE_PRIORS
from habsmc.model.terms import FIELD_TERMS
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ModelChoices
from habsmc.study.distributions import FAMILIES, Prior, fixed
from habsmc.study.limits import MAX_DURATION, MAX_ONSET_RATE

PRESETS = ("auto", "field", "base")
WHOLE_NUMBER_FAMILIES = ("negative_binomial", "poisson")
EXAMPLE = '{ dist = "gamma", shape = 2, rate = 1 }'

RANGES = dict.fromkeys(BASE_PRIORS, (0.0, math.inf)) | {"beta": (0.0, 1.0)} | FIELD_TERMS
NEVER_ZERO = ("tau", "delta", "size")
# Work grows with the first two; beyond the others, squares and sums overflow.
LARGEST_MEANS = {"duration": MAX_DURATION, "onset_rate": MAX_ONSET_RATE, "alpha": 1e6, "tau": 1e12}
LARGEST_MEAN, SMALLEST_MEAN = 1e100, 1e-100

SMALLEST_SHAPE, LARGEST_SIGMA = 0.1, 10.0

# Arguments that may be zero or negative; all others are positive.
SIGNED = {
    ("lognormal", "mu"),
    ("normal", "mean"),
    ("uniform", "low"),
    ("uniform", "high"),
    ("fixed", "value"),
}
MEANS: dict[str, Callable[[float, float], float]] = {
    "gamma": lambda shape, rate: shape / rate,
    "beta": lambda a, b: a / (a + b),
    "lognormal": lambda mu, sigma: math.exp(min(mu + sigma * sigma / 2, 700)),
    "uniform": lambda low, high: (low + high) / 2,
    "negative_binomial": lambda r, p: r * (1 - p) / p,
}


def _number(value: Any, key: str, wanted: str = "a number") -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    raise InputError(f"{key} is {value!r}, but should be {wanted}.")


def _prior(table: Mapping[str, Any], key: str) -> Prior:
    given = {name.lower(): value for name, value in table.items()}
    dist = str(given.pop("dist", "")).strip().lower()
    if dist not in FAMILIES:
        raise InputError(
            f'{key}.dist is "{dist}". {suggestion(dist, FAMILIES)}It should be one of {", ".join(FAMILIES)}, '
            f"as in {EXAMPLE}."
        )
    if set(given) != set(FAMILIES[dist]):
        names = " and ".join(FAMILIES[dist])
        raise InputError(f"{key}: a {dist} prior takes {names}, but has {', '.join(given) or 'nothing'}.")
    arguments = {name: _number(given[name], f"{key}.{name}") for name in FAMILIES[dist]}
    for name, value in arguments.items():
        if value <= 0 and (dist, name) not in SIGNED:
            raise InputError(f"{key}.{name} is {value:g}, but should be above 0.")
    prior = Prior(dist, *arguments.values())
    if dist == "uniform" and prior.first >= prior.second:
        raise InputError(f"{key}: low should be below high. To fix the value, give just a number.")
    if dist == "negative_binomial" and prior.second > 1:
        raise InputError(f"{key}.p is {prior.second:g}, but is a probability and should be at most 1.")
    return prior


def _is_too_vague(prior: Prior) -> bool:
    shapes = {"gamma": [prior.first], "beta": [prior.first, prior.second]}.get(prior.dist, [])
    too_wide = prior.dist == "lognormal" and prior.second > LARGEST_SIGMA
    return too_wide or any(shape < SMALLEST_SHAPE for shape in shapes)


def _check_support(name: str, prior: Prior) -> None:
    key, (low, high), (least, most) = f"model.{name}", RANGES[name], prior.support
    if name == "duration":
        if not (prior.first.is_integer() if prior.is_fixed else prior.dist in WHOLE_NUMBER_FAMILIES):
            families = " or ".join(WHOLE_NUMBER_FAMILIES)
            raise InputError(f"{key} counts steps. Give a whole number, or a {families} prior.")
    elif prior.dist in WHOLE_NUMBER_FAMILIES:
        raise InputError(f"{key} is not a count, so it cannot have a {prior.dist} prior. Try {EXAMPLE}.")
    allowed = (
        f"{'above' if name in NEVER_ZERO else 'at least'} {low:g}"
        if high == math.inf
        else f"from {low:g} to {high:g}"
    )
    if prior.is_fixed and (least < low or most > high or (least == 0 and name in NEVER_ZERO)):
        raise InputError(f"{key} is {least:g}, but should be {allowed}.")
    if least < low or most > high:
        families = "gamma, lognormal or half_normal" if high == math.inf else "beta or uniform"
        raise InputError(
            f"{key} should be {allowed}, but its {prior.dist} prior runs from {least:g} to {most:g}. "
            f"Use a {families} prior within that range."
        )
    if _is_too_vague(prior):
        raise InputError(
            f"{key}: this {prior.dist} prior spans dozens of orders of magnitude, which no sampler can "
            f"cover. Give it a shape of at least {SMALLEST_SHAPE:g}, or a lognormal sigma of at most "
            f"{LARGEST_SIGMA:g}."
        )
    mean = MEANS[prior.dist](prior.first, prior.second) if prior.dist in MEANS else prior.first
    smallest, largest = SMALLEST_MEAN if name in NEVER_ZERO else 0.0, LARGEST_MEANS.get(name, LARGEST_MEAN)
    if not smallest <= abs(mean) <= largest:
        raise InputError(
            f"{key} {'is' if prior.is_fixed else 'has a prior mean of'} {mean:g}, outside the limits of "
            f"{smallest:g} to {largest:g}. Check its unit, and that a gamma prior has a rate, not a scale."
        )


def read_prior(value: Any, key: str, wanted: str = f"a number or a prior such as {EXAMPLE}") -> Prior:
    """Read a number, which fixes the parameter, or a table that names a distribution and its arguments."""
    return _prior(value, key) if isinstance(value, Mapping) else fixed(_number(value, key, wanted))


def read_model(table: Mapping[str, Any]) -> ModelChoices:
    preset, priors, switches = str(table.get("preset", ModelChoices.preset)).strip().lower(), {}, {}
    if preset not in PRESETS:
        raise InputError(f'model.preset is "{preset}", but should be "auto", "field" or "base".')
    for name, value in table.items():
        key = f"model.{name}"
        if name == "preset":
            continue
        if name not in RANGES:
            known = ["preset", *RANGES]
            raise InputError(
                f"{key} is not a key. {suggestion(name, known)}The keys of [model] are {', '.join(known)}."
            )
        if name in FIELD_TERMS and str(value).lower() in ("true", "false"):
            switches[name] = str(value).lower() == "true"
            continue
        wanted = f"{'true, false, ' if name in FIELD_TERMS else ''}a number or a prior such as {EXAMPLE}"
        priors[name] = read_prior(value, key, wanted)
        _check_support(name, priors[name])
    return ModelChoices(preset, priors, switches)
