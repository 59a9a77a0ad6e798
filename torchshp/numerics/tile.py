"""The innermost step of a matrix product, written in LLVM's vectors so that its sums stay in registers."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

HEIGHT = 8
WIDTH = 4
_ROW = ir.VectorType(ir.DoubleType(), WIDTH)


def _multiply(typing: Any, left: Any, is_transposed: Any, right: Any, i: Any, j: Any, span: Any, out: Any) -> Any:
    """Set the tile of `out` whose corner is (i, j) to that of left @ right, summed over the `span` (first, last).

    Rows past the end of `out` are left out. Its columns must all exist.
    """
    index = types.intp
    return types.void(left, types.boolean, right, index, index, types.UniTuple(index, 2), out), _generate


multiply: Any = intrinsic(_multiply)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _, is_transposed, _, i, j, span, _ = arguments
    left, right, out = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 6))
    number = cgutils.intp_t
    stored_width = builder.extract_value(left.shape, 1)
    down = builder.select(is_transposed, number(1), stored_width)
    along = builder.select(is_transposed, stored_width, number(1))
    last_row = builder.sub(builder.extract_value(out.shape, 0), number(1))
    rows = [builder.add(i, number(offset)) for offset in range(HEIGHT)]
    rows = [builder.select(builder.icmp_signed("<", row, last_row), row, last_row) for row in rows]

    def at_column(array: Any, row: Any) -> Any:
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), j)
        return builder.bitcast(builder.gep(array.data, [offset]), _ROW.as_pointer())

    sums = [cgutils.alloca_once(builder, _ROW) for _ in rows]
    for total in sums:
        builder.store(_ROW(None), total)
    first, last = cgutils.unpack_tuple(builder, span)
    with cgutils.for_range(builder, last, first) as loop:
        entries = builder.load(at_column(right, loop.index), align=8)
        column = builder.gep(left.data, [builder.mul(loop.index, along)])
        for row, total in zip(rows, sums, strict=True):
            factor = _repeated(builder, builder.load(builder.gep(column, [builder.mul(row, down)])))
            term = builder.fmul(factor, entries, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for row, total in zip(rows, sums, strict=True):
        builder.store(builder.load(total), at_column(out, row), align=8)
    return context.get_dummy_value()


def _repeated(builder: Any, value: Any) -> Any:
    single = builder.insert_element(_ROW(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(single, single, ir.VectorType(cgutils.int32_t, WIDTH)(None))
