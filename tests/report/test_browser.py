import shutil

import pandas as pd
import pytest

import habsmc
from habsmc.report.page import Report
from tests.made_forecasts import (
    AWKWARD_NAMES,
    decided,
    moving_bloom,
    results_folder,
    squares_across_the_date_line,
)

pytestmark = pytest.mark.slow

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)

FILLS = "sites => sites.map(site => getComputedStyle(site).fill)"


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_horizon_control_steps_the_map(tmp_path):
    forecast, path = moving_bloom(**squares_across_the_date_line()), tmp_path / "report.html"
    path.write_text(Report(decided(forecast), "Test").render(), encoding="utf-8")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        complaints = []
        page.on("console", complaints.append)
        page.on("pageerror", complaints.append)
        page.goto(path.as_uri())

        def shown():
            return " ".join(page.inner_text("#caption").split()), page.locator("[data-site]").evaluate_all(
                FILLS
            )

        caption, (certain, likely, low, unseen) = shown()
        assert caption == "At any time, 31 Jan to 2 Feb 2024" and len({certain, likely, low, unseen}) == 4
        page.click("#later")
        closed = shown()[1][1]  # its own risk is low just now
        assert closed not in (low, unseen)
        assert shown() == ("Now, 31 Jan 2024", [certain, closed, low, unseen])
        page.press("#horizon", "End")
        assert shown() == ("2 Feb 2024", [closed, likely, low, unseen])
        assert page.is_disabled("#later")
        page.hover("[data-site='1']")
        assert page.inner_text("#readout").startswith(AWKWARD_NAMES[1])
        assert page.inner_text("#readout").endswith("Risk: 70%.")

        page.mouse.move(0, 0)
        page.press(".canvas", "ArrowLeft")
        assert page.inner_text("#readout").startswith(AWKWARD_NAMES[0])
        assert page.get_attribute("[aria-current]", "data-site") == "0"

        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert not complaints


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_each_page_says_when_its_advice_has_ended_by_the_readers_clock(tmp_path):
    today = pd.Timestamp.now().normalize()
    habsmc.overview(results_folder(tmp_path / "one", today, {"A": ("open", 0.01)}), out=tmp_path)
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        for days, has_ended in ((20.9, False), (21.1, True)):
            page.clock.set_fixed_time((today + pd.Timedelta(days=days)).to_pydatetime())
            for name in ("overview.html", "notice.html"):
                page.goto((tmp_path / name).as_uri())
                assert ("not advice for today" in page.inner_text("main")) == has_ended
