"""A number type for compiled code that holds one value for each of 64 draws.

Formulas written with it read as for one draw, and compile to the processor's vector instructions
on any machine. Numba's own `exp` and `log` take one value at a time, so both are written here.
Lanes have single precision, which halves the time. Its seven digits are far more than a standard
error from a thousand draws has, and no estimate comes from here.

The functions in this file can be called from compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from geocarbon.compiled import ask_for, inlined

# Callers leave out an intrinsic's first argument, which type checkers cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic

LANES = 64
Lanes = Any  # for annotations: the type exists only in compiled code

_REALS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REALS)


def _pick(builder: Any, vector: Any, positions: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions)
    return builder.shuffle_vector(vector, vector, order)


def _repeated(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, LANES)(ir.Undefined)
    return _pick(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * LANES)


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """`value` as lanes; a plain number is repeated."""
    if numba_type == _lanes:
        return value
    return _repeated(builder, context.cast(builder, value, numba_type, types.float32))


def _lane_by_lane(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(function: Any, emit: Callable[..., Any]) -> None:
    """Give a function of two numbers a meaning where either is lanes."""

    @extending.type_callable(function)
    def _typing(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        extending.lower_builtin(function, *pair)(_lane_by_lane(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" lets a product and a sum fuse. Nothing is reordered.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))


@intrinsic
def lanes(typing: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _lanes(number), _lane_by_lane(lambda builder, vector: vector)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lane_by_lane(_larger)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lane_by_lane(_smaller)


@intrinsic
def where_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _lanes(a, b, then, otherwise), _lane_by_lane(emit)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) >= 1:
            halves = (list(range(start, start + half)) for start in (0, half))
            vector = combine(builder, *(_pick(builder, vector, part) for part in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return intrinsic(lambda typing, values: (types.float32(values), _lane_by_lane(emit)))


total = _across_lanes(_arithmetic("fadd"))
highest = _across_lanes(_larger)
lowest = _across_lanes(_smaller)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any = _REALS) -> Any:
    array_type, index_type = signature.args[:2]
    found = array_type.layout, context.get_value_type(array_type.dtype), array_type.ndim
    if found != ("C", kind.element, len(index_type) + 1):
        raise TypeError(f"{array_type} holds no lanes at an index of {len(index_type)} numbers")
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, given, types.intp) for value, given in parts]
    array = context.make_array(array_type)(context, builder, arguments[0])
    # Counted in whole lanes, a constant last index costs no arithmetic.
    row = cgutils.intp_t(0)
    for position, length in zip(index, cgutils.unpack_tuple(builder, array.shape), strict=False):
        row = builder.add(builder.mul(row, length), position)
    return builder.gep(builder.bitcast(array.data, kind.as_pointer()), [row])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, for a tuple of all indices but the last, whose axis must be LANES long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """`array[index] = values`, with the index of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(context, builder, arguments[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, index, values), generate


@inlined
def add_to(array: Any, index: Any, values: Lanes) -> None:
    store(array, index, load(array, index) + values)


@intrinsic
def add_to_doubles(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """`add_to`, for an array of double precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _DOUBLES)
        sums = builder.fadd(builder.load(address, align=8), builder.fpext(arguments[2], _DOUBLES))
        builder.store(sums, address, align=8)
        return context.get_dummy_value()

    return types.none(array, index, _lanes), generate


@intrinsic
def align_stack(typing: Any) -> Any:
    """Lanes outgrow the registers, and are slow to set aside across two lines of the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # One aligned variable aligns all, and asking for it keeps it from being optimised away.
        variable = cgutils.alloca_once(builder, _REALS)
        variable.align = 64
        ask_for(builder, variable)
        return context.get_dummy_value()

    return types.none(), generate


def _on_bits(emit: Callable[..., Any]) -> Any:
    def on_reals(builder: Any, vector: Any) -> Any:
        return builder.bitcast(emit(builder, builder.bitcast(vector, _BITS)), _REALS)

    return intrinsic(lambda typing, values: (_lanes(values), _lane_by_lane(on_reals)))


# A float32 is a sign, 8 bits of exponent (plus 127) and 23 bits of fraction. Adding 2^23 to a
# small number rounds it, and leaves the whole number in the lowest bits.
_WHOLE = 2.0**23
_BIAS = 127
_FRACTION_BITS = _BITS([23] * LANES)
_WHOLE_BITS = _BITS([(_BIAS + 23) << 23] * LANES)
_low_bits_as_exponent = _on_bits(lambda builder, bits: builder.shl(bits, _FRACTION_BITS))
_exponent_as_low_bits = _on_bits(
    lambda builder, bits: builder.or_(builder.lshr(bits, _FRACTION_BITS), _WHOLE_BITS)
)

_LN2 = math.log(2)
# The polynomials with the least greatest error, 1e-7 and 2e-8, over the ranges that are left.
_EXP_SERIES = (0.00829031, 0.04189796, 0.16667637, 0.49999149, 0.99999971, 1.0)
_LOG_SERIES = (0.41518206, 0.66644063, 2.00000084)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = lanes(coefficients[0])
    for position in range(1, len(coefficients)):
        value = value * x + coefficients[position]
    return value


@inlined
def exp(x: Lanes) -> Lanes:
    """To a relative error of 1e-6. The argument is held within -60..60."""
    x = minimum(maximum(x, -60.0), 60.0)
    doublings = x * (1 / _LN2) + (_WHOLE + _BIAS)
    rest = x - (doublings - (_WHOLE + _BIAS)) * _LN2
    return _polynomial(_EXP_SERIES, rest) * _low_bits_as_exponent(doublings)


@inlined
def log(x: Lanes) -> Lanes:
    """To an error of 1e-6, for x above 0. It is about -90 for 0."""
    doublings = _exponent_as_low_bits(x * math.sqrt(2))
    power = _low_bits_as_exponent(maximum(doublings, _WHOLE + 1))
    ratio = (x - power) / (x + power)  # within -0.172..0.172
    series = ratio * _polynomial(_LOG_SERIES, ratio * ratio)
    return series + (doublings - (_WHOLE + _BIAS)) * _LN2
