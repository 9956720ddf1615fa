import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.report.page import Report
from habsmc.report.wording import percent
from habsmc.study.series import CELLS
from tests.made_forecasts import AWKWARD_NAMES, ORIGIN, decided, made_forecast, moving_bloom
from tests.made_forecasts import squares_across_the_date_line as polygons


class Page(HTMLParser):
    """A rendered report: the text that a reader sees, and every tag."""

    def __init__(self, forecast, notes=(), **options):
        super().__init__()
        self.tags, self.pieces = [], []
        decisions = decided(forecast)
        self.html = Report(
            replace(decisions, study=replace(decisions.study, notes=notes)), **{"title": "Test"} | options
        ).render()
        self.feed(self.html)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.cdata_elem is None:
            self.pieces.append(data)


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{}, {"xy": None}, polygons(), {"xy": np.zeros((4, 2))}])
def test_names_stay_text_and_the_page_needs_no_network(fields):
    page = Page(moving_bloom(**fields), title=AWKWARD_NAMES[2], notes=[AWKWARD_NAMES[0]])
    for name in AWKWARD_NAMES:
        assert name in page.text
    assert "<b>Bay" not in page.html and '<i>"x"' not in page.html
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert sum("data-site" in attributes for _, attributes in page.tags) == 4
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"\b(nan|NaT|inf)\b|https?:", page.html)


def test_the_answer_comes_first():
    text = Page(moving_bloom()).text
    parts = [
        "Close 2 of 4 sites.",
        "taken on 31 Jan 2024. The trigger",
        "not replace toxin testing",
        "50% of sites",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "After 2 Feb" in text


def test_changes_are_told_from_a_saved_closures_table(tmp_path):
    before = decided(moving_bloom()).closures.set_index("zone")
    before.loc[list(AWKWARD_NAMES), "advice"] = ["close", "open", "close", "close"]
    write_csv(before.reset_index().assign(origin=pd.Timestamp("2024-01-24")), tmp_path / "closures.csv")
    text = Page(moving_bloom(), previous=read_csv(tmp_path / "closures.csv")).text
    assert "since the forecast of 24 Jan 2024" in text
    assert "Newly advised to close (1): =1+1." in text
    assert f"May reopen, subject to toxin tests (1): {AWKWARD_NAMES[2]}." in text
    assert "the samples say little (1): 007." in text


@pytest.mark.parametrize(
    "rows, words",
    [
        ([], "no samples yet"),
        ([(2, 0, 100, -1)], "too little to call any site safe"),
        ([(ORIGIN, 0, 2e3)], "Closed by a count: S1."),
    ],
)
def test_weak_or_contrary_samples_are_flagged_at_the_top(rows, words):
    text = Page(made_forecast(np.zeros((50, 1, 1)), rows)).text
    assert text.index(words) < text.index("What changed")


def test_runaway_growth_is_drawn_inside_the_chart():
    page = Page(made_forecast(np.full((50, 2, 1), 3e38)))
    (median,) = [
        attributes["d"]
        for tag, attributes in page.tags
        if (tag, attributes.get("class")) == ("path", "median")
    ]
    assert all(0 <= float(number) <= 320 for number in re.split("[ ,]", median[1:]))


def test_a_filter_warning_or_a_lost_backtest_is_flagged():
    forecast = moving_bloom()
    assert "Take care" not in Page(forecast).text
    ensemble = replace(forecast.ensemble, diagnostics={"warnings": ["It collapsed."]})
    scores = pd.DataFrame({"score": ["brier", "hits", "misses", "false_alarms", "coverage_80"]}).assign(
        horizon=1, samples=900, habsmc=0.1234, climatology=0.2, persistence=0.1,
        minus_climatology_low=-0.1, minus_climatology_high=-0.05,
        minus_persistence_low=0.01, minus_persistence_high=0.04,
    )  # fmt: skip
    text = Page(replace(forecast, ensemble=ensemble), scores={CELLS: scores}).text
    assert text.count("Take care") == 2 and "It collapsed." in text and "0.1234" in text
    assert "clearly worse than persistence" in text and "clearly better than climatology" in text


def test_a_risk_is_never_rounded_to_certainty_or_across_a_level():
    shown = [percent(risk, (0.05, 0.2)) for risk in (0.0004, 0.0496, 0.1999, 0.2, 0.9996)]
    assert shown == ["<1%", "4.9%", "19.9%", "20%", ">99%"]


def test_a_map_is_never_calmer_than_the_table():
    rows = [
        (ORIGIN, 0, 2e3),
        (ORIGIN, 1, 500, 1),
        (ORIGIN, 2, 100, -1),
        (ORIGIN, 3, 100, -1),
        (ORIGIN, 3, 5e3, -1),
    ]
    page = Page(made_forecast(np.zeros((50, 2, 4)), rows))
    classes = [attributes["class"] for _, attributes in page.tags if "data-site" in attributes]
    assert classes == ["c3", "c2", "c1", "c0"] and "Under 20%, but advised to close" in page.text


def test_sources_are_shown_only_with_a_transport_file():
    forecast = moving_bloom()
    by_distance = replace(forecast, problem=replace(forecast.problem, transport_origin="kernel"))
    assert ["blooms began" in Page(each).text for each in (forecast, by_distance)] == [True, False]
