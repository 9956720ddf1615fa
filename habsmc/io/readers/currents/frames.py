"""Reads the currents of one time, and puts them on the nodes of the mesh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from habsmc.drift.plane import as_pairs
from habsmc.io.readers.currents.files import Catalogue, Variable, opened, read_times
from habsmc.io.readers.currents.layout import Part
from habsmc.io.readers.currents.velocities import layer_weights
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# No current is this fast in any of its units, so such a number marks land.
FILL_VALUE = 9000.0


class Place(NamedTuple):
    """Where one time of a variable is kept: its file, and its `row` there by dimension."""

    path: Path
    row: dict[str, int]

    @property
    def stamp(self) -> str:
        status = self.path.stat()
        return f"{self.path.name} {status.st_size} {status.st_mtime_ns} {self.row}"


def places_by_time(catalogue: Catalogue, variable: Variable) -> dict[int, Place]:
    """Return where each time is kept.

    Of files that overlap, as forecasts do, the one that starts last counts.
    Raises `InputError` if the files are on different grids.
    """
    files = []
    for copy in catalogue.copies[variable.name]:
        clock, times = read_times(copy)
        if copy.sizes | {clock or "": 0} != variable.sizes | {clock or "": 0}:
            raise InputError(
                f"{copy.path.name} and {variable.path.name} are on different grids. Give the files of one "
                f"model."
            )
        rows = np.flatnonzero(np.isfinite(times)).tolist()
        files.append({int(times[row]): Place(copy.path, {clock: row} if clock else {}) for row in rows})
    return {time: place for own in sorted(filter(None, files), key=min) for time, place in own.items()}


@dataclass(frozen=True, eq=False)
class Component:
    """One part of the velocity.

    window   what is read of each dimension but that of time
    layers   the weight of each layer that is read, if there are several
    order    the dimensions of the result: that of the layers, if any, and then the horizontal ones
    """

    name: str
    window: dict[str, Any]
    layers: Array | None
    order: tuple[str, ...]

    def read(self, place: Place) -> Array:
        """Return its values at one time, flattened, with NaN where there is none."""
        with opened(place.path) as file:
            chosen = file.variables[self.name].isel(self.window | place.row).load()
            values = np.array(chosen.transpose(*self.order).values, float)
        values[np.abs(values) >= FILL_VALUE] = np.nan
        if self.layers is None:
            return values.ravel()
        values = values.reshape(len(self.layers), -1)
        with np.errstate(invalid="ignore"):
            return self.layers @ np.nan_to_num(values) / (self.layers @ np.isfinite(values))


def _as_slice(indices: Any) -> Any:
    """Return indices as a slice if they can be one. A run of indices is read far faster as a slice."""
    if isinstance(indices, np.ndarray) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def component(
    catalogue: Catalogue, variable: Variable, part: Part, place: Place, which: int | None, averaged: bool
) -> Component:
    """Return how to read a variable. `which` is the part to take, if its last dimension holds both.

    Raises `InputError` if it has dimensions that are not understood.
    """
    window = {name: _as_slice(indices) for name, indices in part.window.items()}
    others = [name for name in variable.sizes if name not in window and name not in place.row]
    if which is not None and others:
        window[others.pop()] = which
    window |= {name: 0 for name in others if variable.sizes[name] == 1}
    others = [name for name in others if name not in window]
    if len(others) > 1:
        raise InputError(
            f"{variable.path.name}: {variable.name} has the dimensions {', '.join(others)} beside time and "
            f"place. Keep only that of depth."
        )
    if not others:
        return Component(variable.name, window, None, tuple(part.window))
    weights = layer_weights(catalogue, others[0], variable.sizes[others[0]], averaged)
    if not averaged:
        return Component(variable.name, window | {others[0]: int(weights.argmax())}, None, tuple(part.window))
    return Component(variable.name, window, weights, (others[0], *part.window))


@dataclass(frozen=True, eq=False)
class FrameReader:
    """The `frame` of `Currents`.

    places    [frame] of the two parts
    to_nodes  for each part, as in `Part`, but for the nodes of the water alone
    factor    [node] what turns the two parts, as a complex number, into a velocity on the plane
    wet_dry   as in `Layout`
    """

    components: tuple[Component, Component]
    places: list[tuple[Place, Place]]
    to_nodes: tuple[sparse.csr_array, sparse.csr_array]
    nodes: Array
    factor: Array
    wet_dry: bool

    def __call__(self, frame: int) -> Array:
        parts = []
        for own, place, to_nodes in zip(self.components, self.places[frame], self.to_nodes, strict=True):
            values = own.read(place)
            with np.errstate(invalid="ignore"):
                parts.append(
                    to_nodes @ np.nan_to_num(values) / (to_nodes @ (np.isfinite(values) | self.wet_dry))
                )
        velocity = parts[0] + 1j * parts[1]
        if (gaps := np.isnan(velocity)).all():
            place = self.places[frame][0]
            raise InputError(f"{place.path.name} has no currents at {place.row}. Remove that time or file.")
        if gaps.any():  # as in a radar's map: the nearest measurement stands in
            nearest = KDTree(as_pairs(self.nodes[~gaps])).query(as_pairs(self.nodes[gaps]))[1]
            velocity[gaps] = velocity[~gaps][nearest]
        return self.factor * velocity
