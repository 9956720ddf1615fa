"""KML cut down to its placemarks, so that GDAL finds one layer in it and nothing to fetch."""

import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from habsmc.io.tables.names import matches
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.text import decode
from habsmc.runtime.errors import InputError

# GDAL gives every KML layer fields of its own, such as "id". This prefix keeps the file's apart from them.
OWN = "data_"
GEOMETRY = (
    *("MultiGeometry", "Point", "LineString", "LinearRing", "Polygon"),
    *("outerBoundaryIs", "innerBoundaryIs", "coordinates"),
)
DEEPEST = 20


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _all(parent: Element, *tags: str) -> list[Element]:
    return [element for element in parent.iter() if _tag(element) in tags]


def _text(parent: Element, tag: str) -> str:
    return next((child.text or "" for child in parent if _tag(child) == tag), "").strip()


def _copy_geometry(source: Element, target: Element, depth: int = 0) -> None:
    for child in source:
        if _tag(child) in GEOMETRY and depth < DEEPEST:
            copy = ElementTree.SubElement(target, _tag(child))
            copy.text = re.sub(r"[^\d\s,.eE+-]", "", child.text or "")
            _copy_geometry(child, copy, depth + 1)


def _placemark(source: Element) -> Element:
    placemark = Element("Placemark")
    ElementTree.SubElement(placemark, "name").text = _text(source, "name")
    extended = ElementTree.SubElement(placemark, "ExtendedData")
    for field in _all(source, "Data", "SimpleData"):
        if name := field.get("name"):
            data = ElementTree.SubElement(extended, "Data", name=OWN + name)
            ElementTree.SubElement(data, "value").text = _text(field, "value") or (field.text or "").strip()
    _copy_geometry(source, placemark)
    return placemark


def own_fields(columns: dict[str, Any]) -> dict[str, Any]:
    """Return the placemarks' names and data, from the fields that GDAL reads in a `plain_kml`."""
    own = {field.removeprefix(OWN): cells for field, cells in columns.items() if field.startswith(OWN)}
    if "name" in map(str.lower, own):  # the placemarks' own names keep the heading
        own = {field + "2" * (field.lower() == "name"): cells for field, cells in own.items()}
    return {field: cells for field, cells in columns.items() if field == "Name"} | own


def plain_kml(content: bytes, name: str, options: TableOptions, notes: Notes) -> bytes:
    """Return each placemark's name, data and geometry, in the folders that `sheet` matches."""
    try:
        root = ElementTree.fromstring(decode(content, name, options, notes).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not valid KML ({error}). Mend it there, or export it again.") from error
    folders = [folder for folder in _all(root, "Folder", "Document") if "Placemark" in map(_tag, folder)]
    titles, chosen = [_text(folder, "name") for folder in folders], [root]
    remedy = options.remedy("sheet", "to the folder of sites", "")
    if options.sheet is not None:
        chosen = [item for item, title in zip(folders, titles, strict=True) if matches(title, options.sheet)]
        if not chosen:
            raise InputError(f"{name} has the folders {listed(titles, 40) or 'none'}. {remedy}")
    elif len(folders) > 1 and remedy:
        notes.caution(f"{name}: read all its folders, {listed(titles)}. Is that wrong? {remedy}")
    placemarks = dict.fromkeys(placemark for folder in chosen for placemark in _all(folder, "Placemark"))
    if _all(root, "NetworkLink"):
        links = f"{name} links to other files, which are never followed. Save their places into it."
        if not placemarks:
            raise InputError(links)
        notes.caution(links)
    if not placemarks:
        raise InputError(f"{name} has no placemarks. Export the layer again.")
    plain = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    ElementTree.SubElement(plain, "Document").extend(map(_placemark, placemarks))
    return ElementTree.tostring(plain, encoding="utf-8", xml_declaration=True)
