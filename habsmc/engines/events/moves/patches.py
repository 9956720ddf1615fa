"""Patches: the sites around a source over which its bloom may also grow."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.model.events import EXTENTS
from habsmc.runtime.arrays import Array
from habsmc.study.transport import strongest

SPREADING_DAYS = 14  # about as long as a bloom grows


class Patches(NamedTuple):
    """Each site's patch of the largest extent. The smaller ones are its leading sites.

    nearest  [site, rank] as in `Flow`. A site that reaches too few others is repeated
    weight   [site, extent, rank] roughly how a growing bloom's mass is shared among them
    """

    nearest: Array
    weight: Array


def single_sites(count: int) -> Patches:
    return Patches(np.arange(count)[:, None].copy(), np.ones((count, 1, 1)))


def find_patches(matrix: sparse.csr_array, step_days: int) -> Patches:
    """Find each site's patch from a one-step matrix, by where its water spends the next two weeks."""
    count, width = matrix.shape[0], EXTENTS[-1]
    reached = visits = sparse.eye_array(count, format="csr")
    for _ in range(max(SPREADING_DAYS // step_days, 1)):
        reached = strongest(reached @ matrix, 3 * width)
        visits = visits + reached
    visits = sparse.coo_array(visits)
    order = np.lexsort((visits.col, -visits.data, visits.col != visits.row, visits.row))
    row, rank = (
        visits.row[order],
        np.arange(len(order)) - np.searchsorted(visits.row[order], visits.row[order]),
    )
    kept = rank < width
    nearest, weight = np.repeat(np.arange(count)[:, None], width, axis=1), np.zeros((count, 1, width))
    nearest[row[kept], rank[kept]] = visits.col[order][kept]
    weight[row[kept], 0, rank[kept]] = visits.data[order][kept]
    weight = weight * (np.arange(width) < np.array(EXTENTS)[:, None])
    return Patches(nearest, weight / weight.sum(axis=2, keepdims=True))


def patch_retention(patches: Patches, matrix: sparse.csr_array) -> Array:
    """Return [site, extent] the share of a patch's mass that is still in it after a step."""
    count, width = patches.nearest.shape
    source, destination = np.broadcast_arrays(patches.nearest[:, :, None], patches.nearest[:, None])
    among = np.reshape(matrix[source.ravel(), destination.ravel()], (count, width, width))
    return np.einsum("sei,sij,sej->se", patches.weight, among, patches.weight > 0)
