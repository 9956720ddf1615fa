"""The field model at given parameter values, as the filter and the simulator take it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.scaling import FieldModel, coefficient_name, terms_on
from habsmc.engines.field.suitability import (
    AREA_PATTERNS,
    REGIONAL_PATTERNS,
    Effects,
    knot_distances,
    make_effects,
    patterns,
    yearly_waves,
)
from habsmc.model.crowding import Crowding
from habsmc.model.dynamics import MASS_CEILING, next_mass
from habsmc.model.observation import ObservationModel
from habsmc.model.surges import SURGE_RATE, Surges, make_surges
from habsmc.model.terms import TERMS
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel
from habsmc.study.covariates import covariate_grid
from habsmc.study.problem import Problem

MOST_ONSET_BOOST = 4.0  # suitability multiplies the onset rate by at most exp of this


TERMS_OFF = {name: term.off for name, term in TERMS.items()}


class Rates(NamedTuple):
    """The scalar parameters of the dynamics, under their names in a study file."""

    alpha: float
    beta: float
    mixing: float
    process_noise: float
    size_scale: float
    size_spread: float
    onset_response: float
    background: float


class System(NamedTuple):
    """`onset_rate` [site] is the number of onsets to expect in a step where suitability is 0."""

    rates: Rates
    shared: Effects
    own: Effects
    onset_rate: Array
    volume: Array
    surges: Surges


class Forcing(NamedTuple):
    """What is known of a run of steps from `first` on.

    waves     [step, wave] see `yearly_waves`
    shift     [step, site] the covariates' part of suitability
    shutdown  [step] the chance that all growth ends
    """

    first: int
    waves: Array
    shift: Array
    shutdown: Array


@inline_kernel
def field_mass(
    rates: Rates, growing: bool, before: float, inflow: float, seeded: float, noise: float
) -> float:
    """Return the base model's step with P replaced by (1 - mixing) I + mixing P, times `noise`."""
    mixed = rates.mixing * inflow + (1.0 - rates.mixing) * before
    return min(noise * next_mass(rates.alpha, rates.beta, growing, before, mixed, seeded), MASS_CEILING)


def noise_factor(rates: Rates, normal: Array) -> Array:
    return np.exp(rates.process_noise * (normal - 0.5 * rates.process_noise))


@dataclass(frozen=True, eq=False)
class Setting:
    """A field model in one problem's region: what all parameter values share.

    `values` are the model's parameters by name.
    """

    model: FieldModel
    problem: Problem

    @cached_property
    def _distances(self) -> tuple[Array, Array] | None:
        return knot_distances(self.problem.sites.xy)

    @cached_property
    def _areas(self) -> Array:
        sites = len(self.problem.sites)
        return patterns(self._distances, sites, self.model.area_km, 1.0, min(AREA_PATTERNS, (sites + 1) // 2))

    @cached_property
    def _covariate_grids(self) -> dict[int, Array]:
        """The covariates' grids by their number of steps, since a forecast needs longer ones."""
        return {}

    def _covariates(self, stop: int) -> Array:
        stop = max(stop, self.problem.steps)
        if stop not in self._covariate_grids:
            self._covariate_grids[stop] = covariate_grid(self.problem, self.model.centres, stop)
        return self._covariate_grids[stop]

    @cached_property
    def _typical(self) -> float:
        """The concentration of a usual onset, which by default is a typical count."""
        return self.model.size.rough_median / float(np.median(self.problem.sites.volume))

    def system(self, values: Mapping[str, float]) -> System:
        # A saved fit may hold no surge rate. It needs none, since the rate is not learned.
        values = (
            TERMS_OFF | {"surge_rate": SURGE_RATE * ("surge_rate" in terms_on(self.problem))} | dict(values)
        )
        sites = self.problem.sites
        km, shape = values["regional_km"], 2 * values["regional_smoothness"]
        regional = patterns(self._distances, len(sites), km, shape, REGIONAL_PATTERNS)
        shared, own = make_effects(values, regional, self._areas, self.problem.calendar.step_days)
        # A site that joins after the fit brings its own onsets, rather than a share of the others'.
        growth = len(sites) / self.model.sites if "onset_rate" in self.model.free else 1.0
        rates = Rates(*(float(values[name]) for name in Rates._fields))
        onset_rate = values["onset_rate"] * growth * sites.onset_weight
        surges = make_surges(values["surge_rate"], self._typical, self.observation(values).crowding)
        return System(rates, shared, own, onset_rate, np.array(sites.volume, np.float64), surges)

    def observation(self, values: Mapping[str, float]) -> ObservationModel:
        values = TERMS_OFF | dict(values)
        capacity, pivot = (math.log(max(values[name], 1e-300)) for name in ("capacity", "crowding_pivot"))
        return ObservationModel(
            **{name: float(values[name]) for name in ("delta", "tau", "outliers", "outlier_sd")},
            count_unit=float(self.model.count_unit),
            crowding=Crowding(float(values["crowding"]), capacity, pivot),
        )

    def forcing(self, values: Mapping[str, float], first: int, stop: int) -> Forcing:
        """Return what drives the steps from `first` up to `stop`, which can be in the future."""

        def effect(term: str) -> Array:
            return grid @ np.array(
                [values.get(coefficient_name(term, name), 0.0) for name in self.model.centres]
            )

        steps = np.arange(first, stop)
        grid = self._covariates(stop)[steps]
        chance = values.get("shutdown", 0.0)
        odds = chance * np.exp(np.clip(effect("shutdown_effect").mean(axis=1), -30, 30))
        waves = yearly_waves(self.problem.calendar, steps)
        return Forcing(first, waves, effect("covariate_effect"), odds / (odds + 1 - chance))
