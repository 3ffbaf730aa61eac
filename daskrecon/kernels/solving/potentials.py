"""The cost of a pair of neighboring values `a` and `b`, under each prior.

A potential is a named tuple of float32 parameters with a `terms` method; its class picks the
machine code. `terms` returns the cost, its first and second derivatives in `a`, its mixed second
derivative, and the curvature in `a` of a parabola that touches the cost and lies above it.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload

from daskrecon.kernels.elementary import exp, log
from daskrecon.kernels.jit import OPTIONS

Real: TypeAlias = Any
Terms: TypeAlias = tuple[Real, Real, Real, Real, Real]
Potential: TypeAlias = Any

_ZERO, _HALF, _ONE, _TWO, _THREE = (np.float32(value) for value in (0, 0.5, 1, 2, 3))


def terms(self: Potential, a: Real, b: Real) -> Terms:
    result: Terms = self.terms(a, b)
    return result


@overload(terms, jit_options={"forceinline": True, **OPTIONS}, strict=False)
def _compiled_terms(self: Any, a: Any, b: Any) -> Any:
    return self.instance_class.terms


class Quadratic(NamedTuple):
    """t² / 2, with t = a - b. It has no use for its scale."""

    delta: Real

    def terms(self, a: Real, b: Real) -> Terms:
        return _HALF * (a - b) * (a - b), a - b, _ONE, -_ONE, _ONE


class Huber(NamedTuple):
    """t² / 2 up to delta, and straight from there on."""

    delta: Real

    def terms(self, a: Real, b: Real) -> Terms:
        gap, size = a - b, abs(a - b)
        near = size <= self.delta
        held = size if near else self.delta
        second = _ONE if near else _ZERO
        bound = _ONE if near else self.delta / size
        return held * (size - _HALF * held), held if gap > _ZERO else -held, second, -second, bound


class LogCosh(NamedTuple):
    """delta² log cosh(t / delta)."""

    delta: Real

    def terms(self, a: Real, b: Real) -> Terms:
        size = abs(a - b) / self.delta
        square, decay = size * size, exp(-_TWO * size)
        # The closed forms cancel near zero, where the series are exact to float32.
        small = size < np.float32(0.1)
        series = _ONE - square * (np.float32(1 / 3) - square * np.float32(2 / 15))
        bound = series if small else (_ONE - decay) / ((_ONE + decay) * size)
        low = square * (_HALF - square * (np.float32(1 / 12) - square * np.float32(1 / 45)))
        cost = low if small else size + log(_HALF * (_ONE + decay))
        second = _ONE - bound * bound * square
        return self.delta * self.delta * cost, bound * (a - b), second, -second, bound


class GemanMcClure(NamedTuple):
    """-1 / (1 + (t / delta)²), which is bounded and not convex."""

    delta: Real

    def terms(self, a: Real, b: Real) -> Terms:
        scale = _ONE / self.delta
        square = ((a - b) * scale) * ((a - b) * scale)
        bell = _ONE / (_ONE + square)
        bound = _TWO * (bell * scale) * (bell * scale)
        second = bound * bell * (_ONE - _THREE * square)
        return -bell, bound * (a - b), second, -second, bound


class RelativeDifference(NamedTuple):
    """t² / (a + b + gamma |t| + delta). No parabola bounds it: it offers a cautious guess."""

    delta: Real
    gamma: Real

    def terms(self, a: Real, b: Real) -> Terms:
        gap = a - b
        inverse = _ONE / (a + b + self.gamma * abs(gap) + self.delta)
        of_a, of_b = (_TWO * a + self.delta) * inverse, (_TWO * b + self.delta) * inverse
        second = _TWO * of_b * of_b * inverse
        relative = gap * inverse
        return (
            gap * relative,
            relative * (_ONE + of_b),
            second,
            -_TWO * of_a * of_b * inverse,
            max(second, (_ONE + of_b) * inverse),
        )
