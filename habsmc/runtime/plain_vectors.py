"""The operations of `runtime/vectors.py`, as plain loops that any release of numba can compile.

Each works on the leading `length` numbers of contiguous arrays, and checks no bounds.
"""

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel

LANES = 64  # the length of the rows that `sum_rows` adds up


@inline_kernel
def copy(length: int, total: Array, row: Array) -> None:
    """Set `total = row`."""
    for k in range(length):
        total[k] = row[k]


@inline_kernel
def scale(length: int, total: Array, factor: float) -> None:
    """Do `total *= factor`."""
    for k in range(length):
        total[k] *= factor


@inline_kernel
def multiply(length: int, total: Array, row: Array) -> None:
    """Do `total *= row`."""
    for k in range(length):
        total[k] *= row[k]


@inline_kernel
def add(length: int, total: Array, factor: float, row: Array) -> None:
    """Do `total += factor * row`."""
    for k in range(length):
        total[k] += factor * row[k]


@inline_kernel
def add_rows(length: int, total: Array, weight: Array, rows: Array, start: int, stop: int) -> None:
    """Do `total += weight[start:stop] @ rows[start:stop]`, where each row has exactly `length` numbers."""
    for index in range(start, stop):
        add(length, total, weight[index], rows[index])


@inline_kernel
def dot(length: int, first: Array, second: Array) -> float:
    """Return `first @ second`."""
    total = first[0] * second[0]
    for k in range(1, length):
        total += first[k] * second[k]
    return total


@inline_kernel
def count_below(length: int, row: Array, start: int, bound: int) -> int:
    """Return `sum(row[start : start + length] < bound)`, for signed integers."""
    count = 0
    for k in range(length):
        count += row[start + k] < bound
    return count


@inline_kernel
def sum_rows(rows: Array, which: Array, weight: Array, start: int, stop: int, total: Array) -> None:
    """Set `total = weight[start:stop] @ rows[which[start:stop]]`.

    `rows` is [row, LANES] and `total` [LANES], both of float64, and `which` is of uint32.
    """
    total[:] = 0.0
    for link in range(start, stop):
        add(LANES, total, weight[link], rows[which[link]])
