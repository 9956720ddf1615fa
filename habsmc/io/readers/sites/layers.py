"""GIS layers: shapefiles, GeoPackages and KML through GDAL, and GeoJSON.

GDAL chooses its driver by a file's contents, and some drivers follow URLs. It also gives a meaning to paths
such as `/vsicurl/...` and `a.zip!b`. So it never sees a user's file or path, only a copy under a plain name,
whose contents have been checked to be of the format and to link to nothing.
"""

import codecs
import sqlite3
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from habsmc.io.readers.settings import SitesSection
from habsmc.io.readers.sites.features import (
    Features,
    OutlinesOnly,
    check_feature_count,
    make_features,
    most_features,
)
from habsmc.io.readers.sites.geojson import read_geojson
from habsmc.io.readers.sites.kml import own_fields, plain_kml
from habsmc.io.tables.archives import Zip, gunzip
from habsmc.io.tables.names import matches
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.text import best_text, read_bytes
from habsmc.runtime.errors import InputError

GEOJSON, ARCHIVES = (".geojson", ".json"), (".zip", ".kmz")
MAIN_FILES = (".shp", ".gpkg", ".kml", *GEOJSON)
SHAPEFILE_MARK, SQLITE_MARK = b"\x00\x00\x27\x0a", b"SQLite format 3\x00"
ROW_NUMBERS = ("fid", "objectid")
NEEDED_PARTS, OTHER_PARTS = (".shx", ".dbf"), (".prj", ".cpg")

# Gives the contents of the layer's file with this suffix, or None if there is no such file.
Parts = Callable[[str], bytes | None]


def _damaged(name: str, kind: str, why: object) -> InputError:
    return InputError(f"{name} cannot be read as {kind} ({why}). Export the layer again.")


def _choose_a_layer(name: str, layers: Iterable[str], options: TableOptions) -> InputError:
    remedy = options.remedy("sheet", "to the layer of sites", "Export the one that you mean by itself.")
    return InputError(f"{name} has the layers {listed(layers, 40) or 'none'}. {remedy}")


def _chosen_layer(copy: Path, name: str, options: TableOptions) -> str:
    import pyogrio

    layers = pyogrio.list_layers(copy).tolist()
    names = [layer for layer, geometry in layers if geometry] or [layer for layer, _ in layers]
    chosen = names
    if options.sheet is not None and copy.suffix == ".gpkg":
        chosen = [layer for layer, _ in layers if matches(layer, options.sheet)]
    if len(chosen) != 1:
        raise _choose_a_layer(name, names, options)
    return chosen[0]


def _through_gdal(
    copy: Path, name: str, options: TableOptions, notes: Notes, encoding: str | None = None
) -> Features:
    import pyogrio
    import shapely

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GDAL's remarks are about the copy, and about heights and dates
        layer = _chosen_layer(copy, name, options)
        meta, numbers, outlines, fields = pyogrio.raw.read(
            copy,
            layer=layer,
            encoding=encoding,
            force_2d=True,
            columns=[] if isinstance(options, OutlinesOnly) else None,
            max_features=most_features(options) + 1,
            return_fids=True,
            datetime_as_string=True,
        )
        key = pyogrio.read_info(copy, layer=layer, encoding=encoding)["fid_column"]
        check_feature_count(len(numbers), name, options)
        geometries = [None] * len(numbers) if outlines is None else shapely.from_wkb(outlines, "ignore")
    columns: dict[str, Any] = dict(zip(meta["fields"], map(list, fields), strict=True))
    if key and isinstance(options, SitesSection) and (key.lower() not in ROW_NUMBERS or options.id == key):
        columns[key] = numbers  # a GeoPackage's primary key is not among its fields
    if copy.suffix == ".kml":
        columns = own_fields(columns)
    frame = pd.DataFrame(columns, index=range(len(numbers)), dtype=object)
    return replace(make_features(name, frame, geometries, options, notes), crs=meta["crs"])


def _shapefile(copy: Path, name: str, parts: Parts, options: TableOptions, notes: Notes) -> Features:
    if not copy.read_bytes().startswith(SHAPEFILE_MARK):
        raise _damaged(name, "a shapefile", "it does not begin like one")
    for suffix in (*NEEDED_PARTS, *OTHER_PARTS):
        if (content := parts(suffix)) is not None:
            # Names in a .prj can be in any code page, and pyogrio takes only UTF-8.
            plain = str(best_text(content, name, options)).encode() if suffix in OTHER_PARTS else content
            copy.with_suffix(suffix).write_bytes(plain)
        elif suffix in NEEDED_PARTS:
            raise InputError(
                f"{name} has no {suffix} file beside it. A shapefile is several files of one name: copy "
                "its .shx, .dbf and .prj too."
            )
    if copy.with_suffix(".cpg").exists() and not options.encoding:
        return _through_gdal(copy, name, options, notes)
    encoding = best_text(_attribute_text(copy.with_suffix(".dbf").read_bytes()), name, options).encoding
    notes.say(f"{name} was read as {encoding} (sites.encoding).")
    return _through_gdal(copy, name, options, notes, codecs.lookup(encoding).name)


def _attribute_text(dbf: bytes) -> bytes:
    """Return the names of a .dbf file's fields and its records, without the binary parts of its header."""
    start = int.from_bytes(dbf[8:10], "little")
    return b" ".join([*(dbf[k : k + 11].split(b"\0")[0] for k in range(32, start - 1, 32)), dbf[start:]])


def _geopackage(copy: Path, name: str, parts: Parts, options: TableOptions, notes: Notes) -> Features:
    """Return a plain copy of a GeoPackage.

    A virtual table, a view or a trigger can have GDAL open other sources, so the copy loses them all.
    """
    if not copy.read_bytes().startswith(SQLITE_MARK):
        raise _damaged(name, "a GeoPackage", "it does not begin like one")
    if parts(".gpkg-wal"):
        notes.caution(f"{name} is open in a GIS, and was read without its latest edits. Close it there.")
    with closing(sqlite3.connect(copy, isolation_level=None)) as database:
        database.execute("SELECT table_name FROM gpkg_contents")
        views = database.execute("SELECT name FROM sqlite_master WHERE type = 'view'").fetchall()
        if views:
            notes.say(f"{name}: its views, {listed(view for (view,) in views)}, were not read.")
        database.execute("PRAGMA writable_schema = ON")
        # Only those three kinds have no pages of their own.
        database.execute("DELETE FROM sqlite_master WHERE NOT coalesce(rootpage, 0)")
    return _through_gdal(copy, name, options, notes)


def _kml(copy: Path, name: str, parts: Parts, options: TableOptions, notes: Notes) -> Features:
    import pyogrio

    copy.write_bytes(plain_kml(copy.read_bytes(), name, options, notes))
    if "LIBKML" not in pyogrio.list_drivers():
        notes.caution(f"{name}: this build of GDAL reads only names from KML. Use a GeoPackage for the rest.")
    return _through_gdal(copy, name, options, notes)


FORMATS = {
    ".shp": ("a shapefile", _shapefile),
    ".gpkg": ("a GeoPackage", _geopackage),
    ".kml": ("KML", _kml),
}


def _read(
    content: bytes, suffix: str, name: str, parts: Parts, options: TableOptions, notes: Notes
) -> Features:
    if suffix in GEOJSON:
        return read_geojson(content, name, options, notes)
    from pyogrio.errors import DataLayerError, DataSourceError

    kind, read = FORMATS[suffix]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "sites" + suffix)
        copy.write_bytes(content)
        try:
            return read(copy, name, parts, options, notes)
        except InputError:
            raise
        except (UnicodeError, LookupError, UnboundLocalError) as error:  # pyogrio gives the last for one too
            remedy = options.remedy("encoding", "to the right one, or export the layer again", "")
            raise InputError(f"{name} has text that cannot be read ({error}). {remedy}") from error
        except (DataLayerError, DataSourceError, sqlite3.Error, ValueError) as error:
            raise _damaged(name, kind, str(error).replace(str(copy), name)) from error


def _from_archive(archive: Zip, options: TableOptions, notes: Notes) -> Features | None:
    """Return an archive's layer, or None if it has none, since it may hold a table."""
    members = {PurePosixPath(member.replace("\\", "/").lower()): member for member in archive.members}
    paths = [path for path in members if not path.name.startswith(".")]  # macOS adds a hidden twin of each
    # JSON beside other files is more likely a description of them.
    found = [
        path for path in paths if path.suffix in MAIN_FILES and (path.suffix != ".json" or len(paths) == 1)
    ]
    if not found:
        return None
    if len(found) > 1:
        names = [path.stem for path in found]
        found = [path for path in found if options.sheet and matches(path.stem, options.sheet)]
        if len(found) != 1:
            raise _choose_a_layer(archive.name, names, options)
        options = options.model_copy(update={"sheet": None})

    def parts(suffix: str) -> bytes | None:
        member = members.get(found[0].with_suffix(suffix))
        return None if member is None else archive.read(member)

    return _read(archive.read(members[found[0]]), found[0].suffix, archive.name, parts, options, notes)


def read_layer(path: Path, options: TableOptions, notes: Notes) -> Features | None:
    """Return a file's features, or None if it is not a GIS layer."""
    suffix = path.suffix.lower()
    if suffix in (*NEEDED_PARTS, *OTHER_PARTS):
        raise InputError(f"{path.name} is one part of a shapefile. Name the .shp file beside it.")
    if suffix in ARCHIVES:
        return _from_archive(Zip(read_bytes(path), path.name), options, notes)
    if suffix == ".gz" and (inner := Path(path.stem).suffix.lower()) in MAIN_FILES:
        return _read(gunzip(read_bytes(path), path.name), inner, path.name, lambda _: None, options, notes)
    if suffix not in MAIN_FILES:
        return None

    def parts(suffix: str) -> bytes | None:
        wanted = (path.stem + suffix).lower()
        beside = sorted(other for other in path.parent.iterdir() if other.name.lower() == wanted)
        return read_bytes(beside[0]) if beside else None

    return _read(read_bytes(path), suffix, path.name, parts, options, notes)
