"""Which variables of an ocean model are its currents, in which unit, and at which depth."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from habsmc.io.readers.currents.files import Catalogue, Variable, attribute, keeping_files_open, unit_of
from habsmc.io.tables.notes import listed
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# The names that models give to the two parts, in order of preference. One name twice holds both parts.
USUAL_NAMES = [
    *(("u_sur_eastward", "v_sur_northward"), ("u_sur", "v_sur"), ("u", "v"), ("u_eastward", "v_northward")),
    *(
        ("uo", "vo"),
        ("water_u", "water_v"),
        ("ssu", "ssv"),
        ("horizontalVelX", "horizontalVelY"),
        ("hvel", "hvel"),
    ),
]
AVERAGED_NAMES = [
    *(("ubar", "vbar"), ("ubar_eastward", "vbar_northward"), ("ua", "va"), ("dahv", "dahv")),
    ("depthAverageVelX", "depthAverageVelY"),
]
CURRENT = re.compile(r"water.*velocity|current|velocity.*water", re.IGNORECASE)
NOT_CURRENT = re.compile(
    r"wind|stokes|wave|ice\b|_ice|err|uncertain|bottom|sea_floor|anomal|variance", re.IGNORECASE
)
DIRECTIONS = r"east|zonal|(^|[_ ])[xu]([_ -]|$)", r"north|meridional|(^|[_ ])[yv]([_ -]|$)"
METRES_A_SECOND = {
    r"(m|meters?|metres?)": 1.0,
    r"(cm|centimeters?|centimetres?)": 0.01,
    r"(mm|millimeters?|millimetres?)": 0.001,
}
PER_SECOND = r"[ .*]*(/ ?|per )(s|sec|seconds?)|[ .*]*(s|sec|seconds?)(\^|\*\*)?-1"
KNOT = 1852 / 3600


class Velocities(NamedTuple):
    """The variables of the two parts, and whether the model has averaged them over depth."""

    u: Variable
    v: Variable
    averaged: bool

    @property
    def along_grid(self) -> bool:
        """Whether they follow the axes of their grid, and not east and north."""
        words = " ".join([self.u.name, attribute(self.u, "standard_name", "long_name")]).lower()
        return "east" not in words and "zonal" not in words


def _words(variable: Variable) -> str:
    return " ".join([variable.name, attribute(variable, "standard_name"), attribute(variable, "long_name")])


def _described(catalogue: Catalogue) -> list[list[Variable]]:
    """Return for each part the variables whose names or descriptions say that they are it."""
    currents = [
        each for each in catalogue.variables.values() if len(each.sizes) > 1 and CURRENT.search(_words(each))
    ]
    currents = [each for each in currents if not NOT_CURRENT.search(_words(each))]
    return [[each for each in currents if re.search(way, _words(each), re.IGNORECASE)] for way in DIRECTIONS]


def _named(catalogue: Catalogue, pairs: Sequence[tuple[str, str]], averaged: bool) -> list[Velocities]:
    found = [(catalogue.find(u), catalogue.find(v)) for u, v in pairs]
    return [Velocities(u, v, averaged) for u, v in found if u and v and not NOT_CURRENT.search(_words(u))]


def refuse_currents(path: Path) -> None:
    """Raise `InputError` if a file that was given as a transport matrix holds currents."""
    try:
        with keeping_files_open():
            catalogue = Catalogue([path])
    except InputError:  # the reader of matrices has its own words for that
        return
    if _named(catalogue, [*USUAL_NAMES, *AVERAGED_NAMES], False) or all(_described(catalogue)):
        raise InputError(
            f"{path.name} holds currents, and not a transport matrix. Give it to `habsmc init --currents`, "
            f"or make the matrices with `habsmc transport`."
        )


def find_velocities(catalogue: Catalogue, names: Sequence[str] | None, averaged: bool) -> Velocities:
    """Return the variables with these `names`, or else those that suit the depth that is asked for.

    Raises `InputError` if there are none, or several and no usual ones.
    """
    arrays = listed([each.name for each in catalogue.variables.values() if len(each.sizes) > 1], 40)
    if names:
        u, v = (catalogue.find(name) for name in names)
        if u is None or v is None:
            raise InputError(f"{catalogue.name} lacks {listed(names)}. Give --velocity two of {arrays}.")
        return Velocities(u, v, (u.name, v.name) in AVERAGED_NAMES)
    usual, means = _named(catalogue, USUAL_NAMES, False), _named(catalogue, AVERAGED_NAMES, True)
    if averaged:  # those with most dimensions have the layers
        usual.sort(key=lambda each: -len(each.u.sizes))
    if found := (means + usual if averaged else usual + means):
        return found[0]
    east, north = _described(catalogue)
    if len(east) == len(north) == 1:
        return Velocities(east[0], north[0], bool(re.search("barotropic|averaged", _words(east[0]))))
    raise InputError(
        f"{catalogue.name}: which variables are the currents? Name the eastward and northward ones with "
        f"--velocity U V. It has {arrays or 'no arrays'}."
    )


def speed_factor(variable: Variable, given: str | None) -> float | None:
    """Return what turns a variable into m/s, from the unit that is `given`, or else its own.

    None without one.
    Raises `InputError` for a unit that is not known.
    """
    in_brackets = re.findall(r"\(([^)]*s[^)]*)\)$", attribute(variable, "long_name"))
    if not (unit := (given or unit_of(variable) or "".join(in_brackets)).strip().lower()):
        return None
    if unit in ("knot", "knots", "kt", "kn"):
        return KNOT
    for length, factor in METRES_A_SECOND.items():
        if re.fullmatch(f"{length}({PER_SECOND})", unit):
            return factor
    raise InputError(
        f'{variable.path.name}: {variable.name} is in "{unit}", which is not a known unit of speed. Give '
        f"--unit "
        "m/s, cm/s, mm/s or knots."
    )


def layer_weights(catalogue: Catalogue, dimension: str, count: int, averaged: bool) -> Array:
    """Return [layer] the weight of each in the mean: all at the surface, or else its thickness.

    Thicknesses are taken from the layers' mean heights, which is an approximation where those vary.
    """
    stretched = catalogue.find("Cs_r") if dimension == "s_rho" else None
    heights = stretched or catalogue.find(dimension)
    if heights is None:  # ROMS and SCHISM count from the bed up
        below = np.arange(count, 0, -1) if re.match("s_rho|nSCHISM|N$", dimension) else np.arange(count) + 1
        below = below - 0.5
    else:
        values = np.moveaxis(catalogue.values(heights), list(heights.sizes).index(dimension), 0)
        below = np.abs(np.nan_to_num(values).reshape(count, -1).mean(axis=1))
    order, weights = np.argsort(below, kind="stable"), np.zeros(count)
    if not averaged or count == 1:
        weights[order[0]] = 1.0
        return weights
    ranked = below[order]
    weights[order] = np.diff([0, *(ranked[1:] + ranked[:-1]) / 2, 1.5 * ranked[-1] - 0.5 * ranked[-2]])
    return weights
