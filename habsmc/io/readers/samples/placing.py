"""Gives each sample its site, by name or by position, and makes the sites where no file lists them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.cells import groups
from habsmc.io.readers.samples.checks import place_of
from habsmc.io.readers.samples.resemblance import CLOSE, likeness
from habsmc.io.readers.samples.twins import point_out_twins
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.readers.sites.places import placed
from habsmc.io.readers.sites.reader import commonest_spellings, plain_sites
from habsmc.io.tables.names import NameIndex, natural_order
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84, convert
from habsmc.study.geography import EARTH_RADIUS, on_sphere, project
from habsmc.study.limits import MAX_SITES, check_limit
from habsmc.study.rows import UNKNOWN_SITE
from habsmc.study.sites import Sites

DEGREES, METRES = ["lon", "lat"], ["x", "y"]
# A named site lies at the median of its first few visits: one slip cannot move it, nor can later samples.
VISITS = 5
# A sample that is too far from every site to be used may still belong to the nearest, up to this far away.
NEAR_KM = 10.0
# Samples under one name that lie this far apart are of several sites.
FAR_KM = 25.0


def _axes(rows: pd.DataFrame) -> list[str] | None:
    present = [axes for axes in (DEGREES, METRES) if axes[0] in rows]
    if len(present) > 1:
        raise InputError("Some samples files have lon and lat, and others x and y. Use one kind throughout.")
    return present[0] if present else None


def _left_out(rows: pd.DataFrame, unwanted: Array, doubt: Any, what: str, notes: Notes) -> pd.DataFrame:
    """Give these rows a doubt, unless they have one already, and count them in a warning."""
    unwanted = unwanted & (rows["doubt"] == "").to_numpy()
    if not unwanted.any():
        return rows
    notes.leave_out(int(unwanted.sum()), what, place_of(rows, int(np.argmax(unwanted))))
    return rows.assign(doubt=np.where(unwanted, doubt, rows["doubt"]))


def _without_position(rows: pd.DataFrame, lost: Array, notes: Notes) -> pd.DataFrame:
    return _left_out(rows, lost, "has no position, and was left out", "result{s} without a position", notes)


def _can_place(axes: list[str], sites: Sites) -> bool:
    return sites.xy is not None and ((axes == DEGREES) == (sites.lonlat is not None) or sites.crs is not None)


def _nearest(positions: Array, in_degrees: bool, sites: Sites) -> tuple[Array, Array]:
    """Return [position] the nearest site and the metres to it: 0 inside its polygon."""
    import shapely

    if sites.xy is None or not _can_place(DEGREES if in_degrees else METRES, sites):
        kind = "lon and lat" if in_degrees else "x and y"
        raise InputError(
            f"The samples have {kind} in place of site names, so the sites file needs {kind} too"
            f"{'.' if sites.xy is None else ', or sites.crs must name the coordinate system of x and y.'}"
        )
    if in_degrees != (sites.lonlat is not None):
        positions = convert(positions, *((WGS84, sites.crs) if in_degrees else (sites.crs, WGS84)))

    def metres(points: Array) -> Array:
        return points if sites.lonlat is None else project(points, sites.lonlat)

    shapes = shapely.points(sites.xy)
    shapes[~sites.placed] = None
    for site, shape in enumerate(sites.shapes or ()):
        if shape is not None:
            shapes[site] = shapely.transform(shape, metres)
    points = shapely.points(metres(positions))
    points[np.isnan(positions[:, 0])] = None
    (point, site), distance = shapely.STRtree(shapes).query_nearest(points, return_distance=True)
    order = np.lexsort((site, point))  # on a shared border, the earlier site wins
    first = order[np.unique(point[order], return_index=True)[1]]
    nearest, away = np.full(len(points), -1), np.full(len(points), np.inf)  # for what no grid can hold
    nearest[point[first]], away[point[first]] = site[first], distance[first]
    return nearest, away


def _named_sites(rows: pd.DataFrame, sites: Sites) -> Array:
    """Return [row] the site that each row names, or else the only one whose name it nearly spells."""
    codes, names = pd.factorize(rows["name"] if "name" in rows else np.full(len(rows), None))
    index, found = NameIndex(sites.names), []
    for name in names:
        alike = [] if name in index else [other for other in sites.names if likeness(name, [other]) == CLOSE]
        found.append(index.find(alike[0] if len(alike) == 1 else name))
    return np.array([*found, UNKNOWN_SITE], np.int64)[codes]


def _how_far(metres: float, name: str) -> str:
    distance = f"{metres:,.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"
    return f"lies {distance} from {name}, and was left out"


def assign_sites(rows: pd.DataFrame, sites: Sites, options: SamplesSection, notes: Notes) -> pd.DataFrame:
    """Add each row's `site`, by its name or else by its position. A row that has none gets a doubt."""
    within_km, key = options.within_km, options.key("within_km")
    site, axes = _named_sites(rows, sites), _axes(rows)
    sound = (rows["doubt"] == "").to_numpy()
    if axes is None or (site >= 0).all() or not ((sound & (site < 0)).any() or _can_place(axes, sites)):
        return rows.assign(site=site)
    positions, distance = rows[axes].to_numpy(), np.zeros(len(rows))
    lost = (site < 0) & np.isnan(positions).any(axis=1)
    wanted = (site < 0) & ~lost
    codes = groups(*positions.T)
    first = np.unique(codes[wanted], return_index=True, return_inverse=True)
    if wanted.any():
        nearest, away = _nearest(positions[wanted][first[1]], axes == DEGREES, sites)
        site[wanted], distance[wanted] = nearest[first[2]], away[first[2]]
    far = distance > 1000 * within_km + 1e-3
    if (far & sound).any() and (far | lost)[sound].all():
        raise InputError(
            f"No sample is within {within_km:g} km of a site; the nearest is "
            f"{distance[far].min() / 1000:,.1f} km away. Check the signs and order of the positions, or "
            f"raise {key}."
        )
    if (sound & (wanted | lost)).any():
        polygon = "polygon that holds it, or else the " if sites.shapes else ""
        notes.say(f"Each position went to the {polygon}nearest site within {within_km:g} km ({key}).")
    doubts = np.full(len(rows), "", object)
    doubts[far] = [
        _how_far(metres, sites.names[k]) for metres, k in zip(distance[far], site[far], strict=True)
    ]
    what = f"result{{s}} more than {within_km:g} km from every site; raise {key} to use them"
    rows = _left_out(_without_position(rows, lost, notes), far, doubts, what, notes)
    remote = distance > 1000 * max(NEAR_KM, 2 * within_km)
    # A remote place that is sampled again and again is another region's station, and no slip.
    spot = groups(*np.round(positions / (0.02 if axes == DEGREES else 2000)).T)
    elsewhere = remote & (rows["date"].groupby(spot).transform("nunique") >= VISITS).to_numpy()
    return rows.assign(site=np.where(remote, UNKNOWN_SITE, site))[~elsewhere]


def _position_name(position: Array, in_degrees: bool, digits: int) -> str:
    east, north = position
    if not in_degrees:
        return f"x{east:.{digits - 4}f} y{north:.{digits - 4}f}"
    return f"{abs(north):.{digits}f}{'SN'[int(north >= 0)]} {abs(east):.{digits}f}{'WE'[int(east >= 0)]}"


def _group_positions(
    rows: pd.DataFrame, axes: list[str], options: SamplesSection, notes: Notes
) -> pd.DataFrame:
    """Name each row after the earliest position near its own, so that later samples move no site."""
    from scipy.spatial import KDTree

    within_km, key = options.within_km, options.key("within_km")
    rows = rows.sort_values(["date", *axes])
    codes, places = (
        rows.groupby(axes, sort=False).ngroup().to_numpy(),
        rows[axes].drop_duplicates().to_numpy(),
    )
    points = EARTH_RADIUS * on_sphere(places) if axes == DEGREES else places
    tree, leader, names = KDTree(points), np.full(len(places), -1), np.full(len(places), "", object)
    taken: set[str] = set()
    for place in range(len(places)):
        if leader[place] < 0:
            near = np.array(tree.query_ball_point(points[place], 1000 * within_km))
            leader[near[leader[near] < 0]] = place
            spellings = (_position_name(places[place], axes == DEGREES, digits) for digits in range(4, 30))
            names[place] = next(name for name in spellings if name not in taken)
            taken.add(names[place])
            check_limit(len(taken), MAX_SITES, "The number of sites made from positions", f"Raise {key}.")
    notes.say(
        f"Made {counted(len(taken), 'site')} from {counted(len(places), 'position')}, joining those within "
        f"{within_km:g} km of an earlier one ({key})."
    )
    return rows.assign(name=names[leader][codes], **dict(zip(axes, places[leader][codes].T, strict=True)))


def _split_far_apart(
    rows: pd.DataFrame, axes: list[str], options: SamplesSection, notes: Notes
) -> pd.DataFrame:
    """Give each far place that shares a site's name a name of its own. The earliest keeps the plain one.

    A place counts once it has been sampled on two days, since one far position is more likely a slip.
    """
    reach, names = 1000 * max(FAR_KM, options.within_km), rows["name"].to_numpy(object, copy=True)
    points = EARTH_RADIUS * on_sphere(rows[axes].to_numpy()) if axes == DEGREES else rows[axes].to_numpy()
    placed_rows = np.isfinite(points).all(axis=1) & (rows[axes] != 0).any(axis=1).to_numpy()
    by_name = pd.DataFrame(points[placed_rows], np.flatnonzero(placed_rows)).groupby(names[placed_rows])
    widths, split = np.linalg.norm(by_name.max() - by_name.min(), axis=1), []
    for name in by_name.size().index[widths > reach]:
        left, places = by_name.get_group(name).index.to_numpy(), []
        left = left[np.argsort(rows["date"].to_numpy()[left], kind="stable")]
        while len(left):
            near = np.linalg.norm(points[left] - points[left[0]], axis=1) <= reach
            places.append(left[near])
            left = left[~near]
        lasting = [place for place in places if rows["date"].iloc[place].nunique() > 1]
        for place in lasting[1:]:
            names[place] = (
                f"{name} ({_position_name(rows[axes].iloc[place[0]].to_numpy(), axes == DEGREES, 4)})"
            )
        split += [name] * (len(lasting) > 1)
        if strays := [
            place[0] for place in places if not any(place is other for other in lasting or places[:1])
        ]:
            notes.caution(
                f"{place_of(rows, strays[0])} lies far from the other samples of {quoted(name)}. Check its "
                f"site and position."
            )
    if split:
        notes.guess(
            options.key("within_km"),
            f"The samples of {listed(split)} lie over {reach / 1000:g} km apart, so each place was made a "
            f"site. If they are one, raise {options.key('within_km')}.",
        )
    return rows.assign(name=names)


def _with_positions(sites: Sites, rows: pd.DataFrame, axes: list[str], notes: Notes) -> Sites:
    visits = rows[["site", "date", *axes]].dropna().drop_duplicates().sort_values(["date", *axes])
    first = visits.groupby("site").head(VISITS).groupby("site")[axes]
    positions = first.quantile(0.5, interpolation="lower").reindex(range(len(sites))).to_numpy()
    return placed(sites, positions, axes == DEGREES, notes)


def sites_from_samples(
    rows: pd.DataFrame, listed_names: Sequence[str], options: SamplesSection, notes: Notes
) -> tuple[Sites, pd.DataFrame]:
    """Return the sites in order of name, and the rows with `site`.

    `listed_names` are a transport file's labels.
    """
    axes = _axes(rows)
    named = "name" in rows and rows["name"][rows["doubt"] == ""].notna().any()
    if axes is not None and not named:
        rows = _without_position(rows, rows[axes].isna().any(axis=1).to_numpy(), notes)
    rows, unused = rows[rows["doubt"] == ""], rows[rows["doubt"] != ""]
    if axes is not None and not named and len(rows):
        rows = _group_positions(rows, axes, options, notes)
    elif len(rows) and rows["name"].isna().any():
        raise InputError(
            "Some samples files name their sites and others give only positions. Add a sites file."
        )
    if axes is not None and named and not listed_names:
        rows = _split_far_apart(rows, axes, options, notes)
    names = rows["name"].to_numpy(object) if len(rows) else np.array([], object)
    spelling, index = commonest_spellings(names, "sites", notes), NameIndex(listed_names)
    point_out_twins(
        np.array(list(dict.fromkeys(spelling.values())), object), "sites", options, notes, loosely=False
    )
    if listed_names:
        for name in spelling:
            if name not in index:
                raise InputError(
                    f"{place_of(rows, int(np.argmax(names == name)))}: {index.unknown(name)}Without a sites "
                    "file, the sites are those of transport.file. Correct the name, or add a sites file."
                )
        spelling = {name: listed_names[index.find(name)] for name in spelling}
    if not spelling and not listed_names:
        raise InputError(
            "The study has no sites: no sample was kept, and no sites.file is given. Check "
            f"{options.key('file')}, {options.key('where')} and {options.key('value')}."
        )
    sites = plain_sites(sorted({*spelling.values(), *listed_names}, key=natural_order))
    sites, number = replace(sites, from_samples=not listed_names), NameIndex(sites.names)
    rows = rows.assign(
        site=pd.Series(names, rows.index).map({name: number.find(usual) for name, usual in spelling.items()})
    )
    notes.say(
        f"The sites are those of the {'transport' if listed_names else 'samples'}, and have equal volumes."
    )
    sites = _with_positions(sites, rows, axes, notes) if axes else sites
    return sites, pd.concat([rows, assign_sites(unused, sites, options, notes)]) if len(unused) else rows
