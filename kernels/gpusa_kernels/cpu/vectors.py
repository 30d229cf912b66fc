"""Short vectors that stay in registers, for compiled code.

LLVM does not vectorise a loop of a few fixed lanes over arrays that might overlap. These map to its
own vector type, which it splits to suit any processor. Operators take two vectors of one type, or a
vector and a number, which is converted and repeated. Loads and stores check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any
Lowering = Callable[..., Any]  # (builder, *values) -> value

# LLVM's instruction for floats, and for integers or masks.
_ARITHMETIC = {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", "sdiv"),
    operator.and_: ("", "and_"),
}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.ne: "!="}
_LARGEST = 2.0**127  # that every type of float holds


class _Type(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"vector({dtype}, {lanes})")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Type) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _signature(arguments: tuple[Any, ...], dtype: Any = None) -> Any:
    """The result is like the last vector among `arguments`, unless it has this `dtype`."""
    vectors = [kind for kind in arguments if isinstance(kind, _Type)]
    return _Type(dtype or vectors[-1].dtype, vectors[-1].lanes)(*arguments) if vectors else None


def _repeat(context: Any, builder: Any, value: Any, kind: Any, vector: _Type) -> Any:
    if isinstance(kind, _Type):
        return value
    empty, index = context.get_value_type(vector)(ir.Undefined), ir.IntType(32)
    value = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, vector.lanes)(None))


def _on_vectors(lowering: Lowering) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _signature(signature.args).return_type
        pairs = zip(values, signature.args, strict=True)
        return lowering(builder, *(_repeat(context, builder, *pair, vector) for pair in pairs))

    return generate


def _is_float(value: Any) -> bool:
    return not isinstance(value.type.element, ir.IntType)


def _compare(builder: Any, sign: str, left: Any, right: Any) -> Any:
    return (builder.fcmp_ordered if _is_float(left) else builder.icmp_signed)(sign, left, right)


def _define(function: Any) -> None:
    def result(left: Any, right: Any) -> Any:
        signature = _signature((left, right), types.boolean if function in _COMPARISONS else None)
        return signature and signature.return_type

    def lowering(builder: Any, left: Any, right: Any) -> Any:
        if function in _COMPARISONS:
            return _compare(builder, _COMPARISONS[function], left, right)
        return getattr(builder, _ARITHMETIC[function][not _is_float(left)])(left, right)

    type_callable(function)(lambda _: result)
    for kinds in (_Type, _Type), (_Type, types.Number), (types.Number, _Type):
        lower_builtin(function, *kinds)(_on_vectors(lowering))


for _function in (*_ARITHMETIC, *_COMPARISONS):
    _define(_function)


def _extreme(sign: str) -> Any:
    def lowering(builder: Any, left: Any, right: Any) -> Any:
        return builder.select(_compare(builder, sign, left, right), left, right)

    return intrinsic(lambda _, left, right: (_signature((left, right)), _on_vectors(lowering)))


def _where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    return _signature((mask, then, otherwise)), _on_vectors(ir.IRBuilder.select)


def _address(context: Any, builder: Any, kinds: Any, values: Any, vector: _Type) -> Any:
    """Of `array[row, column]`, the first three `values`."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [context.cast(builder, values[k], kinds[k], types.intp) for k in (1, 2)]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


def loader(lanes: int) -> Any:
    """`load(table, row, column)`: so many values from there on, of a table in C order."""

    def typed(_: Any, table: Any, row: Any, column: Any) -> Any:
        vector = _Type(table.dtype, lanes)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature.args, values, vector), align=1)

        return vector(table, row, column), generate

    return intrinsic(typed)


def _store(_: Any, table: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature.args, values, vector), 1)
        return context.get_dummy_value()

    return (
        (types.none(table, row, column, vector), generate) if table.dtype == vector.dtype else None
    )


def _first_lowest(_: Any, vector: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (given, among), lanes = values, vector.lanes
        lowest = builder.select(among, given, given.type([_LARGEST] * lanes))
        for step in range(lanes.bit_length() - 1):
            partners = ir.VectorType(ir.IntType(32), lanes)([k ^ 1 << step for k in range(lanes)])
            other = builder.shuffle_vector(lowest, lowest, partners)
            lowest = builder.select(_compare(builder, "<", lowest, other), lowest, other)
        best = builder.and_(_compare(builder, "==", given, lowest), among)
        best, among = (builder.bitcast(bits, ir.IntType(lanes)) for bits in (best, among))
        bits = builder.select(builder.icmp_unsigned("!=", best, best.type(0)), best, among)
        return builder.zext(builder.cttz(bits, cgutils.false_bit), ir.IntType(64))

    return numba.int64(vector, mask), generate


minimum, maximum = _extreme("<"), _extreme(">")
where: Any = intrinsic(_where)  # (mask, then, otherwise), of which one at most is a number
store: Any = intrinsic(_store)  # (table, row, column, vector)
# (floats, mask): a lane of the mask even where they have overflowed. Lanes are a power of two.
first_lowest: Any = intrinsic(_first_lowest)
