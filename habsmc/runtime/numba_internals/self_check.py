"""A quick check of the vector instructions, for a release of numba that they have not been tried with."""

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.numba_internals.intrinsics import (
    add,
    add_rows,
    copy,
    count_below,
    dot,
    multiply,
    scale,
    sum_rows,
)
from habsmc.runtime.plain_vectors import LANES


@inplace_kernel
def _use_each(total: Array, rows: Array, which: Array, whole: Array, summed: Array) -> float:
    copy(LANES, total, rows[0])
    scale(LANES, total, 0.5)
    multiply(LANES, total, rows[1])
    add(LANES, total, 2.0, rows[2])
    add_rows(LANES, total, total[LANES:], rows, 1, 3)
    sum_rows(rows, which, rows[0], 0, 2, summed)  # type: ignore[call-arg]
    return dot(LANES, total, summed) + count_below(LANES, whole, 1, whole[9])


def check_intrinsics() -> None:
    """Raise an error unless every operation compiles and gives numpy's answer."""
    rows, which = np.linspace(1, 2, 3 * LANES).reshape(3, LANES), np.array([2, 0], np.uint32)
    whole = np.arange(LANES + 1, dtype=np.int32)
    found = _use_each(np.full(LANES + 3, 3, np.float32), rows, which, whole, np.empty(LANES))
    total = 0.5 * rows[0] * rows[1] + 3 * rows[1] + 5 * rows[2]
    if not np.isclose(found, total @ (rows[0, :2] @ rows[which]) + 8, rtol=1e-5):
        raise ArithmeticError("The vector instructions give a wrong answer.")
