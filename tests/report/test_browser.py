import shutil

import pytest

from habsmc.advice.decisions import advise
from habsmc.report.page import Report
from tests.made_forecasts import AWKWARD_NAMES, moving_bloom, squares_across_the_date_line

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)

FILLS = "sites => sites.map(site => getComputedStyle(site).fill)"


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_horizon_control_steps_the_map(tmp_path):
    forecast, path = moving_bloom(**squares_across_the_date_line()), tmp_path / "report.html"
    path.write_text(Report(forecast, advise(forecast), "Test").render(), encoding="utf-8")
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
        assert shown() == ("Now, 31 Jan 2024", [certain, low, low, unseen])
        page.press("#horizon", "End")
        assert shown() == ("2 Feb 2024", [low, likely, low, unseen])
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
