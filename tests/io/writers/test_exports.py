import json

import numpy as np
import pytest
import shapely

from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.io.writers.exports import efi_table, write_geojson
from habsmc.runtime.errors import HabsmcWarning
from tests.made_forecasts import (
    AWKWARD_NAMES,
    decided,
    made_forecast,
    moving_bloom,
    squares_across_the_date_line,
)


def exported(forecast, folder):
    decisions = decided(forecast)
    write_geojson(
        forecast, decisions.closures, decisions.seen(forecast.problem.kind), folder / "forecast.geojson"
    )
    return json.loads((folder / "forecast.geojson").read_text(encoding="utf-8"))["features"]


def test_geojson_holds_each_sites_shape_risk_and_its_zones_advice(tmp_path):
    fields = squares_across_the_date_line()
    features = exported(moving_bloom(**fields), tmp_path)
    assert tuple(feature["properties"]["site"] for feature in features) == AWKWARD_NAMES
    assert [feature["properties"]["advice"] for feature in features] == ["close", "close", "open", "unknown"]
    second = features[1]["properties"]
    assert second["zone_risk"] > 0.99 and second["p_exceed_0"] < 0.01
    assert second["risk"] == second["p_exceed_2"] == pytest.approx(140.5 / 201)
    (polygon,) = shapely.geometry.shape(features[0]["geometry"]).geoms
    assert polygon.equals(fields["shapes"][0]) and polygon.exterior.is_ccw and not polygon.interiors[0].is_ccw
    assert features[3]["geometry"] == {"type": "Point", "coordinates": [-179.97, -17.0]}


def test_geojson_has_no_geometry_where_degrees_are_not_known(tmp_path):
    with pytest.warns(HabsmcWarning, match=r"sites\.crs"):
        second = exported(moving_bloom(), tmp_path)[1]
    assert (second["geometry"], second["properties"]["x"], second["properties"]["y"]) == (None, 1000, 0)
    with pytest.warns(HabsmcWarning, match="no positions"):
        assert exported(moving_bloom(xy=None), tmp_path)[1]["geometry"] is None


def test_geojson_from_a_grid_is_in_degrees(tmp_path):
    """Zone 60 has its false easting at longitude 177."""
    xy = np.array([[500_000, 0], [500_000, 1000], [np.nan, np.nan], [833_979, 0]])
    shapes = (None, None, None, shapely.Point(xy[3]).buffer(500))
    features = exported(moving_bloom(xy=xy, shapes=shapes, crs="EPSG:32660"), tmp_path)
    assert features[0]["geometry"]["coordinates"] == pytest.approx([177, 0])
    assert features[2]["geometry"] is None
    halves = shapely.geometry.shape(features[3]["geometry"]).geoms
    assert sorted(round(half.centroid.x) for half in halves) == [-180, 180]


@pytest.mark.parametrize("east", [180.03, -179.97])
def test_geojson_is_cut_at_the_antimeridian(tmp_path, east):
    lonlat = np.array([[180, -17], [180.1, -17], [359, -17], [181.05, -17]])
    across = shapely.Polygon([(179.99, -17.1), (east, -17.1), (east, -17), (179.99, -17)])
    shapes = (across, None, None, shapely.box(181, -17.1, 181.1, -17))
    features = exported(moving_bloom(lonlat=lonlat, shapes=shapes), tmp_path)
    found = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    np.testing.assert_allclose(
        sorted(part.bounds for part in found[0].geoms),
        [(-180, -17.1, -179.97, -17), (179.99, -17.1, 180, -17)],
    )
    assert [shape.bounds[0] for shape in found[1:]] == pytest.approx([-179.9, -1, -179])


def test_an_efi_member_is_one_joint_draw():
    members = np.arange(300)[:, None, None] + np.array([[0, 500], [1000, 1500], [2000, 2500]])
    table = efi_table(made_forecast(members), "test")
    assert " ".join(table.columns) == (
        "project_id model_id datetime reference_datetime duration "
        "site_id family parameter variable prediction"
    )
    assert set(table["duration"]) == {"P1D"} and set(table["family"]) == {"ensemble"}
    days = (table["datetime"] - table["reference_datetime"]).dt.days
    member = (table["prediction"] - 1000 * days - 500 * (table["site_id"] == "S2")).groupby(
        table["parameter"]
    )
    assert member.size().to_dict() == dict.fromkeys(range(1, 201), 6)
    assert member.nunique().max() == 1 and member.first().nunique() == 200


def test_efi_laboratory_results_carry_the_error():
    forecast = made_forecast(np.full((100, 2, 20), 990.0), noise_sd=0.5)
    logs = np.log(efi_table(forecast, "test", laboratory=True)["prediction"])
    assert len(logs) == 4000
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(1000), 0.5), abs=4 * 0.5 / np.sqrt(4000))


def test_names_in_the_advice_stay_text_and_read_back(tmp_path):
    advice = decided(moving_bloom())
    for table, column in ((advice.closures, "zone"), (advice.next_samples, "site")):
        write_csv(table, tmp_path / "table.csv")
        assert ",=1+1" not in (tmp_path / "table.csv").read_text(encoding="utf-8")
        assert sorted(read_csv(tmp_path / "table.csv")[column]) == sorted(AWKWARD_NAMES)
