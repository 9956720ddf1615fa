"""After a quiet year, the default model believes a large bloom as soon as a second result agrees."""

import numpy as np
import pandas as pd
import pytest

import habsmc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

TRIGGER, LIMIT = 1000, 160
NAMES = ["Alder", "Birch", "Cedar", "Dogwood", "Elm"]
SITES = pd.DataFrame({"site": NAMES, "x": 6000.0 * np.arange(5), "y": 0.0})
WEEKS = pd.date_range("2023-01-02", periods=56, freq="7D")
QUIET = 52
CURRENT = 0.6 * np.eye(5) + 0.25 * np.eye(5, k=1) + 0.05 * np.eye(5, k=-1)


def quiet_year(kind):
    """Weekly results that are mostly not detected, and never near the level."""
    rng, rows = np.random.default_rng(1), pd.MultiIndex.from_product([WEEKS, NAMES], names=["date", "site"])
    low, unit = ("<10", 10) if kind == "toxin" else ("<40", 40)
    found = rng.poisson(0.4, len(rows)) * unit
    return rows.to_frame(index=False).assign(result=np.where(found, found.astype(str), low))


def study_of(kind, table):
    if kind == "toxin":
        return habsmc.make_study(sites=SITES, toxin=table, settings={"toxin.threshold": LIMIT})
    transport = CURRENT if kind == "currents" else None
    return habsmc.make_study(table, SITES, transport, settings={"forecast.threshold": TRIGGER})


@pytest.fixture(scope="module", params=["counts", "currents", "toxin"])
def risks_after(request, tmp_path_factory):
    """Gives the risks by zone, after weeks in each of which some sites have bottles at `times` the level."""
    kind, folder = request.param, tmp_path_factory.mktemp("quiet")
    quiet, level = quiet_year(kind), LIMIT if kind == "toxin" else TRIGGER
    habsmc.Tracker(folder).update(study_of(kind, quiet), until=WEEKS[QUIET - 1])

    def risks(*weeks, times=40):
        table = quiet[quiet["date"] < WEEKS[QUIET + len(weeks)]]
        for date, high in zip(WEEKS[QUIET:], weeks, strict=False):
            factors = 1 + 0.1 * np.arange(len(high))
            bottles = pd.DataFrame({"date": date, "site": high, "result": (times * level * factors).round()})
            table = pd.concat([table[(table["date"] != date) | ~table["site"].isin(high)], bottles])
        tracker = habsmc.Tracker(copy := tmp_path_factory.mktemp("week"))
        habsmc.Tracker(folder).save(copy)
        closures = tracker.forecast(study_of(kind, table.astype({"result": str}))).closures
        return closures.set_index("zone")["risk"]

    return risks


@pytest.mark.parametrize("times", [40, 500])
@pytest.mark.parametrize(
    "weeks",
    [[["Cedar"], ["Cedar"]], [["Cedar"] * 3], [NAMES]],
    ids=["two weeks", "three bottles", "every site"],
)
def test_results_that_agree_are_believed(risks_after, weeks, times):
    assert risks_after(*weeks, times=times)[weeks[-1]].min() >= 0.8


def test_a_calm_week_stays_calm(risks_after):
    assert risks_after([]).max() < 0.02


def test_a_lone_result_raises_the_risk_until_clean_ones_follow(risks_after):
    alarmed, resampled = risks_after(["Cedar"]), risks_after(["Cedar"], [], [])
    assert alarmed["Cedar"] > 0.2
    assert resampled.max() < 0.05
