from dataclasses import replace

import numpy as np
import pytest

from habsmc.advice.decisions import decide
from habsmc.advice.dormancy import dormant_zones
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.standing import standings_on
from habsmc.report.figures.maps import risk_map
from habsmc.study.series import TOXIN
from tests.builders import build_study
from tests.made_forecasts import AWKWARD_NAMES, ORIGIN, date_of, decided, made_forecast, moving_bloom
from tests.report.test_page import Page
from tests.toxin_cases import day, made_flesh, toxin_study


def dormant(study, today):
    return dormant_zones(standings_on(gather_evidence(study), day(today)), None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far from the others")
def test_a_zone_is_dormant_two_years_after_its_last_sample_of_any_kind():
    flesh = [(0, "A", "clam", 20), (0, "B", "clam", 20), (0, "C", "clam", 900), (731, "D", "clam", 20)]
    counts = [(1, "B", 0), (0, "D", 0), (0, "E", 5000), (2000, "E", 0)]
    study = toxin_study(flesh, counts, "ABCDEF")
    # B is a day short, a result holds C, D is tested, and F has never been sampled.
    assert dormant(study, 731) == dormant(study, 1999) == {"A", "E"}
    assert dormant(study, 730) == set()
    assert dormant(study, 2000) == {"A", "B", "D"}
    assert dormant(toxin_study(flesh, counts, "ABCDEF", zones=list("XYYXZZ")), 731) == {"Z"}


def test_the_currents_keep_a_site_in_play():
    """Site 1 drains to the station at site 0, 2 is at risk, 3 is the source of that, and 4 is idle."""
    matrix, members = np.eye(5), np.zeros((50, 2, 5))
    matrix[1, :2], members[:, :, 2] = 0.5, 5000
    rows = [(ORIGIN, 0, 100, -1)]
    study = build_study(matrix, rows + [(-800, site, 100, -1) for site in range(5)], threshold=1000)
    standings = standings_on(gather_evidence(study), date_of(ORIGIN))
    cells = made_forecast(members, rows, matrix, sources=(np.full((50, 5), 3), np.full((50, 5), 20)))
    assert dormant_zones(standings, cells) == {"S5"}
    by_distance = replace(cells, problem=replace(cells.problem, transport_origin="kernel"))
    assert dormant_zones(standings, by_distance) == {"S2", "S3", "S4", "S5"}


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{}, {"xy": None}])
def test_a_dormant_site_keeps_its_advice_and_is_listed_apart(fields):
    name, whole = AWKWARD_NAMES[1], moving_bloom(**fields)
    forecast = replace(whole, dormant=frozenset([name]))
    advice, before = decided(forecast), decided(whole)
    assert advice.closures.drop(columns="dormant").equals(before.closures.drop(columns="dormant"))
    assert advice.closures.loc[advice.closures["dormant"], "zone"].tolist() == [name]
    assert name in set(before.next_samples["site"])
    assert set(advice.next_samples["site"]) == set(AWKWARD_NAMES) - {name}
    page = Page(forecast)
    assert "Close 1 of 3 sites." in page.text and f"If harvested, close {name}." in page.text
    table, apart = (
        page.html.split(f'id="{part}"')[1].split("</section>")[0] for part in ("closures", "dormant")
    )
    assert name in apart and name not in table
    risk_map(forecast, advice).draw_without_rendering()


def test_no_flesh_test_is_advised_in_a_dormant_zone():
    for last, tested in ((700, {"A", "B"}), (800, {"B"})):
        study = toxin_study([(0, "A", "clam", 20), (last, "B", "clam", 20)])
        assert (
            set(decide(study, {TOXIN: made_flesh(study, last, toxin=500)}, day(last)).next_tests["site"])
            == tested
        )
