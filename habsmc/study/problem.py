"""A study as it stood on one date, on a grid of steps: what every filter and sampler takes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.study.calendar import Calendar, as_days
from habsmc.study.choices import ModelChoices
from habsmc.study.defaults import Defaults, take_defaults, with_detection_limits
from habsmc.study.limits import check_steps
from habsmc.study.samples import Observations, make_observations
from habsmc.study.series import CELLS, SeriesKind
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.transport import Flow, make_flow


@dataclass(frozen=True, eq=False)
class Problem:
    """Nothing here depends on a sample or covariate later than the date it was made for.

    last_day    that date
    steps       the number of steps up to and including that date's
    samples     the study's table with limits filled in and a `step` column, in the order of `observed`
    covariates  the study's table with a `step` column
    outlook     the study's expected covariates in the steps after the last, with a `step` column
    counts      for toxin, the study's counts of cells, with a `step` column
    """

    sites: Sites
    flow: Flow
    transport_origin: str
    kernel_km: float | None
    model: ModelChoices
    threshold: float | None
    defaults: Defaults
    last_day: np.datetime64
    steps: int
    samples: pd.DataFrame
    observed: Observations
    covariates: pd.DataFrame | None
    outlook: pd.DataFrame | None = None
    kind: SeriesKind = CELLS
    counts: pd.DataFrame | None = None

    @property
    def calendar(self) -> Calendar:
        return self.defaults.calendar


def _last_day(study: Study, until: Any) -> Array:
    if until is None and study.samples.empty:
        raise InputError(f"{study.name}: there are no samples. Add some, or give a date with --until.")
    with suppress(ValueError, TypeError):
        day = as_days(study.samples["date"].max() if until is None else until)
        if not np.isnat(day):
            return day
    raise InputError(f'"{until}" is not a date. Write it as 2024-01-31.')


def _known(table: pd.DataFrame | None, last_day: Array, calendar: Calendar) -> pd.DataFrame | None:
    """Return the rows of a dated table up to `last_day`, with their steps."""
    if table is None:
        return None
    table = table[as_days(table["date"]) <= last_day]
    return table.assign(step=calendar.step_of(table["date"]))


def make_problem(study: Study, until: Any = None, frozen: Defaults | None = None) -> Problem:
    """Return the study up to and including the date `until`, by default that of its last sample."""
    last_day = _last_day(study, until)
    samples = study.samples[as_days(study.samples["date"]) <= last_day]
    defaults = take_defaults(study, samples, frozen)
    calendar = defaults.calendar
    steps = int(calendar.step_of(last_day)) + 1
    if steps < 1:
        raise InputError(
            f"{last_day} is before the study starts, on {defaults.start}. Give a later date, or an "
            f"earlier time.start."
        )
    check_steps(steps, calendar.step_days, len(study.sites), f"From {defaults.start} to {last_day}")

    samples = with_detection_limits(study, samples, defaults).assign(step=calendar.step_of(samples["date"]))
    if early := int((samples["step"] < 0).sum()):
        warn(
            f"Left out {early:,} of the samples, from before the first step, on {defaults.start}. "
            "Set an earlier time.start to use them."
        )
    order = ["step", "site", "censor", "value", "error", "date"]
    samples = samples[samples["step"] >= 0].sort_values(order, ignore_index=True)
    outlook = study.outlook
    if outlook is not None:
        outlook = outlook.assign(step=calendar.step_of(outlook["date"]))
        outlook = outlook[outlook["step"] >= steps]
    return Problem(
        sites=study.sites,
        flow=make_flow(study.transport, calendar),
        transport_origin=study.transport.origin,
        kernel_km=study.transport.kernel_km,
        model=study.model_in_force,
        threshold=study.forecast.threshold,
        defaults=defaults,
        last_day=np.datetime64(last_day.item(), "D"),
        steps=steps,
        samples=samples,
        observed=make_observations(samples, steps),
        covariates=_known(study.covariates, last_day, calendar),
        outlook=outlook,
        kind=study.kind,
        counts=_known(study.counts, last_day, calendar),
    )


def since_step(problem: Problem, first: int) -> Problem:
    """Return the problem as if it began at step `first`, without its covariates."""
    samples = problem.samples[problem.samples["step"] >= first].reset_index(drop=True)
    samples, schedule = samples.assign(step=samples["step"] - first), problem.flow.schedule
    return replace(
        problem,
        flow=problem.flow._replace(schedule=schedule[min(first, len(schedule) - 1) :]),
        defaults=replace(problem.defaults, start=str(problem.calendar.date_of(first))),
        steps=problem.steps - first,
        samples=samples,
        observed=make_observations(samples, problem.steps - first),
        covariates=None,
        outlook=None,
    )
