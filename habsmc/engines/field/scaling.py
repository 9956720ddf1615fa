"""Which field terms are on, and their priors, scaled from the samples."""

import math
import re
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from habsmc.model.priors import BASE_PRIORS
from habsmc.model.surges import SURGE_RATE
from habsmc.model.terms import TERMS
from habsmc.model.whole_cells import find_count_unit
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.covariates import dated_covariates, site_covariates
from habsmc.study.distributions import Prior, about, fixed
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED

YEAR = 365.25
ONSET_RESPONSE = 0.3
PER_COVARIATE = ("covariate_effect", "shutdown_effect")


@dataclass(frozen=True, eq=False)
class FieldModel:
    """All that the field model takes from the data. A fit freezes it.

    priors      of each scalar parameter that is on, fixed ones too
    size, duration  the priors from which each event draws
    area_km     the distance over which `area_effect` fades
    count_unit  the concentration that one counted cell stands for, or 0
    centres     the mean of each covariate
    sites       the number of sites that `onset_rate` is spread over
    """

    priors: dict[str, Prior]
    size: Prior
    duration: Prior
    area_km: float
    count_unit: float
    centres: dict[str, float]
    sites: int

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, prior in self.priors.items() if not prior.is_fixed)

    @property
    def covariates_in_use(self) -> list[str]:
        """Return the names of the covariates that have a coefficient."""
        return [
            name
            for name in self.centres
            if any(coefficient_name(term, name) in self.priors for term in PER_COVARIATE)
        ]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "FieldModel":
        priors = {name: Prior(**prior) for name, prior in saved["priors"].items()}
        events = {name: Prior(**saved[name]) for name in ("size", "duration")}
        return cls(**{**saved, **events, "priors": priors})


def coefficient_name(term: str, covariate: str) -> str:
    """Return the parameter for one covariate's effect, spelt so that NetCDF accepts it."""
    return term + "_" + re.sub(r"[^\w.+()-]", lambda found: f"%{ord(found[0]):02X}", covariate)


def _span_km(problem: Problem) -> float:
    """Return the median distance between sites, from at most a few hundred of them."""
    if problem.sites.xy is None:
        return 1.0
    xy = problem.sites.xy[problem.sites.placed][:: 1 + len(problem.sites) // 400] / 1000
    distances = np.hypot(*(xy[:, None] - xy).T)
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def _share(mean: float) -> Prior:
    """Return a loose prior on (0, 1) that keeps away from both ends."""
    weight = 4 / min(mean, 1 - mean)
    return Prior("beta", weight * mean, weight * (1 - mean))


def _shutdown_chance(problem: Problem) -> float:
    return min(-math.expm1(-problem.calendar.step_days / 90), 0.5)


def _default_priors(problem: Problem, typical: float, area_km: float) -> dict[str, Prior]:
    """Return the default prior of each parameter.

    `typical` is the median log count. Rates are stated per day or week, and converted to the step.
    """
    days, count = problem.calendar.step_days, math.exp(typical)
    return {
        "alpha": about(0.1 * min(days, 14), 0.35),
        "beta": _share(max(math.exp(-days / 14), 0.05)),
        "tau": about(1.0, 1.2),
        "onset_rate": about(0.2 * len(problem.sites) * days / YEAR, 0.8),
        "size": fixed(count * float(np.median(problem.sites.volume))),
        "duration": Prior("negative_binomial", 2, 2 / (2 + 10 / days)),
        "process_noise": about(0.4 * math.sqrt(min(days, 28) / 7), 0.4),
        "size_scale": about(0.3, 1.2),
        "size_spread": about(1.0, 0.3),
        "surge_rate": fixed(SURGE_RATE),
        "shutdown": _share(_shutdown_chance(problem)),
        "mixing": _share(0.5),
        "background": about(count / 10, 2.5),
        "site_effect": about(0.6, 0.7),
        "site_effect_days": about(4 * YEAR, 1.0),
        "area_effect": about(0.6, 0.6),
        "season": about(1.2, 0.6),
        "season_drift": about(0.5, 0.7),
        "site_season": about(0.35, 0.6),
        "regional": about(1.2, 0.7),
        "regional_days": about(25.0, 0.7),
        "regional_km": about(area_km, 1.0),
        "regional_smoothness": Prior("beta", 6, 4),
        "patchiness": about(0.6, 0.4),
        "patchiness_days": about(12.0, 0.4),
        "onset_response": about(ONSET_RESPONSE, 0.4),
        "crowding": about(0.4, 1.2),
        "capacity": about(3 * count, 2.0),
        "crowding_pivot": fixed(count),
        "outliers": _share(0.025),
    }


def terms_on(problem: Problem) -> list[str]:
    """Return the names of the field terms that the problem's model has."""
    choices = problem.model
    unusable = {"mixing": problem.transport_origin != "kernel"}
    unusable |= dict.fromkeys(("regional_km", "regional_smoothness"), problem.sites.xy is None)
    on: list[str] = []
    for name, term in TERMS.items():
        usual = any(served in on for served in term.serves) if term.serves else choices.preset != "base"
        if name in choices.priors or choices.switches.get(name, usual and not unusable.get(name)):
            on.append(name)
    return on


def _coefficient_priors(problem: Problem, term: str, covariates: dict[str, Array]) -> dict[str, Prior]:
    """Return the prior of each covariate's effect, per unit.

    By default, one SD of it moves the log or logit by about 1/2.
    """
    given = problem.model.priors.get(term)
    if not covariates and (given or problem.model.switches.get(term)):
        raise InputError(
            f"model.{term} is set, but there are no covariates. Set covariates.file, or drop it."
        )
    return {
        coefficient_name(term, name): given or Prior("normal", 0.0, 0.5 / float(values.std()))
        for name, values in covariates.items()
        if len(values) and (given or np.ptp(values) > 0)
    }


def scale_model(problem: Problem) -> FieldModel:
    """Return the study's own priors, and defaults for the rest."""
    choices, samples = problem.model, problem.samples
    counts = samples["value"][samples["censor"] == COUNTED].to_numpy(float)
    levels = counts if len(counts) else samples["value"].to_numpy(float)
    typical = float(np.median(np.log(levels))) if len(levels) else math.log((problem.threshold or 10) / 10)
    area_km, on = _span_km(problem) / 2, terms_on(problem)
    defaults = _default_priors(problem, typical, area_km)
    defaults["outlier_sd"] = fixed(max(2.5, 2 * np.log(counts).std()) if len(counts) else 2.5)
    # Counts say little of these two. And with a strong response, many tiny onsets pass for the background,
    # which gives the posterior a second peak. So they are learned only on request.
    held = {"shutdown": _shutdown_chance(problem), "onset_response": ONSET_RESPONSE}
    defaults |= {name: fixed(value) for name, value in held.items() if name not in choices.switches}
    if choices.preset == "base":
        defaults |= BASE_PRIORS
    if choices.preset == "base" or "size" in choices.priors:
        defaults["size_scale"] = about(1.0, 1.0)
    chosen = BASE_PRIORS | defaults | dict(choices.priors)
    unit = choices.priors.get("count_unit", fixed(find_count_unit(counts) if "count_unit" in on else 0))
    if not unit.is_fixed:
        raise InputError("model.count_unit cannot be learned. Give it a number, true or false.")

    names = [name for name in (*BASE_PRIORS, *on) if name not in ("size", "duration", "count_unit")]
    priors = {name: chosen[name] for name in names if name not in PER_COVARIATE}
    dated = dated_covariates(problem)
    covariates = site_covariates(problem) | dated
    for term, columns in zip(PER_COVARIATE, (covariates, dated), strict=True):
        if term in on:
            priors |= _coefficient_priors(problem, term, columns)
    return FieldModel(
        priors=priors,
        size=chosen["size"],
        duration=chosen["duration"],
        area_km=area_km,
        count_unit=unit.first,
        centres={name: float(values.mean()) for name, values in covariates.items() if len(values)},
        sites=len(problem.sites),
    )


def unfitted_model(problem: Problem) -> FieldModel:
    """Return the model of a study that fixes every parameter, and so has no fit to freeze the scales.

    They come from the first step with samples alone, so that later samples cannot change them.
    """
    first = problem.observed.step[0] if len(problem.observed.step) else 0
    samples, covariates = problem.samples, problem.covariates
    if covariates is not None:
        covariates = covariates[covariates["step"] <= max(first, covariates["step"].min())]
    return scale_model(replace(problem, samples=samples[samples["step"] <= first], covariates=covariates))
