"""A sparse product written directly in vector instructions.

numba vectorises a loop over lanes only when it is the innermost, so a sum over links would go through memory
once for each link. Here the sum stays in registers. LLVM fits the vectors to whatever processor it finds.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from habsmc.runtime.arrays import Array

LANES = 64
CACHE_LINE = 64  # bytes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Floats that start on a cache line. A vector that straddles two lines takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -spare.ctypes.data % CACHE_LINE
    return spare[skip : skip + size].view(dtype).reshape(shape)


def repeated(builder: Any, scalar: Any, length: int) -> Any:
    """Emit a vector with `scalar` in every lane."""
    empty = ir.VectorType(scalar.type, length)(None)
    first_lane = builder.insert_element(empty, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first_lane, first_lane, ir.VectorType(cgutils.int32_t, length)(None))


@intrinsic
def sum_rows(_: Any, rows: Any, which: Any, weight: Any, start: Any, stop: Any, total: Any) -> Any:
    """In a kernel, `total[:] = weight[start:stop] @ rows[which[start:stop]]`, without bounds checks.

    `rows` is [row, LANES] and `total` [LANES]. All arrays are contiguous, and `which` is uint32.
    """
    floats = types.float64[::1]
    signature = types.void(types.float64[:, ::1], types.uint32[::1], floats, types.int64, types.int64, floats)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        vector, fused = ir.VectorType(ir.DoubleType(), LANES), ("contract",)
        rows, which, weight, total = (
            context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 1, 2, 5)
        )
        rows, total = (builder.bitcast(data, vector.as_pointer()) for data in (rows, total))
        running = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, values[4], start=values[3]) as loop:
            row = builder.zext(builder.load(builder.gep(which, [loop.index])), cgutils.intp_t)
            scalar = builder.load(builder.gep(weight, [loop.index]))
            weights = repeated(builder, scalar, LANES)
            term = builder.fmul(weights, builder.load(builder.gep(rows, [row]), align=8), flags=fused)
            builder.store(builder.fadd(builder.load(running), term, flags=fused), running)
        builder.store(builder.load(running), total, align=8)

    return signature, generate
