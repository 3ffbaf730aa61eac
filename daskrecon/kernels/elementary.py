"""Float32 `exp` and `log` without calls or branches, so that loops over them vectorize.

All take a float32 or a vector of them, and are right to about 2e-7.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from daskrecon.kernels.vectors import Vector

_MANTISSA_BITS = 23
_EXPONENT_LIMIT = 80.0
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits
_LOG2_HIGH = 355 / 512  # few bits, so that its product with an exponent is exact
# 2 to the x within ±1/2, by Chebyshev interpolation.
_POWER_OF_TWO = 1.0, 0.693147181, 0.24022349, 0.0555038101, 0.00966636852, 0.00133813025
_BITS_OF_SQRT_HALF = 0x3F3504F3


def _integer_type(floats: Any) -> Any:
    integer = ir.IntType(32)
    return ir.VectorType(integer, floats.count) if isinstance(floats, ir.VectorType) else integer


def _constant(kind: Any, value: float) -> Any:
    return kind([kind.element(value)] * kind.count if isinstance(kind, ir.VectorType) else value)


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = _constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(builder, total, x, _constant(x.type, coefficient))
    return total


def _held(builder: Any, x: Any, most: float) -> Any:
    for comparison, bound in (">", -most), ("<", most):
        limit = _constant(x.type, bound)
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), x, limit)
    return x


def _scaled(builder: Any, series: Any, shifted: Any) -> Any:
    integers = _integer_type(series.type)
    scale = builder.shl(builder.bitcast(shifted, integers), _constant(integers, _MANTISSA_BITS))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), scale), series.type)


def _emit_exp2(_: Any, builder: Any, __: Any, args: Any) -> Any:
    x = _held(builder, args[0], _EXPONENT_LIMIT / math.log(2))
    shifted = builder.fadd(x, rounder := _constant(x.type, _ROUNDER))
    x = builder.fsub(x, builder.fsub(shifted, rounder))
    low, middle, high = (_polynomial(builder, x, _POWER_OF_TWO[at : at + 2]) for at in (0, 2, 4))
    square = builder.fmul(x, x)
    series = _multiply_add(builder, _multiply_add(builder, high, square, middle), square, low)
    return _scaled(builder, series, shifted)


def _emit_exp(_: Any, builder: Any, __: Any, args: Any) -> Any:
    x, floats = _held(builder, args[0], _EXPONENT_LIMIT), args[0].type
    rounder = _constant(floats, _ROUNDER)
    shifted = _multiply_add(builder, x, _constant(floats, 1 / math.log(2)), rounder)
    exponent = builder.fsub(shifted, rounder)
    for part in _LOG2_HIGH, math.log(2) - _LOG2_HIGH:
        x = _multiply_add(builder, exponent, _constant(floats, -part), x)
    series = _polynomial(builder, x, [1 / math.factorial(power) for power in range(7)])
    return _scaled(builder, series, shifted)


def _emit_log(_: Any, builder: Any, __: Any, args: Any) -> Any:
    floats, integers = args[0].type, _integer_type(args[0].type)
    bits, shift = builder.bitcast(args[0], integers), _constant(integers, _MANTISSA_BITS)
    exponent = builder.ashr(builder.sub(bits, _constant(integers, _BITS_OF_SQRT_HALF)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), floats)
    one = _constant(floats, 1.0)
    # log m = 2 atanh((m - 1) / (m + 1)), which keeps its relative accuracy near m = 1.
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2, 2 / 3, 2 / 5, 2 / 7, 2 / 9])
    whole = builder.fmul(builder.sitofp(exponent, floats), _constant(floats, math.log(2)))
    return _multiply_add(builder, series, ratio, whole)


def _is_float32(value: Any) -> bool:
    return isinstance(value, Vector) or value == types.float32


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """e to the x, with x held within ±80 so that the result is a normal number."""
    return (x(x), _emit_exp) if _is_float32(x) else None


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """2 to the x, within the same limits. Its chain of dependent steps is half as long."""
    return (x(x), _emit_exp2) if _is_float32(x) else None


@intrinsic
def log(_: Any, x: Any) -> Any:
    """The natural logarithm of a positive number; zero gives about -88."""
    return (x(x), _emit_log) if _is_float32(x) else None
