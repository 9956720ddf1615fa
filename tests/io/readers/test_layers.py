"""Sites from GIS layers, and in any coordinate system."""

import gzip
import json
import os
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import shapely
from pyproj import Geod

from habsmc.runtime.errors import InputError
from habsmc.study.fingerprints import network_digest, sites_digest
from habsmc.study.problem import make_problem
from tests.io.gis_files import in_system, write_layer, zipped
from tests.io.input_files import HEADER, load, noted, write

POINTS = shapely.points([[174.0, -41.2], [174.02, -41.21]])
NAMES = {"site": ["Ōpua", "Café"]}


def sites_of(path, **keys):
    return load(path.parent, {"sites": {"file": path.name, **keys}})


def geojson(geometries, **members):
    features = [
        {"type": "Feature", "properties": {"site": f"S{k}"}, "geometry": geometry.__geo_interface__}
        for k, geometry in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", **members, "features": features})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [
        ("EPSG:3857", 5, 60.4),  # metres that are half as long as they say
        ("EPSG:2193", 174, -41),  # declares northing first
        ("EPSG:2285", -122.5, 48),  # US survey feet
        ("EPSG:2048", 19, -34),  # westing and southing
        ("EPSG:3031", 90, -70),  # polar, with north to the right
        ("EPSG:4807", -2, 47),  # grads from Paris
        ("EPSG:27700", -6, 57),  # another datum
        ("EPSG:3832", 179.995, -17),
    ],
)
def test_positions_are_true_metres_east_and_north(tmp_path, crs, lon, lat):
    lonlat = np.array([[lon, lat], [lon + 0.02, lat + 0.005]])
    points = in_system(shapely.points(lonlat), crs)
    bearing, _, metres = Geod(ellps="WGS84").inv(*lonlat.ravel())
    table = "site,x,y\n" + "".join(f"S{k},{point.x},{point.y}\n" for k, point in enumerate(points))
    for study in (
        sites_of(write_layer(tmp_path / "farms.gpkg", points, NAMES, crs)),
        sites_of(write(tmp_path, "farms.geojson", geojson(points)), crs=crs),
        load(tmp_path, {"sites.crs": crs}, sites=table),
    ):
        east, north = study.sites.xy[1] - study.sites.xy[0]
        assert np.hypot(east, north) == pytest.approx(metres, rel=0.005)
        assert np.degrees(np.arctan2(east, north)) == pytest.approx(bearing, abs=5)
        assert not noted(study, "far from")


def test_naming_a_true_grid_keeps_saved_runs(tmp_path):
    files = {
        "sites": "site,x,y\nA,1683000,5438000\nB,1684000,5438000\n",
        "samples": HEADER + "A,2024-01-01,5",
    }
    plain, named = (make_problem(load(tmp_path, keys, **files)) for keys in ({}, {"sites.crs": 2193}))
    assert sites_digest(plain, True) == sites_digest(named, True)
    assert network_digest(plain, True, 1) == network_digest(named, True, 1)


@pytest.mark.parametrize("crs", ["EPSG:2193", "EPSG:3857"])
def test_samples_find_their_polygon_in_degrees_or_in_the_layers_own_system(tmp_path, crs):
    squares = in_system(shapely.buffer(POINTS, 0.005, cap_style="square"), crs)
    keys = {"sites.file": write_layer(tmp_path / "farms.shp", squares, NAMES, crs).name}
    inside = in_system(shapely.Point(174.024, -41.214), crs)
    for axes, position in (("lon,lat", "174.024,-41.214"), ("x,y", f"{inside.x},{inside.y}")):
        samples = f"date,{axes},concentration\n2024-01-01,{position},5\n"
        assert list(load(tmp_path, keys | {"samples.within_km": 0}, samples=samples).samples["site"]) == [1]


@pytest.mark.slow
def test_a_coordinate_system_that_cannot_be_right(tmp_path):
    on_grid = in_system(POINTS, "EPSG:2193")
    path = write_layer(tmp_path / "farms.shp", on_grid, NAMES, "EPSG:2193")
    assert sites_of(path, crs="EPSG:2193").sites.lonlat is None
    for crs, message in [
        ("EPSG:32759", r"says that it is in NZGD2000.*sites\.crs is WGS 84 / UTM"),
        ("EPSG:4326", "beyond degrees"),
        ("Transverse Mercator?", "not a known coordinate system"),
    ]:
        with pytest.raises(InputError, match=message):
            sites_of(path, crs=crs)
    prj = path.with_suffix(".prj")
    prj.write_bytes(prj.read_bytes().replace(b'PROJCS["', b'PROJCS["R\xe9seau_'))
    assert sites_of(path).sites.crs is not None
    prj.unlink()
    assert noted(sites_of(path), "names no coordinate system")
    assert noted(load(tmp_path, {"sites.crs": 2193}, sites="site,x,y\nA,5438000,1683000\n"), "swapped")
    mislabelled = write(tmp_path, "a.geojson", geojson(on_grid, crs={"properties": {"name": "EPSG:4326"}}))
    assert noted(sites_of(mislabelled), "its coordinates are not")
    assert sites_of(mislabelled, crs="EPSG:2193").sites.crs == "EPSG:2193"


def test_a_shapefile_and_its_parts(tmp_path):
    path = write_layer(tmp_path / "farms.shp", POINTS, NAMES)
    path.with_suffix(".cpg").unlink()
    assert sites_of(path).sites.names == ("Ōpua", "Café")
    write_layer(path, POINTS, {"site": ["Łeba", "Hel"]}, encoding="cp1250")
    path.with_suffix(".cpg").unlink()
    assert noted(sites_of(path), "sites.encoding")
    assert sites_of(path, encoding="cp1250").sites.names == ("Łeba", "Hel")
    with pytest.raises(InputError, match=r"Name the \.shp"):
        sites_of(path.with_suffix(".dbf"))
    path.with_suffix(".dbf").rename(tmp_path / "FARMS.DBF")
    assert len(sites_of(path).sites) == 2
    path.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"no \.shx file beside it"):
        sites_of(path)


def test_sheet_chooses_among_layers(tmp_path):
    path = write_layer(tmp_path / "coast.gpkg", POINTS, {"site": ["R1", "R2"]}, layer="roads")
    write_layer(path, POINTS, NAMES, layer="farms")
    archive = write(tmp_path, "all.zip", zipped({"roads.geojson": geojson(POINTS), "a/farms.kml": KML}))
    for several, names in ((path, ("Ōpua", "Café")), (archive, ("A", "B", "Pier"))):
        with pytest.raises(InputError, match=r'"roads".*sites\.sheet'):
            sites_of(several)
        assert sites_of(several, sheet="Farms").sites.names == names


KML = """<?xml version="1.0"?><kml xmlns="http://earth.google.com/kml/2.1"><Document>
<Folder><name>Farms</name>
<Placemark id="ID_1"><name>A</name><description>12</description><Point><coordinates>174,-41,0</coordinates>
</Point><ExtendedData><Data name="zone"><value>North</value></Data></ExtendedData></Placemark>
<Placemark id="ID_2"><name>B</name><description>7</description></Placemark></Folder>
<Folder><name>Other</name><Placemark><name>Pier</name><description>1</description>
<Point><coordinates> 174.1, -41 </coordinates></Point></Placemark></Folder></Document></kml>"""


def test_kml_as_google_earth_writes_it(tmp_path):
    study = sites_of(write(tmp_path, "farms.kmz", zipped({"doc.kml": KML, "files/icon.png": b"x"})))
    assert (study.sites.zones, study.sites.covariates) == (("North", "B", "Pier"), None)
    np.testing.assert_equal(study.sites.lonlat, [[174, -41], [np.nan, np.nan], [174.1, -41]])
    assert noted(study, "read all its folders")
    assert sites_of(write(tmp_path, "farms.kml", KML), sheet="farms").sites.names == ("A", "B")


def test_a_layer_or_a_table_can_be_packed(tmp_path):
    assert len(sites_of(write(tmp_path, "a.geojson.gz", gzip.compress(geojson(POINTS).encode()))).sites) == 2
    assert sites_of(write(tmp_path, "a.zip", zipped({"sites.csv": "site,x,y\nA,0,0"}))).sites.names == ("A",)


def test_outlines_are_polygons_in_one_piece(tmp_path):
    square = shapely.box(179.8, -17, 179.9, -16.9)
    mixed = shapely.GeometryCollection([square, shapely.LineString([(179.9, -17), (179.95, -17)])])
    uncut = shapely.Polygon([(179.95, -17), (-179.95, -17), (-179.95, -16.9), (179.95, -16.9)])
    cut = shapely.MultiPolygon([shapely.box(179.95, -16, 180, -15.9), shapely.box(-180, -16, -179.95, -15.9)])
    sites = sites_of(write(tmp_path, "farms.geojson", geojson([mixed, uncut, cut]))).sites
    assert [shape.geom_type for shape in sites.shapes] == ["Polygon"] * 3
    np.testing.assert_allclose(shapely.area(sites.shapes), 0.01)
    np.testing.assert_allclose(sites.lonlat, [[179.85, -16.95], [180, -16.95], [180, -15.95]])


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000 + "]" * 100_000,
        '{"geometry": ' + '{"type": "GeometryCollection", "geometries": [' * 5000 + "]}" * 5000 + "}",
    ],
    ids=["lists", "geometries"],
)
def test_deep_json_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="nested too deeply"):
        sites_of(write(tmp_path, "farms.geojson", text))


@pytest.fixture
def server():
    """The address of a server on this machine, and the paths that it has been asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}", asked
        listening.shutdown()


CHECK_EACH = """
import sys, warnings
import habsmc
warnings.simplefilter("ignore")
for path in sys.argv[1:]:
    try:
        print(len(habsmc.make_study(sites=path).sites))
    except habsmc.InputError:
        print("refused")
"""


@pytest.mark.slow
def test_no_file_reaches_the_network(tmp_path, server):
    url, asked = server
    source = f"<SrcDataSource>/vsicurl/{url}/a.geojson</SrcDataSource>"
    virtual = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    link = f"<NetworkLink><Link><href>{url}/b.kml</href></Link></NetworkLink>"
    linked = KML.replace("<Folder>", f"<!-- {virtual} -->{link}<Folder>", 1)
    gridded = f"+proj=longlat +ellps=intl +nadgrids={url}/grid.tif"
    files = {
        **dict.fromkeys(["a.shp", "a.gpkg", "a.kml", "a.geojson"], virtual),
        "a.zip": zipped({"a.gpkg": virtual}),
        "b.geojson": geojson(POINTS, crs={"type": "link", "properties": {"href": f"{url}/crs"}}),
        "c.geojson": geojson(POINTS, crs={"type": "name", "properties": {"name": gridded}}),
        "b.kml": linked.replace("<name>A</name>", f"<name>A</name><styleUrl>{url}/c.kml#s</styleUrl>"),
    }
    paths = [write(tmp_path, name, content) for name, content in files.items()]
    paths.append(write_layer(tmp_path / "b.gpkg", POINTS, NAMES))
    with closing(sqlite3.connect(paths[-1], isolation_level=None)) as database:
        database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES ('far', 'attributes')")
        database.execute("PRAGMA writable_schema = ON")
        table = f"CREATE VIRTUAL TABLE far USING VirtualOGR('{url}/d.geojson')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'far', 'far', 0, ?)", (table,))
    # In a process of its own, since GDAL would hold the interpreter's lock while it waited for the server.
    run = subprocess.run(
        [sys.executable, "-c", CHECK_EACH, *paths],
        env=os.environ | {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": url, "no_proxy": "*"},
        capture_output=True,
        text=True,
    )
    assert (run.stdout.split(), asked) == (["refused"] * 7 + ["3", "2"], []), run.stderr
