"""The rules on results, with no model."""

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc.advice.closures import HazardAdvice
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.levels import URGENCY
from habsmc.advice.risks import risks_of
from habsmc.advice.standing import standings_on
from habsmc.study.series import CELLS, TOXIN
from tests.made_forecasts import made_forecast
from tests.toxin_cases import day, made_flesh, toxin_study

pytestmark = pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")


def by_rules(study, today):
    return HazardAdvice(study, standings_on(gather_evidence(study), day(today)), {})


def count_study(rows, sites="AB", zones=None, **forecast):
    """Rows are (day, site, result). The trigger is 100."""
    samples = pd.DataFrame(
        [(str(day(when)), *rest) for when, *rest in rows], columns=["date", "site", "count"]
    )
    places = pd.DataFrame({"site": list(sites), "zone": list(zones or sites)})
    settings = {"forecast": {"threshold": 100, **forecast}, "samples.detection_limit": 20}
    return habsmc.make_study(samples.astype(str), places, settings=settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "today", "advice", "reason", "needed"),
    [
        ({0: 99}, 14, "open", "clean", 0),
        ({0: 99}, 15, "unknown", "unsampled", 0),
        ({0: "<100"}, 0, "open", "clean", 0),
        ({0: 0, 7: "<200"}, 7, "unknown", "unclear", 0),
        ({0: 0, 7: ""}, 7, "unknown", "unclear", 0),
        ({0: 0, 7: ">50"}, 7, "watch", "doubtful", 0),
        ({0: 100}, 0, "close", "held", 2),
        ({0: 100, 1: 0}, 1, "close", "held", 1),
        ({0: 100, 1: 0, 2: 0}, 2, "close", "held", 1),
        ({0: 100, 1: 0, 3: 0}, 3, "watch", "high", 0),
        ({0: 100, 8: 0, 16: 0}, 16, "open", "clean", 0),
        ({0: 100, 7: 0, 14: ">50", 30: 0}, 30, "close", "held", 1),
        # Where the file gives times, 47 hours are too few, though they span two dates.
        ({0: 100, 1.5: 0, 3.5 - 1 / 24: 0}, 3, "close", "held", 1),
        ({0: 100, 1.5: 0, 3.5: 0}, 3, "watch", "high", 0),
        # Water moves on, but time alone opens nothing.
        ({0: 100}, 35, "close", "held", 2),
        ({0: 100}, 36, "unknown", "lapsed", 2),
        ({0: 100}, 900, "unknown", "lapsed", 2),
        ({0: 100, 90: 0}, 90, "unknown", "lapsed", 1),
        ({0: 100, 90: 0, 180: 0}, 180, "open", "clean", 0),
        ({0: 0, 7: 500}, 6, "open", "clean", 0),
    ],
)
def test_counts_close_and_reopen(counts, today, advice, reason, needed):
    rows = [(round(24 * when) / 24, "A", count) for when, count in counts.items()]
    found = by_rules(count_study(rows), today).findings["A"][0]
    assert (found.advice, found.reason, found.tests_needed) == (advice, reason, needed)


def test_a_closing_level_above_the_trigger_leaves_a_watch_between_them():
    rows = [(0, "A", 999), (0, "B", 1000), (0, "C", 1000), (7, "C", 500)]
    study = count_study(rows, "ABC", closing_level=1000, clear_tests=1)
    assert by_rules(study, 7).by_zone.to_dict() == {"A": "watch", "B": "close", "C": "watch"}


def test_beside_toxin_a_count_holds_its_zone_only_at_a_closing_level():
    for settings, advice in (({}, "watch"), ({"forecast__closing_level": 400}, "close")):
        study = toxin_study([(0, "A", "mussel", 0)], [(0, "A", 400)], **settings)
        assert by_rules(study, 0).by_zone["A"] == advice


def test_a_point_that_is_never_sampled_again_keeps_its_zone_from_opening_for_a_year():
    study = count_study([(0, "A", 500), *((when, "B", 0) for when in range(0, 400, 5))], zones="ZZ")
    assert [by_rules(study, today).by_zone["Z"] for today in (30, 360, 370)] == ["close", "unknown", "open"]


# Each is (taxon, result, laboratory). The study keeps only the first laboratory's rows.
CLEAN_ROWS = [("Dinophysis", result, "main") for result in ("0", "40", "<20", "ND")]
BAD_ROWS = [("Dinophysis", result, "main") for result in ("900", ">900", ">50", "", "<5000")]
BAD_ROWS += [("Dinophysis", "900", "other"), ("Dinophysis", "TNTC", "other")]
BAD_ROWS += [(name, "900", "main") for name in ("Dinophisis", "D. acuta", "")]
ZONES = dict(zip("ABCDE", "XXYZW", strict=True))


def messy_study(counts, flesh):
    def table(rows):
        rows = [(day(when), site, *cells) for when, site, cells in rows]
        return pd.DataFrame(rows, columns=["date", "site", "taxon", "result", "laboratory"])

    keys = {"where": {"laboratory": "main"}, "detection_limit": 20}
    settings = {"samples": keys | {"taxon": {"taxon": "Dinophysis*"}}, "forecast.threshold": 100}
    settings |= {"toxin": keys | {"threshold": 160}, "time.start": "2024-01-01"} if flesh else {}
    toxin = table(flesh).rename(columns={"taxon": "species"}).assign(species="mussel") if flesh else None
    return habsmc.make_study(
        table(counts), {"site": list(ZONES), "zone": list(ZONES.values())}, toxin=toxin, settings=settings
    )


def messy_rows(rng):
    rows = [(0, "A", CLEAN_ROWS[1])]
    for when, site in zip(rng.integers(0, 43, 30), rng.choice(list(ZONES), 30), strict=True):
        kinds = CLEAN_ROWS if rng.random() < 0.93 else BAD_ROWS
        rows.append((int(when), str(site), kinds[rng.integers(len(kinds))]))
    return rows


def with_a_random_forecast(study, rng):
    members = 5000 * (rng.random((100, 2, 5)) < rng.choice([0, 0, 0, 0.05, 0.3], 5))
    cells = made_forecast(members, names=tuple(ZONES), zones=tuple(ZONES.values()))
    forecasts = {CELLS: cells} | (
        {TOXIN: made_flesh(study, 42, rng.choice([20, 20, 500]))} if study.toxin else {}
    )
    rules = by_rules(study, 42)
    return rules, HazardAdvice(
        study, rules.standings, {kind: risks_of(own) for kind, own in forecasts.items()}
    )


@pytest.mark.slow
def test_in_messy_weeks_a_high_or_doubtful_row_never_leaves_its_zone_open():
    rng, were_open = np.random.default_rng(26), 0
    for trial in range(60):
        series = [messy_rows(rng), messy_rows(rng) if trial % 2 else []]
        before = by_rules(messy_study(*series), 42).by_zone
        site, cells = str(rng.choice(list(ZONES))), BAD_ROWS[trial // 2 % len(BAD_ROWS)]
        series[trial % 4 == 1].append((int(rng.integers(28, 43)), site, cells))
        rules, advice = with_a_random_forecast(messy_study(*series), rng)

        were_open += before[ZONES[site]] == "open"
        assert rules.by_zone[ZONES[site]] != "open", (trial, cells)
        assert (advice.by_zone.map(URGENCY) <= rules.by_zone.map(URGENCY)).all()
        worst = advice.species_table().drop_duplicates("zone").set_index("zone")["advice"]
        assert (
            worst.to_dict()
            == advice.zone_table().set_index("zone")["advice"].to_dict()
            == advice.by_zone.to_dict()
        )
    assert were_open >= 15  # or the test would show little
