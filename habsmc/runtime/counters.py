"""Counter-based random numbers, for kernels: each is a function of a seed and an index, with no state.

Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators", OOPSLA.
"""

import numpy as np
from scipy.special import ndtri

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel

SEED_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # adding it to a seed is the same as adding 1 to the index
NORMAL_BITS = 14
# Evenly spaced quantiles of the standard normal. They reach 4 SDs, and their variance is 0.9999.
NORMAL_QUANTILES = ndtri((np.arange(2**NORMAL_BITS) + 0.5) / 2**NORMAL_BITS).astype(np.float32)


@inline_kernel
def scramble(seed: int, index: int) -> int:
    """Return a new seed from a seed and an index: the output function of SplitMix64."""
    mixed = np.uint64(seed) + (np.uint64(index) + np.uint64(1)) * SEED_STRIDE
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))  # type: ignore[return-value]


@inline_kernel
def uniform_at(seed: int, index: int) -> float:
    """Return a uniform draw from [0, 1)."""
    return float(np.int64(np.uint64(scramble(seed, index)) >> np.uint64(11))) * 2.0**-53


@inplace_kernel
def fill_normals(seed: int, first: Array, second: Array) -> None:
    """Fill two arrays of one length with independent draws from `NORMAL_QUANTILES`."""
    shift, mask = np.uint64(64 - NORMAL_BITS), np.uint64(2**NORMAL_BITS - 1)
    for index in range(len(first)):
        bits = np.uint64(scramble(seed, index))
        first[index], second[index] = NORMAL_QUANTILES[bits >> shift], NORMAL_QUANTILES[bits & mask]
