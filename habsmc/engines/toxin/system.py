"""The toxin model at one set of parameter values, as arrays. For each stock, in each step:

    toxin'     = kept * toxin * noise + uptake
    log uptake = the species' rate + season + nearby counts        which is known: `ToxinSystem.drive`
                 + spell + site effect + site season + region      which is not: see `effects`

Toxin is a share of the regulatory limit. `kept` is exp(-loss * days), as in a one-compartment model.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from habsmc.engines.scoring import censored_below
from habsmc.engines.toxin.parameters import SEASON, SPECIES_SD, ToxinModel, toxin_limit
from habsmc.model.crowding import Crowding
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.geography import EARTH_RADIUS, on_sphere
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations
from habsmc.study.stocks import as_stocks, positions

YEAR_DAYS = 365.25

# The log toxin of every stock before the first step.
FIRST_MEAN, FIRST_SD = -2.0, 2.0

# The average of the nearby counts also holds this much weight on their overall mean, to which it fades.
COUNT_PRIOR_WEIGHT = 0.25

# Kernels read the observation model's mean from a table over log toxin.
TABLE_START, TABLE_STEP = -12.0, 0.02
TABLE = TABLE_START + TABLE_STEP * np.arange(1100)


class ToxinSystem(NamedTuple):
    """The effects are, in order: spell, site effect, the site season's sine and cosine, and region.

    drive        [step, stock] the known part of the log uptake over a step
    log_kept     [stock]
    loadings     [step + 1, effect] what each effect adds to log uptake; row 0 is of the step before the first
    persistence  [effect] the correlation from one step to the next
    variance     [stock, effect] in the long run
    sharing      [stock, stock] the weight of one's news about its spell for another's
    reach        [stock, stock] likewise for another's regional effect, which takes `region_gain` of it
    carry_sd     of the log noise in a step
    days         in a step
    mean, slope  [`TABLE`] the observation model's mean, and its derivative
    surge_chance  that of a surge in a step; see `surges`
    """

    drive: Array
    log_kept: Array
    loadings: Array
    persistence: Array
    variance: Array
    sharing: Array
    reach: Array
    region_gain: float
    carry_sd: float
    days: int
    mean: Array
    slope: Array
    surge_chance: float = 0.0

    def only(self, stocks: Array) -> "ToxinSystem":
        """Return the system of these stocks, which still hear the news of all."""
        return self._replace(
            drive=self.drive.take(stocks, axis=1),
            log_kept=self.log_kept[stocks],
            variance=self.variance[stocks],
            sharing=self.sharing.take(stocks, axis=1),
            reach=self.reach.take(stocks, axis=1),
        )


class ToxinResults(NamedTuple):
    """The results as kernels take them, and [result] what the change of scale adds to each log density."""

    observation: ObservationModel
    levels: Observations
    log_slopes: Array


def _distances_km(places: Array, points: Array, others: Array, other_points: Array, degrees: bool) -> Array:
    """Return the straight-line distances [one, other].

    Without a position, a site is infinitely far from all but itself.
    """
    if degrees:
        points, other_points = EARTH_RADIUS * on_sphere(points), EARTH_RADIUS * on_sphere(other_points)
    km = np.sqrt(np.square(points[:, None] - other_points).sum(axis=-1)) / 1000
    return np.where(places[:, None] == others, 0.0, np.where(np.isnan(km), np.inf, km))


def _nearness(km: Array, scale: float) -> Array:
    square = 1.0 + np.square(km / scale)
    return 1.0 / (square * np.sqrt(square))


@inplace_kernel
def _add_up_visits(visits: tuple[Array, Array, Array], nearness: Array, fade: float, sums: Array) -> None:
    """Fill `sums` [step, 2, stock], which come in as zeros, with the weighted visits and their weights."""
    (step, station, value), visit = visits, 0
    for now in range(1, len(sums)):
        total, weight = sums[now, 0], sums[now, 1]
        for stock in range(len(total)):
            total[stock], weight[stock] = fade * sums[now - 1, 0, stock], fade * sums[now - 1, 1, stock]
        while visit < len(step) and step[visit] < now:
            near = nearness[station[visit]]
            for stock in range(len(total)):
                total[stock] += near[stock] * value[visit]
                weight[stock] += near[stock]
            visit += 1


def _nearby_counts(visits: tuple[Array, Array, Array], nearness: Array, fade: float, steps: int) -> Array:
    """Return [step, stock] the average of the visits before each step, discounted by distance and by age.

    `visits` are their steps, stations and values, in order of step.
    """
    sums = np.zeros((steps, 2, nearness.shape[1]))
    _add_up_visits(visits, nearness, fade, sums)
    return sums[:, 0] / (sums[:, 1] + COUNT_PRIOR_WEIGHT)


class ToxinSetting:
    """All that does not depend on the parameters. It makes a `ToxinSystem` for any values of them."""

    def __init__(self, model: ToxinModel, problem: Problem, chosen: Array | None = None) -> None:
        """`chosen` are the stocks to keep, in order. They must include all that have results."""
        stocks, counts = as_stocks(problem.sites), problem.counts
        assert counts is not None
        chosen = np.arange(len(stocks)) if chosen is None else chosen
        self.model, self.calendar, self.limit = model, problem.calendar, toxin_limit(problem)
        observed = censored_below(problem.observed, model.floor) if model.floor else problem.observed
        self.observed = observed._replace(site=np.searchsorted(chosen, observed.site))
        known = {name: k for k, name in enumerate(model.species)}
        self._species = np.array([known.get(stocks.species[stock], -1) for stock in chosen])
        here = stocks.place[chosen], positions(stocks)[chosen]
        degrees = stocks.lonlat is not None
        self._km = _distances_km(*here, *here, degrees)
        np.fill_diagonal(self._km, np.inf)
        if model.usual_count:
            counts = counts[counts["step"] >= 0]
            level = np.log1p(counts["cells"] / model.usual_count) - model.count_mean
            visits = level.groupby([counts["step"], counts["place"]]).mean().reset_index().to_numpy(float)
            stations = counts.groupby("place")[["east", "north"]].first()
            places = stations.index.to_numpy()
            self._visits = (
                visits[:, 0].astype(int),
                np.searchsorted(places, visits[:, 1]),
                visits[:, 2].copy(),
            )
            self._station_km = _distances_km(places, stations.to_numpy(float), *here, degrees)

    def observation(self, values: Mapping[str, float]) -> ObservationModel:
        pivot, sd = math.log(self.limit), values["result_sd"]
        crowding = Crowding(values["crowding"], pivot + math.log(values["capacity"]), pivot)
        outlier_sd = sd * (1 + values["outlier_ratio"])
        return ObservationModel(0.0, sd**-2, values["outliers"], outlier_sd, 0.0, 0.0, crowding)

    def results(self, values: Mapping[str, float]) -> ToxinResults:
        observation = self.observation(values)
        return ToxinResults(observation, *observation.as_levels(self.observed))

    def _by_species(self, values: Mapping[str, float], rate: str, otherwise: float) -> Array:
        own = [values[f"{rate}_{k + 1}"] for k in range(len(self.model.species))]
        return np.array([*own, otherwise])[self._species]

    def system(self, values: Mapping[str, float], steps: int, other_loss_score: float = 0.0) -> ToxinSystem:
        """Return the system at these values.

        A species without rates of its own has the common ones, made uncertain.

        Its loss is that many of `SPECIES_SD` from the common one. Its uptake's spread joins the site effect.
        """
        days, step = self.calendar.step_days, np.arange(-1, steps)
        angle = 2 * np.pi * (self.calendar.date_of(step).astype(float) + days / 2) / YEAR_DAYS
        waves = [wave(order * angle) for order in (1, 2) for wave in (np.sin, np.cos)]
        season = np.sum([values[name] * wave[1:] for name, wave in zip(SEASON, waves, strict=True)], axis=0)

        other_loss = values["loss"] * math.exp(SPECIES_SD["loss"] * other_loss_score)
        loss = self._by_species(values, "loss", other_loss)
        # Some of a step's uptake is lost again within the step.
        uptake = self._by_species(values, "uptake", values["uptake"]) * -np.expm1(-loss * days) / loss
        drive = np.log(uptake) + season[:, None]
        if self.model.usual_count:
            nearness = _nearness(self._station_km, values["cells_km"])
            fade = math.exp(-days / values["cells_days"])
            drive += values["cells_effect"] * _nearby_counts(self._visits, nearness, fade, steps)

        sds = [
            values[name] for name in ("spell_sd", "site_effect", "site_season", "site_season", "region_sd")
        ]
        variance = np.tile(np.square(sds), (len(loss), 1))
        variance[self._species < 0, 1] += SPECIES_SD["uptake"] ** 2
        crowding, level = self.observation(values).crowding, TABLE + math.log(self.limit)
        return ToxinSystem(
            drive=drive,
            log_kept=-loss * days,
            loadings=np.column_stack([np.ones((len(step), 2)), *waves[:2], np.ones(len(step))]),
            persistence=np.exp(
                -days / np.array([values["spell_days"], *3 * [values["site_days"]], values["region_days"]])
            ),
            variance=variance,
            sharing=values["sharing"] * _nearness(self._km, values["sharing_km"]),
            reach=_nearness(self._km, values["region_km"]),
            region_gain=values["region_gain"],
            carry_sd=values["carry_noise"] * math.sqrt(days),
            days=days,
            mean=crowding.undo(level),
            slope=crowding.slope(level),
        )
