"""Moves particles through a mesh: fourth-order Runge-Kutta steps, and a random walk for diffusion.

Velocity is linear within each triangle, and between two times. A particle follows its step from triangle to
triangle, and is reflected where that meets the coast, so it can cross no land, however thin.
"""

from typing import Any, NamedTuple

import numpy as np

from habsmc.drift.mesh import COAST, ON_EDGE, OPEN_SEA
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel, kernel
from habsmc.runtime.counters import SEED_STRIDE, scramble

LOST = -1  # the triangle of a particle that has left for the open sea
MOST_CROSSINGS = 1000
# Particles take each stage of a step together, in blocks that fit the fastest cache. The processor can then
# work on several at once, where the stages of one particle must wait for each other.
BLOCK = 128


class Triangles(NamedTuple):
    """A `Mesh` for kernels. `scale` [triangle] is the length on the plane of one metre."""

    barycentric: Array
    nodes: Array
    neighbours: Array
    scale: Array


class Particles(NamedTuple):
    """[particle] positions, triangles, and the states of their own random number generators."""

    x: Array
    y: Array
    triangle: Array
    random_state: Array


@inline_kernel
def _weights(barycentric: Array, triangle: int, x: float, y: float) -> tuple[float, float, float]:
    at = np.uint32(triangle)
    first = barycentric[at, 0] + barycentric[at, 1] * x + barycentric[at, 2] * y
    second = barycentric[at, 3] + barycentric[at, 4] * x + barycentric[at, 5] * y
    return first, second, 1.0 - first - second


@inline_kernel
def _velocity(
    mesh: Triangles, flow: Array, triangle: int, x: float, y: float, later: float
) -> tuple[float, float, int]:
    """Return the velocity at a point, and its triangle, which is sought from `triangle` on.

    `flow` [node, 4] is the velocity at the earlier time, and then its change by the later one. A point beyond
    the edge of the water gets the velocity at that edge.
    """
    a, b, c = _weights(mesh.barycentric, triangle, x, y)
    crossings = 0
    while min(a, b, c) < -ON_EDGE:
        across = mesh.neighbours[np.uint32(triangle), 0 if a < min(b, c) else 1 if b < c else 2]
        crossings += 1
        if across < 0 or crossings > MOST_CROSSINGS:
            a, b, c = max(a, 0.0), max(b, 0.0), max(c, 0.0)
            a, b, c = a / (a + b + c), b / (a + b + c), c / (a + b + c)
        else:
            triangle = across
            a, b, c = _weights(mesh.barycentric, triangle, x, y)
    at = np.uint32(triangle)
    i, j, k = mesh.nodes[at, 0], mesh.nodes[at, 1], mesh.nodes[at, 2]
    u = a * (flow[i, 0] + later * flow[i, 2]) + b * (flow[j, 0] + later * flow[j, 2])
    v = a * (flow[i, 1] + later * flow[i, 3]) + b * (flow[j, 1] + later * flow[j, 3])
    return u + c * (flow[k, 0] + later * flow[k, 2]), v + c * (flow[k, 1] + later * flow[k, 3]), triangle


@inline_kernel
def _reached(weight: float, to_weight: float) -> float:
    """Return the share of a move at which a corner's weight falls to 0, or 2 if it does not."""
    return max(weight, 0.0) / (max(weight, 0.0) - to_weight) if to_weight < -ON_EDGE else 2.0


@inline_kernel
def _moved(
    mesh: Triangles, triangle: int, x: float, y: float, to_x: float, to_y: float
) -> tuple[float, float, int]:
    """Return where a straight move ends, and in which triangle."""
    for _ in range(MOST_CROSSINGS):
        to_a, to_b, to_c = _weights(mesh.barycentric, triangle, to_x, to_y)
        if min(to_a, to_b, to_c) >= -ON_EDGE:
            return to_x, to_y, triangle
        a, b, c = _weights(mesh.barycentric, triangle, x, y)
        at_a, at_b, at_c = _reached(a, to_a), _reached(b, to_b), _reached(c, to_c)
        share, edge = min(at_a, at_b, at_c), 0 if at_a < min(at_b, at_c) else 1 if at_b < at_c else 2
        x, y = x + share * (to_x - x), y + share * (to_y - y)
        across = mesh.neighbours[triangle, edge]
        if across == OPEN_SEA:
            return x, y, LOST
        if across == COAST:  # mirror the end of the move along the gradient of the weight that fell below 0
            rows = mesh.barycentric
            of_a, of_b = (1.0, 0.0) if edge == 0 else (0.0, 1.0) if edge == 1 else (-1.0, -1.0)
            slope_x = of_a * rows[triangle, 1] + of_b * rows[triangle, 4]
            slope_y = of_a * rows[triangle, 2] + of_b * rows[triangle, 5]
            back = 2 * (to_a if edge == 0 else to_b if edge == 1 else to_c) / (slope_x**2 + slope_y**2)
            to_x, to_y = to_x - back * slope_x, to_y - back * slope_y
        else:
            triangle = across
    return x, y, triangle


@inline_kernel
def _random_pair(state: Any) -> tuple[Any, Any]:
    """Return two independent numbers of mean 0 and variance 1, each the sum of two uniform ones.

    A sum of many steps is close to normal.
    """
    whole = np.int64(scramble(state, 0))
    first, second = (whole & 0xFFFF) - (whole >> 16 & 0xFFFF), (whole >> 32 & 0xFFFF) - (whole >> 48 & 0xFFFF)
    return first * (6**0.5 / 65536), second * (6**0.5 / 65536)


@inplace_kernel
def _step_block(
    mesh: Triangles,
    flow: Array,
    particles: Particles,
    alive: Array,
    count: int,
    times: tuple[float, float],
    seconds: float,
    spread: float,
    work: Array,
    guess: Array,
) -> int:
    """Take one step with the first `count` particles of `alive`, and return how many are left there.

    `times` are the step's start and length, as shares of the time between the two velocities of `flow`.
    """
    for slot in range(count):
        work[slot, 0] = work[slot, 1] = work[slot, 2] = work[slot, 3] = 0.0
        guess[slot] = particles.triangle[alive[slot]]
    for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        later, reach = times[0] + ahead * times[1], ahead * seconds
        for slot in range(count):
            x, y = (
                particles.x[alive[slot]] + reach * work[slot, 0],
                particles.y[alive[slot]] + reach * work[slot, 1],
            )
            u, v, guess[slot] = _velocity(mesh, flow, guess[slot], x, y, later)
            work[slot, 0], work[slot, 1] = u, v
            work[slot, 2] += weight * u
            work[slot, 3] += weight * v
    kept = 0
    for slot in range(count):
        own = alive[slot]
        x, y, triangle = particles.x[own], particles.y[own], particles.triangle[own]
        east, north = _random_pair(particles.random_state[own])
        particles.random_state[own] += SEED_STRIDE
        length = spread * mesh.scale[np.uint32(triangle)]
        to_x, to_y = x + seconds * work[slot, 2] + length * east, y + seconds * work[slot, 3] + length * north
        particles.x[own], particles.y[own], triangle = _moved(mesh, triangle, x, y, to_x, to_y)
        particles.triangle[own], alive[kept] = triangle, own
        kept += triangle != LOST
    return kept


@kernel
def advance(
    mesh: Triangles,
    flow: Array,
    particles: Particles,
    start: float,
    end: float,
    steps: int,
    seconds: float,
    diffusivity: float,
) -> int:
    """Move the particles by `steps` steps of `seconds`, and return the number of particle-steps.

    `flow` [node, 4] is the velocity at one time, and then its change by a later one. The steps run from
    `start` to `end`, as shares of the time between the two. `diffusivity` is in m²/s.
    """
    work, guess, alive = np.empty((BLOCK, 4)), np.empty(BLOCK, np.int32), np.empty(BLOCK, np.uint32)
    spread, length, taken = np.sqrt(2 * diffusivity * seconds), (end - start) / steps, 0
    for first in range(0, len(particles.x), BLOCK):
        count: Any = np.int64(0)
        for own in range(first, min(first + BLOCK, len(particles.x))):
            alive[count] = own
            count += particles.triangle[own] != LOST
        for step in range(steps):
            taken += count
            times = start + step * length, length
            count = _step_block(mesh, flow, particles, alive, count, times, seconds, spread, work, guess)
    return taken
