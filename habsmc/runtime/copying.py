"""Copies between arrays, for kernels that may not allocate: numba's slice assignment may make a temporary."""

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel


@inplace_kernel
def copy_values(source: Array, destination: Array) -> None:
    for position in range(len(source)):
        destination[position] = source[position]


@inplace_kernel
def copy_rows(source: Array, destination: Array) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            destination[row, column] = source[row, column]
