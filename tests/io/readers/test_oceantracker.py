"""OceanTracker's statistics, laid out as its versions 0.4.1 and 0.5.3.9 write them."""

import json

import h5py
import numpy as np
import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import SITES, dense, load, noted, write


def test_oceantracker(tmp_path):
    with h5py.File(tmp_path / "stats_polygon_age_0_bays.nc", "w") as file:
        file["age_bins"], file["release_group_names"] = [43_200.0, 86_400.0, 172_800.0], [b"C ", b"A", b"B"]
        file["count"] = np.array([1, 2, 0])[:, None, None] * [[5, 0], [1, 4], [2, 2]]
        file["count_all_alive_particles"] = np.array([20, 20, 0])[:, None] * [1, 1, 1]
    polygons = '{"particle_statistics": [{"name": "bays", "polygon_list": [{"name": "C"}, {"name": "A"}]}]}'
    write(tmp_path, "params.json", polygons)
    keys = {"transport.file": "*.nc", "time.step_days": 1}
    study = load(tmp_path, keys, sites=SITES)
    assert dense(study).tolist() == [[0.4, 0, 0.1], [0.2, 0, 0.2], [0, 0, 0.5]]
    assert study.transport.interval_days == 1
    assert noted(study, "age bin centred on 24 hours")
    with pytest.raises(InputError, match=r"no live particles\. Set transport\.interval_days = 1 "):
        load(tmp_path, keys | {"time.step_days": 7}, sites=SITES)


COUNTS = np.array([[60, 20, 0], [0, 30, 10], [0, 0, 50]])
NAMED = [{"name": name} for name in "ABC"]


def write_statistic(folder, counts=COUNTS, alive="count_all_alive_particles", **attributes):
    with h5py.File(folder / "stats_polygon_age_001_age.nc", "w") as file:
        file["age_bins"], file["release_group_names"] = [7 * 86_400.0], [b"A", b"B", b"C"]
        file["count"], file[alive], file["count_all_released_age_bins"] = [counts], [[100] * 3], [[200] * 3]
        file.attrs.update(attributes)


def write_by_time(folder, order):
    with h5py.File(folder / "stats_polygon_time_000_by_age.nc", "w") as file:
        file["count"] = [COUNTS[:, order]]
        for position, site in enumerate(order):
            file[f"Polygon_{position:04d}"] = np.zeros((4, 2))
            file[f"Polygon_{position:04d}"].attrs["polygon_name"] = "ABC"[site]


def write_parameters(folder, groups=(), **own):
    by_time = {"name": "by_age", "class_name": "PolygonStats2D_timeBased", "polygon_list": NAMED[::-1]}
    own = {"name": "age", "class_name": "PolygonStats2D_ageBased", "polygon_list": NAMED} | own
    document = {"release_groups": list(groups), "particle_statistics": [by_time, own]}
    write(folder, "params_raw_user_.json", json.dumps(document))


def read(folder):
    return load(folder, {"transport.file": "*polygon_age*.nc"}, sites=SITES)


def test_names_come_from_the_statistics_own_parameters(tmp_path):
    write_statistic(tmp_path)
    write_by_time(tmp_path, [2, 1, 0])
    write_parameters(tmp_path, use_release_group_polygons=True, polygon_list=NAMED[::-1])
    assert (100 * dense(read(tmp_path))).round().tolist() == COUNTS.tolist()

    write_statistic(tmp_path, COUNTS[:, [0, 2]])
    kinds = ["PolygonRelease", "PointRelease", "PolygonRelease"]
    groups = [NAMED[k] | {"class_name": kind, "points": [[k, 0]]} for k, kind in enumerate(kinds)]
    unnamed = [{"points": [[0, 0]]}, {"points": [[2, 0]]}]
    for own in ({"use_release_group_polygons": True}, {"polygon_list": unnamed}):
        write_parameters(tmp_path, groups, **own)
        assert (100 * dense(read(tmp_path))).round().tolist() == (COUNTS * [1, 0, 1]).tolist()


def test_another_statistic_lends_its_names_only_if_its_counts_agree(tmp_path):
    write_statistic(tmp_path)
    write_by_time(tmp_path, [0, 1, 2])
    study = read(tmp_path)
    assert noted(study, "taken to be those of stats_polygon_time") and noted(study, "would go unnoticed")
    write_by_time(tmp_path, [2, 1, 0])
    with pytest.raises(InputError, match=r"in another order.*params_raw_user_"):
        read(tmp_path)


def test_a_counting_probability_is_corrected_for(tmp_path):
    write_statistic(tmp_path, COUNTS // 10)
    write_parameters(tmp_path, counting_probability=0.1)
    expected = COUNTS / 100
    np.testing.assert_allclose(dense(read(tmp_path)), expected)
    (tmp_path / "stats_polygon_age_001_age.nc").rename(tmp_path / "renamed_polygon_age.nc")
    np.testing.assert_allclose(dense(read(tmp_path)), expected)
    (tmp_path / "renamed_polygon_age.nc").unlink()
    write_statistic(tmp_path, np.diag([8, 8, 11]))  # by chance, more than all of the last
    np.testing.assert_allclose(dense(read(tmp_path)), np.diag([0.85, 0.85, 1]))
    write_statistic(tmp_path)
    with pytest.raises(InputError, match="of the same run"):
        read(tmp_path)


@pytest.mark.parametrize("key", ["z_min", "near_seasurface", "water_depth_max", "max_count_per_particle"])
def test_other_filters_are_refused_unless_they_cut_the_total_too(tmp_path, key):
    write_statistic(tmp_path)
    write_parameters(tmp_path, **{key: 0})
    with pytest.raises(InputError, match=f"counted with {key} = 0"):
        read(tmp_path)
    write_statistic(tmp_path, alive="count_all_particles")
    assert dense(read(tmp_path))[0, 0] == 0.6


def test_a_filter_on_status_is_seen_without_the_parameters(tmp_path):
    write_statistic(tmp_path, particle_status_values_counted="['on_bottom']")
    with pytest.raises(InputError, match="status_list"):
        read(tmp_path)


def test_parameters_as_executed_can_choose_all_released_particles(tmp_path):
    write_statistic(tmp_path)
    own = {"polygon_list": NAMED, "z_min": None, "connectivity_denominator": "all_released"}
    document = {"settings": {}, "class_class_roles": {"particle_statistics": {"age": own}}}
    write(tmp_path, "params_as_executed.json", json.dumps(document))
    write(tmp_path, "other_params.json", "[" * 100_000)
    assert dense(read(tmp_path))[0, 0] == 0.3
