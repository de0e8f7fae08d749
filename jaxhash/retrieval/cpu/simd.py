"""The innermost loops, written as LLVM vectors, which each CPU lowers to its own instructions.

Codes lie in blocks of 64 as byte planes, `(blocks, bytes, 64)`. So one vector holds the same byte
of 64 codes, and their distances are a sum of popcounts with no work across lanes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # callers leave out its functions' first argument

LANES = 64
_UNROLLED = (2, 4, 8, 16, 32)  # widths in bytes that get a loop of their own
_BYTE_MAX = 255
_PLANES_IN_A_BYTE = 16  # whose sum cannot overflow
_I8, _I16, _I32, _I64 = map(ir.IntType, (8, 16, 32, 64))
_BYTES, _SHORTS = ir.VectorType(_I8, LANES), ir.VectorType(_I16, LANES)
_FLAGS, _INTS = ir.VectorType(ir.IntType(1), LANES), ir.VectorType(_I32, LANES)
_VOID = ir.VoidType()
_CACHE_LINE = 64  # bytes


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(mask), lambda _, builder, __, x: builder.cttz(x[0], cgutils.true_bit)


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """The number of bits that are set in a 64-bit word."""
    return types.int64(word), lambda _, builder, __, x: builder.ctpop(x[0])


@intrinsic
def turn(_: Any, rows: Any, start: Any, planes: Any, plane: Any) -> Any:
    """Copy four bytes of each of 64 rows into four planes. Places count through the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, planes = _arrays(context, builder, signature, values, 0, 2)
        width, place = builder.extract_value(rows.shape, 1), builder.gep(rows.data, [values[1]])
        words = _INTS(None)
        for lane in range(LANES):
            word = builder.load(builder.bitcast(place, _I32.as_pointer()), align=1)
            words = builder.insert_element(words, word, _I32(lane))
            place = builder.gep(place, [width])
        target = builder.bitcast(planes.data, _BYTES.as_pointer())
        for byte in range(4):  # the first is the lowest, on every CPU that JAX runs on
            shifted = builder.lshr(words, words.type([8 * byte] * LANES))
            place = builder.gep(target, [builder.add(values[3], _I64(byte))])
            builder.store(builder.trunc(shifted, _BYTES), place, align=1)

    return types.void(rows, types.int64, planes, types.int64), generate


@intrinsic
def next_near(_: Any, planes: Any, live: Any, query: Any, limit: Any, block: Any, out: Any) -> Any:
    """The first block from `block` on with live codes nearer than `limit`, and a mask of them.

    That block's distances go to `out`, uint16 `(64,)`. At the end the mask is zero. `live` has a
    uint64 for each block, and all arrays are contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes, live, query, out = _arrays(context, builder, signature, values, 0, 1, 2, 5)
        loop = _Loop(builder, planes, live.data, query.data, out.data, *values[3:5])
        return context.make_tuple(builder, signature.return_type, loop.emit())

    return types.UniTuple(types.int64, 2)(
        planes, live, query, types.int64, types.int64, out
    ), generate


@intrinsic
def weighted_near(
    _: Any,
    planes: Any,
    block: Any,
    query: Any,
    counted: Any,
    split: Any,
    first_weight: Any,
    later_weight: Any,
    radius: Any,
    out: Any,
) -> Any:
    """The mask of one block's codes within `radius`. Their distances go to `out`, uint16 `(64,)`.

    Only the bits of `counted` count, with one weight in the bytes before `split` and one after.
    Each of the two counts stops at 255.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes, query, counted, out = _arrays(context, builder, signature, values, 0, 2, 3, 8)
        width, split = builder.extract_value(planes.shape, 1), values[4]
        first, total = builder.mul(values[1], width), _SHORTS(None)
        for start, stop, weight in ((_I64(0), split, values[5]), (split, width, values[6])):
            part = cgutils.alloca_once_value(builder, _BYTES(None))
            with cgutils.for_range(builder, stop, start) as loop:
                mine, kept = (_splat_at(builder, x.data, loop.index) for x in (query, counted))
                plane = _load(builder, planes.data, _BYTES, builder.add(first, loop.index))
                ones = _call(builder, "ctpop", builder.and_(builder.xor(plane, mine), kept))
                builder.store(_call(builder, "uadd.sat", builder.load(part), ones), part)
            count = builder.zext(builder.load(part), _SHORTS)
            factor = _splat(builder, builder.trunc(weight, _I16))
            total = builder.add(total, builder.mul(count, factor))
        builder.store(total, builder.bitcast(out.data, _SHORTS.as_pointer()), align=2)
        limit = _splat(builder, builder.trunc(values[7], _I16))
        return builder.bitcast(builder.icmp_unsigned("<=", total, limit), _I64)

    whole = types.int64
    return whole(planes, whole, query, counted, whole, whole, whole, whole, out), generate


@intrinsic
def sum_of_levels(_: Any, signs: Any, finer: Any, row: Any, query: Any) -> Any:
    """The inner product of an int16 query with one row of whole numbers, held as bit planes.

    `signs` `(rows, words)` has their highest bits, and `finer` `(rows, planes, words)` the others.
    The result must fit in an int32.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs, finer, query = _arrays(context, builder, signature, values, 0, 1, 3)
        _, planes, words = cgutils.unpack_tuple(builder, finer.shape)
        half = ir.VectorType(_I32, LANES // 2)
        total = cgutils.alloca_once_value(builder, half(None))

        def bits_of(data: Any, plane: Any, word: Any) -> Any:
            place = builder.gep(data, [builder.add(builder.mul(plane, words), word)])
            return builder.zext(builder.bitcast(builder.load(place), _FLAGS), _BYTES)

        with cgutils.for_range(builder, words) as word:
            levels = cgutils.alloca_once_value(builder, bits_of(signs.data, values[2], word.index))
            with cgutils.for_range(builder, planes) as loop:
                plane = builder.add(builder.mul(values[2], planes), loop.index)
                doubled = builder.add(builder.load(levels), builder.load(levels))
                builder.store(builder.add(doubled, bits_of(finer.data, plane, word.index)), levels)
            factors = _load(builder, query.data, _SHORTS, word.index)
            terms = builder.mul(
                builder.zext(builder.load(levels), _INTS), builder.sext(factors, _INTS)
            )
            # Adding neighbours first lets a CPU multiply and add in one instruction.
            pairs = (
                builder.shuffle_vector(terms, terms, half([*range(x, LANES, 2)])) for x in (0, 1)
            )
            builder.store(builder.add(builder.load(total), builder.add(*pairs)), total)
        name, kind = f"llvm.vector.reduce.add.v{half.count}i32", ir.FunctionType(_I32, [half])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [builder.load(total)])

    return types.int32(signs, finer, types.int64, query), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to fetch a row of an array from memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (array,) = _arrays(context, builder, signature, values, 0)
        data = builder.bitcast(array.data, _I8.as_pointer())
        size = builder.extract_value(array.strides, 0)
        start, kind = builder.mul(values[1], size), ir.FunctionType(_VOID, [data.type, *[_I32] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        stop = builder.add(start, size)
        with cgutils.for_range_slice(builder, start, stop, _I64(_CACHE_LINE)) as (place, _):
            builder.call(function, [builder.gep(data, [place]), _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.int64), generate


def _arrays(context: Any, builder: Any, signature: Any, values: Any, *places: int) -> list[Any]:
    """The arguments at these places, as arrays with their `data`, `shape` and `strides`."""
    return [context.make_array(signature.args[x])(context, builder, values[x]) for x in places]


def _load(builder: Any, data: Any, kind: Any, number: Any) -> Any:
    """One of the vectors that lie end to end from `data` on."""
    return builder.load(builder.gep(builder.bitcast(data, kind.as_pointer()), [number]), align=1)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_BYTES, [_BYTES] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}i8")
    return builder.call(function, vectors)


def _splat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _I32(0))
    return builder.shuffle_vector(vector, vector, _INTS(None))


def _splat_at(builder: Any, data: Any, place: Any) -> Any:
    return _splat(builder, builder.load(builder.gep(data, [place])))


class _Loop:
    """Writes `next_near`."""

    def __init__(
        self, builder: Any, planes: Any, live: Any, query: Any, out: Any, limit: Any, start: Any
    ) -> None:
        self.builder, self.live, self.query, self.out = builder, live, query, out
        self.planes, self.limit, self.start = planes.data, limit, start
        self.blocks, self.width, _ = cgutils.unpack_tuple(builder, planes.shape)
        self.block = cgutils.alloca_once_value(builder, self.blocks)
        self.mask = cgutils.alloca_once_value(builder, _I64(0))
        self.done = builder.append_basic_block()

    def emit(self) -> list[Any]:
        """Sums that saturate in a byte are exact below 255, so only a higher limit needs more."""
        builder = self.builder
        with builder.if_then(builder.icmp_signed(">", self.limit, _I64(_BYTE_MAX))):
            self._scan(self.width, self._wide_sum)
        for width in map(_I64, _UNROLLED):
            with builder.if_then(builder.icmp_signed("==", self.width, width)):
                self._scan(width, self._unrolled_sum)
        self._scan(self.width, self._sum)
        builder.position_at_end(self.done)
        return [builder.load(self.block), builder.load(self.mask)]

    def _scan(self, width: Any, total: Callable[[Any, Any, Any], Any]) -> None:
        builder = self.builder
        with cgutils.for_range(builder, self.blocks, self.start) as loop:
            live = builder.load(builder.gep(self.live, [loop.index]))
            with builder.if_then(builder.icmp_unsigned("!=", live, _I64(0)), likely=True):
                distances = total(builder.mul(loop.index, width), _I64(0), width)
                limit = _splat(builder, builder.trunc(self.limit, distances.type.element))
                near = builder.bitcast(builder.icmp_unsigned("<", distances, limit), _I64)
                near = builder.and_(near, live)
                with builder.if_then(builder.icmp_unsigned("!=", near, _I64(0)), likely=False):
                    out = builder.bitcast(self.out, _SHORTS.as_pointer())
                    builder.store(builder.zext(distances, _SHORTS), out, align=2)
                    builder.store(loop.index, self.block)
                    builder.store(near, self.mask)
                    builder.branch(self.done)
        builder.branch(self.done)

    def _unrolled_sum(self, first: Any, _: Any, width: Any) -> Any:
        total = _BYTES(None)
        for byte in range(width.constant):
            total = self._add(total, first, _I64(byte))
        return total

    def _sum(self, first: Any, start: Any, stop: Any) -> Any:
        builder = self.builder
        total = cgutils.alloca_once_value(builder, _BYTES(None))
        with cgutils.for_range(builder, stop, start) as loop:
            builder.store(self._add(builder.load(total), first, loop.index), total)
        return builder.load(total)

    def _wide_sum(self, first: Any, start: Any, stop: Any) -> Any:
        builder, step = self.builder, _I64(_PLANES_IN_A_BYTE)
        total = cgutils.alloca_once_value(builder, _SHORTS(None))
        with cgutils.for_range_slice(builder, start, stop, step) as (byte, _):
            end = builder.add(byte, step)
            end = builder.select(builder.icmp_signed("<", end, stop), end, stop)
            part = builder.zext(self._sum(first, byte, end), _SHORTS)
            builder.store(builder.add(builder.load(total), part), total)
        return builder.load(total)

    def _add(self, total: Any, first: Any, byte: Any) -> Any:
        """`total`, plus the bits in which one plane differs from the query."""
        builder = self.builder
        plane = _load(builder, self.planes, _BYTES, builder.add(first, byte))
        differing = builder.xor(plane, _splat_at(builder, self.query, byte))
        return _call(builder, "uadd.sat", total, _call(builder, "ctpop", differing))
