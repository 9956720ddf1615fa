from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from habsmc.advice.ties import current_ties
from habsmc.study.problem import make_problem
from habsmc.study.transport import Transport
from tests.builders import build_study
from tests.made_forecasts import ORIGIN, THRESHOLD, date_of, decided, made_forecast


def by_zone(*arguments, **options):
    return decided(made_forecast(*arguments, **options)).closures.set_index("zone")


def test_a_zones_risk_comes_from_joint_draws():
    # Every site has the same marginal risk. In one zone the sites exceed together, in the other apart.
    members = np.zeros((99, 2, 4))
    members[:15, 1, [0, 2]] = members[:15, 0, 1] = members[15:30, 1, 3] = THRESHOLD
    table = by_zone(members, zones=("together", "apart", "together", "apart"))
    assert table["risk"].to_dict() == pytest.approx({"apart": 0.305, "together": 0.155})
    assert table["advice"].tolist() == ["close", "watch"]
    assert table.loc["apart", "risk_now"] == pytest.approx(0.155)
    assert table.loc["apart", "close_by"] == date_of(ORIGIN + 1)


def test_the_study_sets_the_risk_levels_and_reaching_one_is_enough():
    members = np.zeros((99, 1, 3))
    members[:12, 0, 0] = members[:11, 0, 1] = 2 * THRESHOLD
    table = by_zone(members, choices={"close_risk": 0.125, "watch_risk": 0.1})
    assert table["advice"].to_dict() == {"S1": "close", "S2": "watch", "S3": "open"}
    assert table["risk"].min() > 0


def test_reopening_waits_out_a_lull_and_says_when_it_is_beyond_the_horizon():
    members = np.zeros((50, 5, 3))
    members[:, [0, 2], 0] = members[:, 4, 1] = 2 * THRESHOLD
    table = by_zone(members)
    assert table.loc["S1", "reopening"] == date_of(ORIGIN + 3)
    assert table["beyond_horizon"].to_dict() == {"S1": False, "S2": True, "S3": False}
    assert table.loc[["S2", "S3"], "reopening"].isna().all()


def test_a_risk_that_adds_up_slowly_does_not_reopen_before_it_closes():
    members = np.zeros((100, 3, 1))
    members[:8, 0] = members[8:16, 1] = members[16:24, 2] = THRESHOLD
    row = by_zone(members).loc["S1"]
    assert row["close_by"] == date_of(ORIGIN + 2) and row["beyond_horizon"] and pd.isna(row["reopening"])


def test_a_low_risk_is_open_only_where_a_sample_could_have_shown_a_bloom():
    recent, stale, too_coarse = (ORIGIN - 14, 0, 100, -1), (ORIGIN - 15, 1, 100, -1), (ORIGIN, 2, 5000, -1)
    table = by_zone(np.zeros((50, 2, 4)), [recent, stale, too_coarse])
    assert table["advice"].to_dict() == {"S1": "open", "S2": "unknown", "S3": "unknown", "S4": "unknown"}
    assert pd.isna(table.loc["S4", "last_sample"])


def test_one_station_does_not_speak_for_a_large_zone():
    rows = [(ORIGIN, 0, 100, -1), (ORIGIN, 4, 100, -1)]
    table = by_zone(np.zeros((50, 1, 9)), rows, zones=("small",) * 4 + ("large",) * 5)
    assert table["advice"].to_dict() == {"small": "open", "large": "unknown"}


def test_a_large_zone_is_not_on_watch_for_its_size():
    members = np.zeros((999, 1, 11))
    members[np.arange(100), 0, np.arange(100) % 10] = members[:60, 0, 10] = THRESHOLD
    table = by_zone(members, zones=("large",) * 10 + ("small",))
    assert table["advice"].to_dict() == {"small": "watch", "large": "open"}
    assert table.loc["large", ["risk", "site_risk"]].tolist() == pytest.approx([0.1005, 0.0105])


@pytest.mark.slow
def test_a_site_that_is_not_harvested_gets_no_advice_but_its_results_count():
    members, rows = np.zeros((50, 2, 5)), [(ORIGIN, site, 100, -1) for site in range(4)] + [(ORIGIN, 4, 9000)]
    members[:25, :, [0, 2]] = THRESHOLD
    zones, harvested = ("pier", "bay", "bay", "cove", "cove"), np.array([0, 1, 0, 1, 0], bool)
    decisions = decided(made_forecast(members, rows, zones=zones, harvested=harvested))
    assert decisions.closures[["zone", "advice", "sites"]].to_numpy().tolist() == [
        ["cove", "close", 1],
        ["bay", "open", 1],
    ]
    assert set(decisions.next_samples["site"]) == {"S2", "S4"}


def test_a_station_with_anything_against_it_speaks_for_no_other_site():
    matrix, clean = [[1, 0], [0.5, 0.5]], [(ORIGIN - 7, 0, 100, -1)]
    assert by_zone(np.zeros((50, 1, 2)), clean, matrix).loc["S2", "advice"] == "open"
    assert (
        by_zone(np.zeros((50, 1, 2)), [*clean, (ORIGIN, 0, 500, 1)], matrix).loc["S2", "advice"] == "unknown"
    )


def test_a_zone_where_the_filter_has_failed_is_not_open():
    forecast = made_forecast(np.zeros((50, 1, 2)))
    forecast.ensemble.diagnostics["untrusted"] = {"S2": "It collapsed."}
    assert decided(forecast).advice.by_zone.to_dict() == {"S1": "open", "S2": "unknown"}


def test_no_samples_leave_every_zone_unknown():
    assert set(by_zone(np.zeros((50, 1, 2)), [])["advice"]) == {"unknown"}


def test_seen_sites_match_a_dye_carried_forward_through_dated_transport():
    rng, count = np.random.default_rng(3), 40
    matrices = [0.8 * np.eye(count) + 0.06 * (rng.random((count, count)) < 0.04) for _ in range(2)]
    volume = rng.lognormal(size=count)
    rows = [(int(rng.integers(10, ORIGIN)), site, rng.choice([50, 300]), -1) for site in range(10)]
    transport = Transport(tuple(map(sparse.csr_array, matrices)), date_of([0, 22]))
    study = replace(build_study(matrices[0], rows, volume=volume), transport=transport)
    problem = make_problem(study, date_of(ORIGIN))

    expected = np.zeros(count, bool)
    for released in range(ORIGIN - 14, ORIGIN + 1):
        mass = np.diag(THRESHOLD * volume)  # [released at, now at]
        for now in range(released, ORIGIN + 1):
            for step, site, limit, _ in rows:
                expected |= (step == now) & (mass[:, site] / volume[site] >= limit)
            mass = mass @ problem.flow.matrix(now + 1).toarray()
    assert 2 < expected[10:].sum() < 28
    tied = pd.Index(problem.sites.names).isin(current_ties(problem, THRESHOLD)["site"])
    np.testing.assert_array_equal(tied[10:], expected[10:])
    assert current_ties(replace(problem, transport_origin="kernel"), THRESHOLD).empty
