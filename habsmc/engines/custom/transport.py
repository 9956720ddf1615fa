"""The transport matrix as a user's functions see it. In plain and compiled code alike, `mass @ it` works."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel

TILE = 64  # particles that are carried together


@kernel
def add_carried(
    values: Array, indptr: Array, indices: Array, data: Array, scale: Array, factor: float, total: Array
) -> None:
    """Add `factor * ((values * scale) @ matrix) / scale` to `total`. Both are [particle, site].

    A tile of particles is transposed first, so that each link is one loop of vector instructions.
    """
    particles, sites = values.shape
    if sites != len(scale) or total.shape != values.shape:
        raise ValueError("The transport matrix needs an array of shape [particle, site].")
    source, carried = np.zeros((sites, TILE)), np.empty((sites, TILE))
    for start in range(0, particles, TILE):
        count = min(TILE, particles - start)
        tile, sums = values[start : start + count], total[start : start + count]
        for particle in range(count):
            for site in range(sites):
                source[site, particle] = tile[particle, site]
        carried.fill(0.0)
        for site in range(sites):
            for link in range(indptr[site], indptr[site + 1]):
                destination = indices[link]
                share = factor * data[link] * scale[site] / scale[destination]
                here, there = source[site], carried[destination]
                for particle in range(len(here)):
                    there[particle] += share * here[particle]
        for particle in range(count):
            for site in range(sites):
                sums[particle, site] += carried[site, particle]


@kernel
def _product(values: Array, indptr: Array, indices: Array, data: Array) -> Array:
    total = np.zeros(values.shape)
    add_carried(values, indptr, indices, data, np.ones(len(indptr) - 1), 1.0, total)
    return total


class TransportArray(sparse.csr_array):
    """This is scipy's sparse array, with a quicker product for particles on its left."""

    def __rmatmul__(self, other: Any) -> Any:
        is_particles = isinstance(other, np.ndarray) and other.ndim == 2 and other.dtype == np.float64
        if is_particles and self.shape == (other.shape[1],) * 2 and self.dtype == np.float64:
            return _product(np.ascontiguousarray(other), self.indptr, self.indices, self.data)
        return super().__rmatmul__(other)


class CompiledTransport(NamedTuple):
    """These are the arrays of scipy's compressed sparse rows, for numba, which cannot take scipy's class."""

    indptr: Array
    indices: Array
    data: Array


@overload(operator.matmul)
def _compiled_product(values: Any, matrix: Any) -> Callable[..., Array] | None:
    if getattr(matrix, "instance_class", None) is not CompiledTransport:
        return None

    def of_particles(values: Any, matrix: Any) -> Array:
        return _product(values, matrix.indptr, matrix.indices, matrix.data)

    def of_one(values: Any, matrix: Any) -> Array:
        return _product(np.expand_dims(values, 0), matrix.indptr, matrix.indices, matrix.data)[0]

    return of_one if values.ndim == 1 else of_particles
