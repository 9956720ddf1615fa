"""The operations of `runtime/vectors.py`, written in LLVM's vector instructions.

`runtime/plain_vectors.py` says what each one does. LLVM fits the vectors to whatever processor it finds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from habsmc.runtime.plain_vectors import LANES

FUSED = ("contract",)  # lets a product and a sum be one instruction

# A number that is narrowed to single precision becomes 0 below this. Its products could otherwise underflow,
# which is very slow on some processors.
NEGLIGIBLE = 1e-12
BEGINNING = cgutils.intp_t(0)


def repeated(builder: Any, scalar: Any, length: int) -> Any:
    """Emit a vector with `scalar` in every lane."""
    empty = ir.VectorType(scalar.type, length)(None)
    first_lane = builder.insert_element(empty, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first_lane, first_lane, ir.VectorType(cgutils.int32_t, length)(None))


class _Piece(NamedTuple):
    """Writes a call's instructions for `width` numbers from `offset` on. Arguments go by their position."""

    context: Any
    builder: Any
    signature: Any
    values: Any
    offset: int
    width: int

    def data(self, argument: int) -> Any:
        array = self.context.make_array(self.signature.args[argument])
        return array(self.context, self.builder, self.values[argument]).data

    def _address(self, argument: int, start: Any) -> Any:
        data = self.builder.gep(self.data(argument), [self.builder.add(start, cgutils.intp_t(self.offset))])
        element = self.context.get_value_type(self.signature.args[argument].dtype)
        return self.builder.bitcast(data, ir.VectorType(element, self.width).as_pointer())

    def load(self, argument: int, start: Any = BEGINNING) -> Any:
        """Load a vector, in the precision of the first array."""
        builder, vector = self.builder, self.builder.load(self._address(argument, start), align=4)
        own, wanted = (self.signature.args[each].dtype for each in (argument, 1))
        converted = ir.VectorType(self.context.get_value_type(wanted), self.width)
        if own.bitwidth <= wanted.bitwidth:
            return vector if own == wanted else builder.fpext(vector, converted)
        least = vector.type([NEGLIGIBLE**2] * self.width)
        kept = builder.fcmp_unordered(">", builder.fmul(vector, vector), least)
        return builder.fptrunc(builder.select(kept, vector, vector.type(None)), converted)

    def store(self, vector: Any) -> None:
        self.builder.store(vector, self._address(1, BEGINNING), align=4)

    def times(self, scalar: Any, vector: Any) -> Any:
        return self.builder.fmul(repeated(self.builder, scalar, self.width), vector, flags=FUSED)

    def plus(self, first: Any, second: Any) -> Any:
        return self.builder.fadd(first, second, flags=FUSED)


def _operation(function: Callable[..., Any]) -> Any:
    """Make an intrinsic from its definition.

    numba supplies the first argument, so callers begin with `length`.
    """
    return intrinsic(prefer_literal=True)(function)


def _typed(result: Any, arguments: tuple[Any, ...], emit: Callable[[_Piece], Any]) -> Any:
    """Return what numba asks of an intrinsic: a signature and a generator, or None for the wrong types."""
    contiguous = all(kind.layout == "C" for kind in arguments if isinstance(kind, types.Array))
    if not contiguous or not isinstance(arguments[0], types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(_Piece(context, builder, signature, values, 0, arguments[0].literal_value))

    return result(*arguments), generate


@_operation
def copy(_: Any, length: Any, total: Any, row: Any) -> Any:
    return _typed(types.void, (length, total, row), lambda out: out.store(out.load(2)))


@_operation
def scale(_: Any, length: Any, total: Any, factor: Any) -> Any:
    def emit(out: _Piece) -> None:
        out.store(out.times(out.values[2], out.load(1)))

    return _typed(types.void, (length, total, total.dtype), emit)


@_operation
def multiply(_: Any, length: Any, total: Any, row: Any) -> Any:
    def emit(out: _Piece) -> None:
        out.store(out.builder.fmul(out.load(1), out.load(2)))

    return _typed(types.void, (length, total, row), emit)


@_operation
def add(_: Any, length: Any, total: Any, factor: Any, row: Any) -> Any:
    def emit(out: _Piece) -> None:
        out.store(out.plus(out.load(1), out.times(out.values[2], out.load(3))))

    return _typed(types.void, (length, total, total.dtype, row), emit)


@_operation
def add_rows(_: Any, length: Any, total: Any, weight: Any, rows: Any, start: Any, stop: Any) -> Any:
    def emit(out: _Piece) -> None:
        # LLVM keeps a running sum in vector registers only if its width is a power of two.
        builder, widths = out.builder, [2**bit for bit in range(10, -1, -1) if out.width & 2**bit]
        pieces = [out._replace(offset=sum(widths[:k]), width=width) for k, width in enumerate(widths)]
        sums = [cgutils.alloca_once_value(builder, piece.load(1)) for piece in pieces]
        with cgutils.for_range(builder, out.values[5], start=out.values[4]) as loop:
            scalar = builder.load(builder.gep(out.data(2), [loop.index]))
            row = builder.mul(loop.index, cgutils.intp_t(out.width))
            for piece, running in zip(pieces, sums, strict=True):
                builder.store(
                    piece.plus(builder.load(running), piece.times(scalar, piece.load(3, row))), running
                )
        for piece, running in zip(pieces, sums, strict=True):
            piece.store(builder.load(running))

    return _typed(types.void, (length, total, weight, rows, types.intp, types.intp), emit)


@_operation
def dot(_: Any, length: Any, first: Any, second: Any) -> Any:
    def emit(out: _Piece) -> Any:
        products = out.builder.fmul(out.load(1), out.load(2), flags=FUSED)
        element, name = products.type.element, f"llvm.vector.reduce.fadd.v{out.width}f{first.dtype.bitwidth}"
        kind = ir.FunctionType(element, [element, products.type])
        add_up = cgutils.get_or_insert_function(out.builder.module, kind, name)
        return out.builder.call(add_up, [element(-0.0), products], fastmath=("reassoc", *FUSED))

    return _typed(first.dtype, (length, first, second), emit)


@_operation
def count_below(_: Any, length: Any, row: Any, start: Any, bound: Any) -> Any:
    def emit(out: _Piece) -> Any:
        builder = out.builder
        below = builder.icmp_signed(
            "<", out.load(1, out.values[2]), repeated(builder, out.values[3], out.width)
        )
        return builder.zext(builder.ctpop(builder.bitcast(below, ir.IntType(out.width))), cgutils.intp_t)

    return _typed(types.intp, (length, row, types.intp, row.dtype), emit)


@intrinsic
def sum_rows(_: Any, rows: Any, which: Any, weight: Any, start: Any, stop: Any, total: Any) -> Any:
    floats = types.float64[::1]
    signature = types.void(types.float64[:, ::1], types.uint32[::1], floats, types.int64, types.int64, floats)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        rows, which, weight, total = (
            context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 1, 2, 5)
        )
        rows, total = (builder.bitcast(data, vector.as_pointer()) for data in (rows, total))
        running = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, values[4], start=values[3]) as loop:
            row = builder.zext(builder.load(builder.gep(which, [loop.index])), cgutils.intp_t)
            scalar = builder.load(builder.gep(weight, [loop.index]))
            weights = repeated(builder, scalar, LANES)
            term = builder.fmul(weights, builder.load(builder.gep(rows, [row]), align=8), flags=FUSED)
            builder.store(builder.fadd(builder.load(running), term, flags=FUSED), running)
        builder.store(builder.load(running), total, align=8)

    return signature, generate
