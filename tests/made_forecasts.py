"""Forecasts made from given members, so that the right advice is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from habsmc.advice.decisions import Decisions
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.standing import standings_on
from habsmc.engines.ensemble import Ensemble
from habsmc.forecasting.forecast import Forecast
from habsmc.io.tables.csv_output import write_csv
from habsmc.model.observation import ObservationModel
from habsmc.study.calendar import Calendar
from habsmc.study.problem import make_problem
from habsmc.study.study import Study
from tests.builders import START, build_study

ORIGIN, THRESHOLD = 30, 1000.0
AWKWARD_NAMES = ("Ōpua <b>Bay</b> $1_$", "=1+1", '</script><i>"x" & {{ y }}', "007")

date_of = Calendar(START, 1).date_of


def made_forecast(
    concentration, rows=None, matrix=None, *, noise_sd=0.3, sources=None, choices=None, **site_fields
):
    """From members [member, horizon, site]. By default each site had a non-detect at the origin."""
    concentration = np.array(concentration, np.float32)
    members, _, count = concentration.shape
    rows = [(ORIGIN, site, 100, -1) for site in range(count)] if rows is None else rows
    study = build_study(np.eye(count) if matrix is None else matrix, rows, threshold=THRESHOLD)
    problem = make_problem(replace(study, sites=replace(study.sites, **site_fields)), date_of(ORIGIN))
    source_site, source_step = np.full((2, members, count), -1) if sources is None else sources
    ensemble = Ensemble(
        ORIGIN,
        concentration,
        ObservationModel(10.0, noise_sd**-2),
        np.zeros((5, 3, count)),
        source_site,
        source_step,
    )
    return Forecast(problem, ensemble, replace(study.forecast, **(choices or {})), seed=0)


def decided(forecast):
    """The decisions of a study that has just this forecast's counts."""
    problem = forecast.problem
    study = Study(problem.sites, None, problem.samples.drop(columns="step"), forecast=forecast.choices)
    return Decisions(study, standings_on(gather_evidence(study), problem.last_day), {problem.kind: forecast})


def moving_bloom(**options):
    """Four awkwardly named sites. A bloom leaves the first for the second; the last was never sampled."""
    concentration = np.zeros((200, 3, 4))
    concentration[:, 0, 0] = concentration[:140, 2, 1] = 5000
    sources = np.zeros((200, 4), int), np.full((200, 4), ORIGIN - 9)
    rows = [(ORIGIN, 0, 4000), (ORIGIN - 1, 1, 200), (ORIGIN, 2, 100, -1)]
    return made_forecast(concentration, rows, sources=sources, **{"names": AWKWARD_NAMES} | options)


def squares_across_the_date_line():
    """Site fields for `moving_bloom`: three squares, the first with a hole, and one point."""
    lonlat = np.array([[179.97, -17], [179.99, -17], [-179.99, -17], [-179.97, -17]])
    shapes = [shapely.box(*(centre - 0.008), *(centre + 0.008), ccw=False) for centre in lonlat[:3]]
    shapes[0] = shapes[0].difference(shapely.Point(lonlat[0]).buffer(0.002))
    return {"lonlat": lonlat, "shapes": (*shapes, None), "zones": ("North", "North", "Mid", "South")}


def results_folder(path, origin, zones, *, step_days=7, steps=3, **columns):
    """What an overview reads of a forecast, from each zone's (advice, risk). The last one is kept."""
    folder, origin = Path(path), pd.Timestamp(origin)
    if (folder / "closures.csv").exists():
        (folder / "closures.csv").replace(folder / "closures-previous.csv")
    advice, risk = zip(*zones.values(), strict=True)
    dates = {"origin": origin, "until": origin + pd.Timedelta(days=steps * step_days - 1)}
    closures = pd.DataFrame({**dates, "zone": list(zones), "risk": risk, "advice": advice, **columns})
    write_csv(closures, folder / "closures.csv")
    write_csv(pd.DataFrame({"origin": origin, "horizon": range(steps)}), folder / "forecast.csv")
    return folder
