"""Arithmetic on short rows of numbers, for kernels.

numba's own loops are slow on a few dozen numbers: it cannot tell that two arrays do not overlap, and most of
the time goes on checks and remainders. These operations use vector instructions instead, which depend on
numba's internals. A release of numba that habsmc has not been tried with must first pass a check; if it
fails, the plain loops of `runtime/plain_vectors.py` take their place.

`length` must be a constant, and no bounds are checked. Arithmetic has the precision of the first array.
"""

import math
from typing import Any

import numba
import numpy as np

from habsmc.runtime import plain_vectors
from habsmc.runtime.arrays import Array
from habsmc.runtime.plain_vectors import LANES as LANES

TRIED_NUMBA = ((0, 60), (0, 68))  # the first and the last release
CACHE_LINE = 64  # bytes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Return zeros that start on a cache line. A vector that straddles two takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -spare.ctypes.data % CACHE_LINE
    return spare[skip : skip + size].view(dtype).reshape(shape)


def _choose_operations() -> Any:
    """Return the module of vector instructions if it works with this numba, and otherwise the plain loops."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return plain_vectors
    try:
        from habsmc.runtime.numba_internals import intrinsics

        if not TRIED_NUMBA[0] <= numba.version_info.short <= TRIED_NUMBA[1]:
            from habsmc.runtime.numba_internals.self_check import check_intrinsics

            check_intrinsics()
    except Exception:  # a change in numba's internals can raise anything
        return plain_vectors
    return intrinsics


_chosen = _choose_operations()
copy, scale, multiply, add = _chosen.copy, _chosen.scale, _chosen.multiply, _chosen.add
add_rows, dot, count_below, sum_rows = _chosen.add_rows, _chosen.dot, _chosen.count_below, _chosen.sum_rows
