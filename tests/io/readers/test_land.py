import sys
from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from habsmc import HabsmcWarning, InputError, make_study
from habsmc.io.readers.sites import shoreline
from habsmc.io.readers.sites.shoreline import KEPT, with_shoreline
from tests.io.gis_files import in_system, write_layer

PLACES = {"site": ["A", "B"], "lon": [174.0, 174.2], "lat": [-41.2, -41.1]}
ISLAND = shapely.box(174.05, -41.2, 174.15, -41.1)
CONTINENT = shapely.box(172.0, -44.0, 173.95, -40.0)
CUT_ANEW = shoreline._from_extra.__wrapped__  # so that no other test remembers an invented world
GRID = {"site": ["A", "B"], "x": [1_683_800.0, 1_700_800.0], "y": [5_438_600.0, 5_449_500.0]}


def sites_of(places, **keys):
    return make_study(sites=places, settings={"sites": keys}).sites


def layer(path, shapes, crs="EPSG:4326", system=None):
    shapes = in_system(np.array(shapes), system or crs)
    return str(write_layer(path, shapes, {"area": [1] * len(shapes)}, crs))


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.shp", "EPSG:2193"), ("a.gpkg", "EPSG:3857"), ("a.kml", "EPSG:4326"), ("a.geojson", "EPSG:4326")],
)
def test_a_land_layer_is_cut_to_the_region_in_any_system(tmp_path, name, crs):
    land = sites_of(PLACES, land=layer(tmp_path / name, [ISLAND, CONTINENT], crs)).land
    assert land.source == name
    island, continent = sorted(land.shape.geoms, key=shapely.area)
    assert island.hausdorff_distance(ISLAND) < 1e-4
    assert continent.contains(shapely.Point(173.9, -41.15)) and continent.bounds[0] > 173.7


def test_land_comes_in_the_grid_of_the_sites(tmp_path):
    expected = in_system(ISLAND, "EPSG:2193")
    in_degrees = layer(tmp_path / "a.gpkg", [ISLAND])
    assert sites_of(GRID, land=in_degrees, crs="EPSG:2193").land.shape.hausdorff_distance(expected) < 10
    with pytest.raises(InputError, match="Set sites.crs"):
        sites_of(GRID, land=in_degrees)
    unnamed = layer(tmp_path / "b.shp", [ISLAND], None, "EPSG:2193")
    assert sites_of(GRID, land=unnamed).land.shape.hausdorff_distance(expected) < 10
    with pytest.raises(InputError, match="b.shp names no coordinate system"):
        sites_of(PLACES, land=unnamed)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_an_island_on_the_antimeridian_is_whole(tmp_path, crs):
    halves = [shapely.box(179.9, -17, 180, -16.9), shapely.box(-180, -17, -179.9, -16.9)]
    places = {"site": ["A", "B"], "lon": [179.8, -179.8], "lat": [-17, -17]}
    land = sites_of(places, land=layer(tmp_path / "a.gpkg", halves, crs)).land.shape
    assert len(land.geoms) == 1 and land.bounds == pytest.approx((179.9, -17, 180.1, -16.9))


def test_lines_of_shore_serve_too(tmp_path):
    land = sites_of(PLACES, land=layer(tmp_path / "a.shp", [ISLAND.boundary])).land
    assert land.shape.length == pytest.approx(ISLAND.length)


def test_a_layer_that_cannot_serve_says_why(tmp_path):
    with pytest.warns(HabsmcWarning, match="no polygon or line near the sites"):
        assert sites_of(PLACES, land=layer(tmp_path / "a.gpkg", [shapely.box(0, 0, 1, 1)])).land is None
    with pytest.warns(HabsmcWarning, match="have no positions"):
        sites_of(["A", "B"], land=str(tmp_path / "a.gpkg"))
    (tmp_path / "land.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="sites.land: land.csv is not a GIS layer"):
        sites_of(PLACES, land=str(tmp_path / "land.csv"))


def install(monkeypatch, module):
    monkeypatch.setitem(sys.modules, "roaring_landmask", module)
    monkeypatch.setattr(shoreline, "_from_extra", CUT_ANEW)


def extra_of(*land):
    shapes = SimpleNamespace(wkb={"gshhg": shapely.MultiPolygon(land).wkb}.get)
    return SimpleNamespace(LandmaskProvider=SimpleNamespace(Gshhg="gshhg"), Shapes=shapes)


def test_a_results_folder_keeps_its_piece_of_the_shoreline(tmp_path, monkeypatch):
    sites = sites_of(PLACES)
    (tmp_path / KEPT).write_bytes(b"damaged")
    install(monkeypatch, extra_of(ISLAND, shapely.box(0, 0, 1, 1)))
    assert with_shoreline(sites, tmp_path).land.shape.equals(ISLAND)
    install(monkeypatch, None)
    assert with_shoreline(sites, tmp_path).land.shape.equals(ISLAND)
    assert with_shoreline(sites).land is None
    assert with_shoreline(sites_of(PLACES | {"lon": [175.0, 175.2]}), tmp_path).land is None


def test_a_lake_is_not_drawn_as_land(monkeypatch):
    install(monkeypatch, extra_of(shapely.box(170, -45, 178, -40)))
    assert with_shoreline(sites_of(PLACES)).land.shape.is_empty


def test_the_extra_tells_land_from_sea():
    pytest.importorskip("roaring_landmask")
    land = with_shoreline(sites_of(PLACES)).land.shape
    assert land.contains(shapely.Point(174.0, -41.31))  # the hills behind Picton
    assert not land.contains(shapely.Point(174.34, -41.26))  # Cook Strait
