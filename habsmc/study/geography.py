"""Positions in metres, and the transport that distances suggest where a study gives no matrix."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.transport import Transport

EARTH_RADIUS = 6_371_000.0

# The kernel links a site to at most this many others, within this many times its scale, and moves at most
# this share of the site's mass in a step.
KERNEL_NEIGHBOURS = 12
KERNEL_REACH = 5.0
KERNEL_OUTFLOW = 0.2


def on_sphere(lonlat: Array) -> Array:
    """Return [point, 3] unit vectors."""
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def project(lonlat: Array, region: Array) -> Array:
    """Return [point, 2] metres east and north of the middle of `region` ([site, 2] degrees).

    The projection is azimuthal equidistant, so it holds across the date line and near the poles.
    """
    x, y, z = on_sphere(region[~np.isnan(region[:, 0])]).sum(axis=0)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    axes = on_sphere(np.array([[lon + 90, 0], [lon, lat + 90], [lon, lat]]))
    east, north, up = (on_sphere(lonlat) @ axes.T).T
    angle = np.arctan2(np.hypot(east, north), up)
    return EARTH_RADIUS * np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]


def site_spacing_km(xy: Array) -> float:
    """Return the median distance from a position to the nearest other; 1 if there is no other."""
    from scipy.spatial import KDTree

    places = np.unique(xy[~np.isnan(xy[:, 0])], axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) / 1000 if len(places) > 1 else 1.0


def default_transport(sites: Sites, kernel_km: float | None = None) -> Transport:
    """Return a distance kernel whose rows sum to 1. A site without a position keeps all its water."""
    count, placed = len(sites), np.flatnonzero(sites.placed)
    if sites.xy is None or len(placed) == 1:
        return Transport((sparse.eye_array(count, format="csr"),), origin="none", kernel_km=kernel_km)
    from scipy.spatial import KDTree

    scale = 1000 * (kernel_km or site_spacing_km(sites.xy))
    xy = sites.xy[placed]
    distance, nearest = KDTree(xy).query(xy, min(len(xy), KERNEL_NEIGHBOURS + 1))
    near, source = placed[nearest], np.broadcast_to(placed[:, None], nearest.shape)
    weight = np.exp(-distance / scale) * (near != source) * (distance <= KERNEL_REACH * scale)
    # Two sites swap about equal amounts of water, or a large one would concentrate cells in a small one.
    weight *= np.minimum(sites.volume[near] / sites.volume[source], 1.0)
    share = KERNEL_OUTFLOW * weight / np.maximum(weight.sum(axis=1, keepdims=True), 1.0)
    moves = sparse.csr_array((share.ravel(), (source.ravel(), near.ravel())), (count, count))
    stays = np.ones(count)
    stays[placed] -= share.sum(axis=1)
    matrix = sparse.csr_array(moves + sparse.diags_array(stays))
    return Transport((matrix,), origin="kernel", kernel_km=kernel_km)


def with_sites(study: Study, keep: Array) -> Study:
    """Return a study whose sites came from its samples, with only those in `keep` ([site] bool)."""
    old, count = study.sites, int(keep.sum())
    xy = lonlat = None
    if old.xy is not None and old.placed[keep].any():
        lonlat = None if old.lonlat is None else old.lonlat[keep]
        xy = old.xy[keep] if lonlat is None else project(lonlat, lonlat)
    weight = old.onset_weight[keep] / old.onset_weight.max()
    names = tuple(name for name, kept in zip(old.names, keep, strict=True) if kept)
    sites = Sites(names, np.ones(count), weight / weight.sum(), xy, lonlat, from_samples=True, land=old.land)
    # A covariate of the whole region has the site -1, which picks the last entry.
    stays, renumbered = np.append(keep, True), np.append(np.cumsum(keep) - 1, -1)
    tables = {}
    for name, table in (("samples", study.samples), ("covariates", study.covariates)):
        if table is not None:
            rows = table[stays[table["site"]]].reset_index(drop=True)
            tables[name] = rows.assign(site=renumbered[rows["site"]])
    return replace(
        study, sites=sites, transport=default_transport(sites, study.transport.kernel_km), **tables
    )
