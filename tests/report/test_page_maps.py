import re

import numpy as np
import pytest
import shapely

from habsmc.report.figures.maps import risk_map
from habsmc.report.svg import shape_path
from habsmc.study.sites import Land
from tests.made_forecasts import AWKWARD_NAMES, decided, made_forecast
from tests.report.test_page import Page


def crowded_coast():
    """400 sites off a ragged shore. The first four, which are at risk, share a harbour with 20 more."""
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.normal(5e4, 300, (24, 2)), rng.uniform(0, 1e5, (376, 2))])
    islands = shapely.buffer(shapely.points(rng.uniform(0, 1e5, (4000, 2))), 400)
    land = Land(shapely.GeometryCollection(list(islands)), AWKWARD_NAMES[0])
    concentration = np.zeros((20, 3, 400))
    concentration[:, :, :4] = 5000
    names = (*AWKWARD_NAMES, *(f"Farm {number}" for number in range(4, 400)))
    return made_forecast(concentration, xy=xy, land=land, names=names)


@pytest.mark.slow
def test_a_crowded_coast_stays_small_and_its_names_stay_text():
    forecast = crowded_coast()
    page = Page(forecast)
    assert len(page.html.encode()) < 2e6
    assert f"Coastline: {AWKWARD_NAMES[0]}." in page.text and "Close-up 1, with" in page.text
    assert "<b>Bay" not in page.html and '<i>"x"' not in page.html
    drawn = [attributes["class"] for _, attributes in page.tags if attributes.get("data-site") == "0"]
    assert drawn == ["c6", "c6"]
    assert any(attributes.get("id") == "land" and attributes["d"] for _, attributes in page.tags)
    figure = risk_map(forecast, decided(forecast))
    figure.draw_without_rendering()
    assert AWKWARD_NAMES[0] in figure.axes[0].get_xlabel()


def test_the_steps_of_a_path_add_up_to_its_corners():
    shape = shapely.Point(300.04, -20).buffer(250, quad_segs=500)
    numbers = np.array(re.findall(r"-?[\d.]+", shape_path(shape)), float).reshape(-1, 2)
    np.testing.assert_allclose(numbers.cumsum(axis=0), shapely.get_coordinates(shape)[:-1], atol=0.0501)
