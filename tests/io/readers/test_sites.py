import json

import numpy as np
import pytest

from habsmc.engines.field.suitability import knot_distances, patterns
from habsmc.report.summary import describe
from habsmc.runtime.errors import InputError
from habsmc.seasons.hotspot_mixture import make_region
from habsmc.study.geography import with_sites
from tests.io.input_files import SITES, dense, load, noted, write


def test_a_table_of_sites(tmp_path):
    text = (
        "Name;Volume "
        "(km3);Zone;Longitude;Latitude;Depth\nA;1,5;North;174,125;-41;12\nB;2;north;174,125;-41,01;8\nC;3;;174,2;-41;5\n"
    )
    sites = load(tmp_path, sites=text).sites
    assert list(sites.volume) == [1.5e12, 2e12, 3e12]
    assert sites.zones == ("North", "North", "C")
    assert np.hypot(*(sites.xy[0] - sites.xy[1])) == pytest.approx(1111.95, abs=0.01)
    assert {name: list(values) for name, values in sites.covariates.items()} == {"Depth": [12, 8, 5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site\nA\nB\nA\n", 'row 4.*"A" is there twice'),
        ("site,volume\nA,1\nB,0\n", "row 3.*not a volume"),
        ("site,lon,lat\nA,-41,174\n", "row 2.*swapped"),
        ("site,x,y\nA,0,0\nB,west,0\n", "row 3.*not a number"),
        ("id,reef_id\n1,7\n2,8\n", r'"id", "reef_id"\. Set sites\.id'),
        ("site,volume\n", "lists no sites"),
    ],
)
def test_bad_sites(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, sites=text)


def test_one_column_of_names_is_not_split_at_spaces(tmp_path):
    assert load(tmp_path, sites="Site name\nBay 1\nBay 2\n").sites.names == ("Bay 1", "Bay 2")


def test_geojson_in_metres_with_a_crossed_outline(tmp_path):
    bow_tie = [[[1e6, 0], [1e6 + 200, 200], [1e6 + 200, 0], [1e6, 200], [1e6, 0]]]
    features = [
        {"id": 7.0, "geometry": {"type": "Polygon", "coordinates": bow_tie}},
        {"id": "b", "properties": None, "geometry": {"type": "Point", "coordinates": [1e6, 500, 3]}},
    ]
    keys = {"sites.file": write(tmp_path, "sites.geojson", json.dumps({"features": features})).name}
    sites = load(tmp_path, keys).sites
    assert (sites.names, sites.lonlat, sites.shapes[1]) == (("7", "b"), None, None)
    assert sites.shapes[0].area == 20_000
    np.testing.assert_allclose(sites.xy, [[1e6 + 100, 100], [1e6, 500]])
    write(tmp_path, "sites.geojson", json.dumps({"features": [features[0], {"id": 2, "geometry": None}]}))
    study = load(tmp_path, keys)
    assert list(study.sites.placed) == [True, False] and noted(study, 'no position for "2"')


def test_onset_weights_are_never_zero(tmp_path):
    keys = {"sites.onset_weights": write(tmp_path, "hotspots.csv", "site,weight\nC,0\nA,0.8\n").name}
    study = load(tmp_path, keys, sites=SITES)
    np.testing.assert_allclose(study.sites.onset_weight, np.array([2, 1, 0.001]) / 3.001)
    assert noted(study, 'no weight for "B"')
    assert noted(study, "raised 1 weight")


@pytest.mark.slow
@pytest.mark.parametrize("nowhere", [",", "NA,NA", "-4.1,", "0,0"])
def test_a_site_without_a_position_costs_only_that_site(tmp_path, nowhere):
    rows = "B,-4.10,52.10\nC,-4.14,52.12\nD,-4.18,52.15\n"
    without = load(tmp_path, sites=f"site,lon,lat\n{rows}")
    samples = "date,lon,lat,concentration\n2024-01-01,-4.14,52.12,5\n"
    study = load(tmp_path, sites=f"site,lon,lat\nA,{nowhere}\n{rows}", samples=samples)
    np.testing.assert_array_equal(study.sites.xy[1:], without.sites.xy)
    np.testing.assert_array_equal(dense(study)[1:, 1:], dense(without))
    assert list(dense(study)[0]) == list(dense(study)[:, 0]) == [1, 0, 0, 0]
    assert noted(study, 'no position for "A"') and "nan" not in describe(study).text
    assert list(study.samples["site"]) == [2]

    weights = patterns(knot_distances(study.sites.xy), 4, 5.0, 1.0, 20)
    np.testing.assert_allclose(weights[1:], patterns(knot_distances(without.sites.xy), 3, 5.0, 1.0, 20))
    np.testing.assert_allclose(weights[0], weights[1:].mean(axis=0), atol=1e-12)
    reach = make_region(study.sites.xy, np.empty((4, 0))).log_reach
    np.testing.assert_allclose(reach[1:], make_region(without.sites.xy, np.empty((3, 0))).log_reach)
    assert not reach[0].any()


def test_samples_can_leave_one_site_without_a_position(tmp_path):
    rows = "A,2024-01-01,,,1\nB,2024-01-08,-4.1,52.1,2\nC,2024-01-08,-4.14,52.12,3\n"
    study = load(tmp_path, samples="site,date,lon,lat,concentration\n" + rows)
    assert (dense(study) > 0).tolist() == [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    assert with_sites(study, np.array([True, False, False])).sites.xy is None
    assert dense(with_sites(study, np.array([True, True, False]))).tolist() == [[1, 0], [0, 1]]


def test_a_blank_volume_is_the_median_of_the_others(tmp_path):
    text = "site,volume\nA,1\nB,\nC,2\nD,9\n"
    study = load(tmp_path, sites=text)
    assert list(study.sites.volume) == [1e3, 2e3, 2e3, 9e3] and noted(study, 'no volume for "B"')
    ignored = load(tmp_path, {"sites.volume": False}, sites=text.replace("B,", "B,0")).sites
    assert (list(ignored.volume), ignored.covariates) == ([1, 1, 1, 1], None)


def test_keys_name_columns_or_ignore_them(tmp_path):
    text = "site,E (km),N (km),lon,lat,Water (km3),Region,zone\nA,1,2,5,60,3,7,1\nB,4,6,6,60,4,7,2\n"
    keys = {"x": "E", "y": "N", "volume": "Water", "zone": "Region"}
    sites = load(tmp_path, {"sites": keys}, sites=text).sites
    assert (sites.xy.tolist(), list(sites.volume)) == ([[1e3, 2e3], [4e3, 6e3]], [3e12, 4e12])
    assert (sites.zones, sites.lonlat, sites.covariates) == (("7", "7"), None, None)
    sites = load(tmp_path, {"sites.lon": False, "sites.zone": False}, sites=text).sites
    assert sites.xy is None and sites.zones is None and "zone" not in sites.covariates
    for keys, message in [
        ({"x": "E"}, r"no y column.*sites\.y"),
        ({"lon": "lat"}, "one column"),
        ({"volume": "Wasser"}, r"Correct sites\.volume"),
        ({"zone": True}, "name of a column, or false"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, {"sites": keys}, sites=text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells", "is_covariate"),
    [
        ("licence_no", "812 84 9 12 70", False),
        ("FarmID", "3 3 4 9 9", False),
        ("GRIDCODE", "3 8 4 9 7", False),
        ("year_opened", "1999 2004 2011 2011 1987", False),
        ("built", "1999 2004 2011 2011 1987", False),
        ("surveyed", "20240101 20240309 20230105 20240102 20240103", False),
        ("nummer", "81230 84100 90010 11111 40404", False),
        ("kode", "007 012 012 300 041", False),
        ("seq", "3 1 2 5 4", False),
        ("POINT_X", "1.5 2.5 3.5 4.5 5.5", False),
        ("Shape_Leng", "1.5 2.5 3.5 4.5 5.5", False),
        ("depth", "1 2 3 4 5", True),
        ("fetch", "1900 2000 1850 2050 1990", True),
        ("NO3", "1.5 0.2 3.5 4.5 5.5", True),
        ("no_of_farms", "1 0 4 4 2", True),
        ("shelter index", "1 3 3 2 5", True),
        ("turbid", "1.5 0.2 3.5 4.5 5.5", True),
    ],
)
def test_identifiers_and_years_are_covariates_only_if_asked(tmp_path, name, cells, is_covariate):
    text = f"site,{name}\n" + "".join(f"S{k},{cell}\n" for k, cell in enumerate(cells.split()))
    study = load(tmp_path, sites=text)
    assert list(study.sites.covariates or ()) == [name] * is_covariate
    assert (
        any(f'"{name}"' in line for line in describe(study).text.split("\n\n")[0].splitlines())
        == is_covariate
    )
    assert list(load(tmp_path, {"sites.covariates": name}, sites=text).sites.covariates) == [name]
    assert load(tmp_path, {"sites.covariates": False}, sites=text).sites.covariates is None


def test_a_chosen_covariate_can_have_blanks(tmp_path):
    text = "site,depth,depth class,fetch\nA,4,deep,1\nB,,,2\n"
    covariates = load(tmp_path, {"sites.covariates": ["dep*"]}, sites=text).sites.covariates
    np.testing.assert_equal(covariates, {"depth": [4, np.nan]})


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
def test_a_failed_lookup_costs_only_its_own_site(tmp_path, error):
    rows = ["site,lon,lat,volume,zone", "A,174,-41,2,North", "B,174.1,-41,4,North"]
    study = load(tmp_path, sites="\n".join([*rows, *(",".join([name, *[error] * 4]) for name in "CD")]))
    assert study.sites.placed.tolist() == [True, True, False, False]
    assert study.sites.volume.tolist() == [2000, 4000, 3000, 3000]
    assert study.sites.zones == ("North", "North", "C", "D") and noted(study, "spreadsheet error")


@pytest.mark.parametrize(
    ("one", "other", "asks"),
    [("North", "North.", True), ("Loch Ewe", "Loch-Ewe", True), ("1.1", "11", False)],
)
def test_zones_that_differ_only_in_punctuation_are_queried(tmp_path, one, other, asks):
    study = load(tmp_path, sites=f"site,zone\nA,{one}\nB,{other}\n")
    assert study.sites.zones == (one, other) and noted(study, "are two zones") == asks
