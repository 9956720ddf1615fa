import numpy as np
import pytest
from scipy.spatial.distance import pdist

from habsmc.report.layout import lay_out, place_labels
from habsmc.study.sites import Sites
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
