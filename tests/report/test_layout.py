import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

from habsmc.report.layout import MOST_CORNERS, lay_out, place_labels
from habsmc.study.sites import Land, Sites
from tests.made_forecasts import moving_bloom, squares_across_the_date_line


def test_a_region_across_the_date_line_stays_whole_and_to_scale():
    layout = lay_out(moving_bloom(**squares_across_the_date_line()).problem.sites)
    metres = np.diff(layout.points[:, 0]) * layout.metres_per_pixel
    assert metres == pytest.approx(0.02 * 111_195 * np.cos(np.radians(17)), rel=1e-3)


def test_crowded_sites_and_their_labels_do_not_hide_each_other():
    xy = np.vstack([np.zeros((6, 2)), [[1e5, 1e5]], np.random.default_rng(0).normal(5e4, 500, (23, 2))])
    layout = lay_out(Sites(tuple(map(str, range(30))), np.ones(30), np.full(30, 1 / 30), xy))
    assert layout.nudged and pdist(layout.points).min() > 1.7 * layout.radius
    assert layout.points[6, 1] < layout.points[0, 1]  # north is up
    labels = place_labels(layout, [(site, "x" * 10) for site in range(30)], 12, np.ones(30, bool))
    x, y = np.transpose([(label.x + 3 * 12 * label.side, label.y) for label in labels])[..., None]
    assert len(labels) > 8 and np.all((pdist(x) > 5 * 12) | (pdist(y) > 12))
    assert np.all((np.abs(x - layout.points[:, 0]) > 3 * 12) | (np.abs(y - layout.points[:, 1]) > 6))


def test_sites_without_a_position_are_drawn_below_the_rest():
    xy = np.array([[np.nan, np.nan], [0, 0], [5e3, 4e3], [np.nan, np.nan]])
    layout = lay_out(Sites(tuple("ABCD"), np.ones(4), np.full(4, 0.25), xy))
    assert layout.unplaced == 2 and pdist(layout.points).min() > 2 * layout.radius
    assert layout.points[[1, 2], 1].max() < layout.points[0, 1] < layout.height - layout.radius


def sites_at(xy, land=None):
    count = len(xy)
    land = None if land is None else Land(land, "survey")
    return Sites(
        tuple(map(str, range(count))), np.ones(count), np.full(count, 1 / count), np.array(xy), land=land
    )


def test_land_lies_where_it_should_and_the_scale_bar_is_true():
    layout = lay_out(sites_at([[0.0, 0], [2e4, 0]], shapely.box(1e4, 2e3, 9e4, 9e4)))
    (west, level), (east, _) = layout.points
    assert layout.land.bounds[::3] == pytest.approx(((west + east) / 2, level - (east - west) / 10))
    assert layout.scale_bar == (pytest.approx((east - west) / 10, abs=0.01), "2 km")
    assert layout.coast_note == "Coastline: survey."


def test_a_line_of_shore_is_drawn_without_being_filled():
    layout = lay_out(sites_at([[0.0, 0], [2e4, 0]], shapely.Point(1e4, 0).buffer(5e3).boundary))
    assert 0 < layout.land.area < 0.01 * layout.land.convex_hull.area


def test_an_intricate_coast_is_simplified_to_fit_the_page():
    east = np.linspace(0, 2e4, 60_000)
    shore = np.column_stack([east, np.random.default_rng(0).normal(0, 50, len(east))])
    layout = lay_out(sites_at([[0.0, 0], [2e4, 0]], shapely.Polygon([*shore, (2e4, -3e3), (0, -3e3)])))
    assert shapely.get_num_coordinates(layout.land) <= MOST_CORNERS
    assert layout.land.area * layout.metres_per_pixel**2 == pytest.approx(2e4 * 3e3, rel=0.05)


def test_a_map_without_a_coastline_says_how_to_get_one(monkeypatch):
    monkeypatch.setitem(sys.modules, "roaring_landmask", None)
    sites = sites_at([[1_683_800.0, 5_438_600], [1_690_000, 5_438_600]])
    assert "sites.crs" in lay_out(sites).coast_note
    layout = lay_out(replace(sites, crs="EPSG:2193"))
    assert layout.land is None and "pip install" in layout.coast_note and "sites.land" in layout.coast_note


def test_a_crowd_gets_a_close_up_that_shows_its_true_places():
    crowd = 5e4 + 400.0 * np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 2]])
    layout = lay_out(sites_at([[np.nan, np.nan], [0, 0], [1e5, 1e5], *crowd]))
    ((box, sites, close),) = layout.close_ups
    assert sites.tolist() == [3, 4, 5, 6, 7, 8]
    assert shapely.contains_xy(shapely.box(*box), *layout.points[1:].T).tolist() == [False] * 2 + [True] * 6
    assert pdist(close.points) * close.metres_per_pixel == pytest.approx(pdist(crowd), rel=1e-3)
    assert lay_out(sites_at(crowd)).close_ups == ()
