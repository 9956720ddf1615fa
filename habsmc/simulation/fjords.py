"""A study of an invented fjord system of any size, for the demo and for measuring speed and scale."""

import itertools

import numpy as np
import shapely
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.runtime.streams import stream
from habsmc.simulation.fjord_map import Channels, grow_channels, mainland, site_shapes
from habsmc.simulation.sampling_design import no_samples
from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.distributions import Prior, fixed
from habsmc.study.geography import project
from habsmc.study.sites import Land, Sites
from habsmc.study.study import Study
from habsmc.study.transport import Transport

MOUTH = np.array([-140.0, -42.0])  # longitude and latitude: open ocean, so that it is no real place
METRES_PER_DEGREE = 111_195.0 * np.array([np.cos(np.radians(MOUTH[1])), 1.0])
START = np.datetime64("2024-10-01")
THRESHOLD = 1000.0  # cells/L
ONSETS_PER_SITE_AND_DAY = 1 / 5500
FIRST_CONCENTRATION = 150.0  # cells/L, on average, when a bloom begins in a site of average volume
TIDAL_REACH = 4  # sites
ZONE_SITES = 8  # the fewest in a zone, that of the mouth apart

# A zone is called after the number of sites from its seaward end to the head of its branch.
KINDS = {"Sound": 20, "Reach": 11, "Arm": 7, "Inlet": 4, "Bay": 0}
NAMESAKES = (
    "Albatross Anchor Basalt Beacon Cinder Cormorant Cutter Dolphin Driftwood Fern Flint Gannet Granite "
    "Heron Kelp Lantern Limpet Mariner Mist Oyster Penguin Petrel Pilot Quartz Rainbow Sawmill Schooner "
    "Seal Shearwater Shelter Slate Squall Tern Thistle Thunder Tussock Urchin Waterfall Whelk Willow"
)


def _tidal_transport(channels: Channels, volume: Array, rng: np.random.Generator) -> sparse.csr_array:
    """Return daily shares. Wide channels flush faster than bays, and a little more goes out than comes in."""
    count = len(volume)
    inner = np.arange(1, count)
    down = sparse.csr_array((np.ones(count - 1), (inner, channels.seaward[1:])), (count, count))
    one_hop = 0.45 * down + 0.3 * down.T
    reached = frontier = sparse.csr_array(sparse.identity(count))
    for _ in range(TIDAL_REACH):
        frontier = frontier @ one_hop
        frontier = frontier - frontier.multiply(reached != 0)
        reached = reached + frontier
    links = sparse.coo_array(reached - sparse.identity(count))
    links.eliminate_zeros()
    share = links.data * np.sqrt(volume[links.col]) * rng.lognormal(0, 0.3, links.nnz)
    leaving = np.clip(channels.radius / 9000 * rng.lognormal(0, 0.3, count), 0.01, 0.3)
    share *= leaving[links.row] / np.bincount(links.row, share)[links.row]
    staying = 1 - leaving
    staying[0] -= 0.15  # lost to the open sea
    moving = sparse.csr_array((share, (links.row, links.col)), (count, count))
    return sparse.csr_array(moving + sparse.diags_array(staying))


def _zones(channels: Channels, rng: np.random.Generator) -> tuple[str, ...]:
    """Return connected stretches of water, gathered from the heads of the bays towards the sea."""
    count = len(channels.seaward)
    gathered = np.ones(count, np.int64)
    for site in range(count - 1, 0, -1):
        if gathered[site] < ZONE_SITES:
            gathered[channels.seaward[site]] += gathered[site]
    namesakes = rng.permutation(NAMESAKES.split())
    names = ((name, f" {lap}" if lap > 1 else "") for lap in itertools.count(1) for name in namesakes)
    zones: list[str] = []
    for site in range(count):
        if site == 0 or gathered[site] >= ZONE_SITES:
            name, number = next(names)
            kind = next(kind for kind, length in KINDS.items() if channels.to_head[site] >= length)
            zones.append(f"{name} {kind}{number}")
        else:
            zones.append(zones[channels.seaward[site]])
    return tuple(zones)


def _in_degrees(metres: Array) -> Array:
    return np.round(MOUTH + metres / METRES_PER_DEGREE, 6)


def _sites(channels: Channels, rng: np.random.Generator) -> Sites:
    count, shapes = len(channels.xy), site_shapes(channels, rng)
    depth = np.round(channels.radius / 30 * rng.lognormal(0, 0.2, count), 1)
    # Bending and rounding can fold a sliver of shore over itself.
    mended = shapely.buffer(shapely.transform(shapes, _in_degrees), 0)
    outlines = [max(shapely.get_parts(shape), key=shapely.area) for shape in mended]
    lonlat = shapely.get_coordinates(shapely.centroid(outlines))
    return Sites(
        names=tuple(f"F{site + 1:0{len(str(count))}d}" for site in range(count)),
        volume=np.round(shapely.area(shapes) * depth) * 1000,
        onset_weight=np.full(count, 1 / count),
        xy=project(lonlat, lonlat),
        lonlat=lonlat,
        zones=_zones(channels, rng),
        shapes=tuple(outlines),
        covariates={"depth": depth},
        land=Land(shapely.transform(mainland(channels), _in_degrees), "invented"),
    )


def fjord_study(sites: int = 386, seed: int = 0) -> Study:
    """Return a daily base-model study without samples, in which blooms are as frequent per site at any size.

    `simulate(fjord_study(), steps=182)` gives it a season of weekly samples at one site in six.
    """
    if sites < 2:
        raise InputError(f"A fjord system cannot have {sites} sites. Give 2 or more.")
    rng = stream(seed, "fjords")
    channels = grow_channels(sites, rng)
    region = _sites(channels, rng)
    priors = {
        "alpha": Prior("gamma", 16, 40),
        "beta": Prior("beta", 27, 3),
        "tau": Prior("gamma", 5, 1),
        "delta": fixed(10),
        "onset_rate": fixed(float(f"{sites * ONSETS_PER_SITE_AND_DAY:.3g}")),
        "size": Prior("gamma", 1, float(f"{1 / (FIRST_CONCENTRATION * region.volume.mean()):.2g}")),
        "duration": Prior("negative_binomial", 8, 0.3),
    }
    transport = Transport((_tidal_transport(channels, region.volume, rng),))
    model, forecast = ModelChoices("base", priors), ForecastChoices(THRESHOLD)
    return Study(region, transport, no_samples(), model, forecast, START, 1, name="Invented Sounds")
