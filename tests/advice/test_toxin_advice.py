import numpy as np
import pandas as pd
import pytest
from habsmc.advice.flesh_decisions import advise_on_flesh
from habsmc.advice.toxin_closures import joint_closures

from habsmc.advice.closures import closure_table
from tests.made_forecasts import made_forecast
from tests.toxin_cases import day, made_flesh, toxin_study


def advised(rows, today, toxin=20.0, cells=None, **options):
    """The closures by zone, and the next tests. By default the model is sure that all is well."""
    study = toxin_study(rows, **options)
    water = cells and closure_table(cells)
    advice = advise_on_flesh(made_flesh(study, today, toxin), cells, water)
    return joint_closures(study.sites, water, advice.closures).set_index("zone"), advice.next_tests


@pytest.mark.parametrize(
    ("results", "today", "advice", "needed"),
    [
        ({0: 159}, 0, "open", 0),
        ({0: 160}, 0, "close", 2),
        ({0: ">160"}, 0, "close", 2),
        ({0: 200}, 900, "close", 2),  # time reopens nothing
        ({0: 200, 7: 50}, 7, "close", 1),
        ({0: 200, 7: 50, 8: 50}, 8, "close", 1),  # too soon
        ({0: 200, 7: 50, 8: 50, 9: "ND"}, 9, "open", 0),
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
    assert advised(rows, 10, toxin__clear_tests=3)[0].loc["A", "advice"] == "open"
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


def test_each_piece_of_advice_names_its_basis():
    names = tuple("ABCDEFG")
    water = np.zeros((200, 3, 7))
    water[:, :, [1, 4, 6]] = 5000
    cells = made_forecast(water, names=names)
    rows = [(30, "A", "mussel", 100), (30, "B", "mussel", 0), (0, "C", "mussel", 0), (30, "D", "mussel", 0)]
    rows.append((15, "G", "mussel", 0))
    toxin = np.full((200, 55, 5), 20.0)
    toxin[:100, 2:4, 0] = 300
    closures, tests = advised(rows, 30, toxin, cells, sites=names)
    assert (closures["advice"] + " " + closures["basis"]).to_dict() == {
        **{"A": "close toxin", "B": "watch cells", "C": "unknown toxin"},
        **{"D": "open toxin", "E": "close cells", "F": "open cells", "G": "close cells"},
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
        "C overdue",
        "E cells",
    ]
