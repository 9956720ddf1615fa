import json

import numpy as np
import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import SITES, load, noted, write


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
        ("site,x,y\nA,0,0\nB,,0\n", "row 3.*not a number"),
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
    with pytest.raises(InputError, match="feature 2 has no usable geometry"):
        load(tmp_path, keys)


def test_onset_weights_are_never_zero(tmp_path):
    keys = {"sites.onset_weights": write(tmp_path, "hotspots.csv", "site,weight\nC,0\nA,0.8\n").name}
    study = load(tmp_path, keys, sites=SITES)
    np.testing.assert_allclose(study.sites.onset_weight, np.array([2, 1, 0.001]) / 3.001)
    assert noted(study, 'no weight for "B"')
    assert noted(study, "raised 1 weight")
