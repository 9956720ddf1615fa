import json

import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import load, noted, write


@pytest.mark.parametrize(
    ("yes", "no"),
    [("Yes", "no"), ("Y", "N"), ("TRUE", "FALSE"), ("1", "0"), ("1.0", "0.0"), ("WAHR", "FALSCH")],
)
def test_spellings_of_yes_and_no(tmp_path, yes, no):
    sites = load(tmp_path, sites=f"site,Harvested\nA,{yes}\nB,{no}\n").sites
    assert (list(sites.harvested), sites.covariates) == ([True, False], None)


def test_a_property_of_a_layer(tmp_path):
    features = [
        {
            "properties": {"site": name, "harvested": name == "A"},
            "geometry": {"type": "Point", "coordinates": xy},
        }
        for name, xy in (("A", [174, -41]), ("B", [174.1, -41]))
    ]
    write(tmp_path, "sites.geojson", json.dumps({"features": features}))
    assert list(load(tmp_path, {"sites.file": "sites.geojson"}).sites.harvested) == [True, False]


def test_a_doubt_never_costs_a_site_its_advice(tmp_path):
    study = load(tmp_path, sites="site,harvested\nA,\nB,no\n")
    assert list(study.sites.harvested) == [True, False]
    assert noted(study, 'blank for "A"')
    assert load(tmp_path, sites="site,harvested\nA,120\nB,0\n").sites.harvested is None
    assert (
        load(tmp_path, {"sites.harvested": False}, sites="site,harvested\nA,y\nB,n\n").sites.harvested is None
    )
    with pytest.raises(InputError, match="no site is harvested"):
        load(tmp_path, sites="site,harvested\nA,no\n")


def test_other_words_need_replacing(tmp_path):
    text, keys = "site,use\nA,farm\nB,sentinel\n", {"sites.harvested": "use"}
    with pytest.raises(InputError, match='"sentinel" = "yes"'):
        load(tmp_path, keys, sites=text)
    keys["sites.replace"] = {"use": {"farm": "yes", "sentinel": "no"}}
    assert list(load(tmp_path, keys, sites=text).sites.harvested) == [True, False]
