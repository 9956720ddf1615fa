from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from habsmc.advice.decisions import decide
from habsmc.study.series import CELLS, TOXIN
from tests.made_forecasts import made_forecast
from tests.toxin_cases import day, made_flesh, toxin_study


def decisions_on(rows, today, toxin=20.0, cells=None, **options):
    """By default the model is sure that all is well."""
    study = toxin_study(rows, **options)
    return decide(
        study, ({CELLS: cells} if cells else {}) | {TOXIN: made_flesh(study, today, toxin)}, day(today)
    )


def advised(*arguments, **options):
    """The closures by zone, and the next tests."""
    decisions = decisions_on(*arguments, **options)
    return decisions.closures.set_index("zone"), decisions.next_tests


@pytest.mark.slow
@pytest.mark.parametrize(
    ("results", "today", "advice", "needed"),
    [
        ({0: 159}, 0, "open", 0),
        ({0: 160}, 0, "close", 2),
        ({0: ">160"}, 0, "close", 2),
        ({0: 200}, 900, "close", 2),  # time reopens nothing
        ({0: 200, 7: 50}, 7, "close", 1),
        ({0: 200, 7: 50, 8: 50}, 8, "close", 1),  # too soon
        ({0: 200, 7: 50, 8: 50, 9: "ND"}, 9, "watch", 0),  # cleared, but it is still recent
        ({0: 200, 7: 50, 15: 50}, 15, "open", 0),
        ({0: 200, 7: 50, 14: 170, 21: 50}, 21, "close", 1),
        ({0: 200, 7: 50, 14: "<200"}, 14, "close", 2),  # bounds that settle nothing
        ({0: 200, 7: 50, 14: ">100", 21: 50}, 21, "close", 1),
        ({0: 200, 7: 50}, 100, "close", 2),  # the clean result has grown old
        ({0: 200, 7: 50, 100: 50}, 100, "close", 1),
        ({0: 200, 7: 50, 14: 50}, 60, "unknown", 0),
        ({0: "<200"}, 0, "unknown", 0),
        ({0: 50, 7: 200}, 6, "open", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The detection limit is not below")
def test_results_close_and_reopen_whatever_the_model_believes(results, today, advice, needed):
    row = advised([(when, "A", "mussel", result) for when, result in results.items()], today)[0].loc["A"]
    assert (row["advice"], row["tests_needed"], row["basis"]) == (advice, needed, "toxin")
    assert pd.isna(row["reopening"])


def test_the_rule_follows_the_study():
    rows = [(when, "A", "mussel", result) for when, result in {0: 200, 3: 50, 6: 50, 10: 50}.items()]
    assert advised(rows, 10, toxin__clear_tests=3)[0].loc["A", "tests_needed"] == 0
    assert advised(rows, 10, toxin__clear_tests=3, toxin__clear_gap_days=7)[0].loc["A", "tests_needed"] == 1


def test_only_the_same_site_and_species_can_clear_a_zone():
    rows = [(0, "A", "mussel", 200), (0, "A", "mussel", 30)]
    rows += [(when, *stock, 0) for when in (3, 7) for stock in (("A", "oyster"), ("B", "mussel"))]
    assert advised(rows, 7, zones=["Bay", "Bay"])[0].loc["Bay", "tests_needed"] == 2


def test_a_result_from_before_the_first_step_still_closes():
    with pytest.warns(UserWarning, match="before the first step"):
        closures, _ = advised([(-30, "A", "mussel", 200), (0, "B", "mussel", 0)], 0)
    assert closures["advice"].to_dict() == {"A": "close", "B": "open"}


def test_one_species_does_not_vouch_for_another():
    closures, tests = advised([(0, "A", "mussel", 0), (60, "A", "oyster", 0)], 60)
    assert closures["advice"].to_dict() == {"A": "unknown", "B": "unknown"}
    assert tests[["species", "reason", "date"]].to_numpy().tolist() == [["mussel", "overdue", day(61)]]


@pytest.mark.slow
def test_the_date_under_the_limit_and_the_test_that_goes_with_it():
    falls = np.repeat([2, 3, 9], [20, 160, 20])
    toxin = np.where(np.arange(55) < falls[:, None], 500.0, 20.0)[..., None]
    toxin[:, 1] = 20  # a dip of one week is no fall
    closures, tests = advised([(0, "A", "mussel", 500)], 0, toxin)
    assert closures.loc["A", ["under_limit_early", "under_limit", "under_limit_late"]].tolist() == [
        day(7),
        day(21),
        day(63),
    ]
    assert closures.loc["A", "beyond_horizon"]
    toxin[:, 1] = 500
    assert advised([(0, "A", "mussel", 500)], 0, toxin)[1]["date"].tolist() == [day(21)]

    closures, tests = advised([(0, "A", "clam", 500)], 0, 500.0)
    assert pd.isna(closures.loc["A", "under_limit"])
    assert tests["date"].tolist() == [day(28)]
    assert advised([(0, "A", "clam", 500), (5, "A", "clam", 90)], 5)[1]["date"].tolist() == [day(7)]


@pytest.mark.slow
def test_cells_call_for_tests_and_close_only_on_a_high_count_without_clean_flesh():
    names = tuple("ABCDEFGH")
    water = np.zeros((200, 3, 8))
    water[:, :, [1, 4, 6, 7]] = 5000
    cells = made_forecast(water, names=names)
    cells = replace(cells, problem=replace(cells.problem, transport_origin="kernel"))
    rows = [(30, site, "mussel", 100) for site in "ABD"] + [(0, "C", "mussel", 0)]
    rows += [(15, site, "mussel", 0) for site in "GH"]
    counts = [(30, site, 100 if site in "BEG" else 0) for site in names]
    toxin = np.full((200, 55, 6), 20.0)
    toxin[:100, 2:4, 0] = 300
    closures, tests = advised(rows, 30, toxin, cells, sites=names, counts=counts)
    assert closures[["advice", "basis", "reason"]].agg(" ".join, axis=1).to_dict() == {
        **{"A": "close toxin risk", "B": "watch cells high", "C": "unknown toxin unsampled"},
        **{"D": "open toxin clean", "E": "close cells untested", "F": "open cells clean"},
        **{"G": "close cells untested", "H": "watch cells risk"},
    }
    assert closures.loc["A", "risk"] == closures.loc["A", "toxin_risk"] == 0.5
    assert closures.loc["B", "risk"] == closures.loc["B", "cells_risk"] > 0.99
    assert pd.isna(closures.loc["B", "close_by"])
    assert closures.loc["A", "under_limit"] == day(28 + 4 * 7)
    assert closures.loc[["E", "F"], "toxin_risk"].isna().all()
    assert (tests["site"] + " " + tests["reason"]).tolist() == [
        "A risk",
        "B cells",
        "G cells",
        "H cells",
        "C overdue",
        "E cells",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transport", "risk", "advice"),
    [("kernel", 0.7, "open"), ("kernel", 0.9, "watch"), ("file", 0.1, "watch")],
)
def test_over_clean_flesh_cells_matter_only_if_very_likely_or_carried(transport, risk, advice):
    members = np.where(np.arange(200)[:, None, None] < 200 * risk, 5000, np.zeros((200, 3, 2)))
    cells = made_forecast(members, names=("A", "B"))
    cells = replace(cells, problem=replace(cells.problem, transport_origin=transport))
    assert (
        advised([(30, "A", "mussel", 0)], 30, cells=cells, counts=[(30, "A", 0)])[0].loc["A", "advice"]
        == advice
    )


def test_each_species_has_its_own_limit_and_advice():
    rows = [(0, "A", "razor clam", 200), (0, "A", "mussel", 30), (0, "A", "crab", 200), (0, "B", "crab", 300)]
    decisions = decisions_on(rows, 0, toxin=[200, 30, 200, 300], toxin__threshold={"Crab*": 300, "*": 160})
    species = decisions.species.set_index(["zone", "species"])
    assert species["advice"].to_dict() == {
        **{
            ("A", "razor clam"): "close",
            ("B", "crab"): "close",
            ("A", "crab"): "open",
            ("A", "mussel"): "open",
        }
    }
    assert species.loc[("A", "razor clam"), ["tests_needed", "result", "result_date"]].tolist() == [
        2,
        200,
        day(0),
    ]
    assert decisions.closures.set_index("zone").loc["A", "species"] == "razor clam"
    assert (decisions.lead.table["p_exceed"][:4] > 0.5).tolist() == [False, False, True, True]


def test_species_that_reach_the_closing_level_only_together_close_the_likeliest():
    toxin = np.full((200, 55, 2), 20.0)
    toxin[:20, :, 0] = toxin[20:50, :, 1] = 500
    decisions = decisions_on([(0, "A", "clam", 20), (0, "A", "mussel", 20)], 0, toxin, sites="A")
    assert decisions.species.set_index("species")["advice"].to_dict() == {"mussel": "close", "clam": "watch"}
