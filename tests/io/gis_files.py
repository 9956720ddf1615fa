"""Layers of sites, written as a GIS writes them."""

import io
import warnings
import zipfile

import numpy as np
import pyogrio.raw
import shapely
from pyproj import Transformer

DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".kml": "KML", ".geojson": "GeoJSON"}


def in_system(geometries, crs):
    """From longitude and latitude."""
    move = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    return shapely.transform(geometries, lambda points: np.column_stack(move(*points.T.tolist())))


def write_layer(path, geometries, fields, crs="EPSG:4326", **options):
    """The geometries are in `crs` already."""
    columns = [np.array(cells, object if isinstance(cells[0], str) else float) for cells in fields.values()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            columns,
            list(fields),
            driver=DRIVERS[path.suffix],
            geometry_type="Unknown",
            crs=crs,
            **options,
        )
    return path


def zipped(files):
    """An archive's bytes, from names and contents."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()
