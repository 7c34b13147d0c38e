"""Elementwise operations on vectors, for each type of number, with the values that XLA gives."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpkit._runtime.machine.library import FUNCTIONS
from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.vectors import Value, Vectors

_PREDICATES = {"eq": 0, "lt": 1, "le": 2, "ne": 4, "ge": 13, "gt": 14, "unordered": 3}
_ROUNDINGS = {"rint": 8, "floor": 9, "ceil": 10, "trunc": 11}
_SHIFTS = "shift_left", "shift_right_logical", "shift_right_arithmetic"

# The primitives that are done here.
OPERATIONS = {
    *"add sub mul div rem neg abs sign max min sqrt floor ceil and or xor not".split(),
    *"eq ne lt le gt ge".split(),
    *_SHIFTS,
    *FUNCTIONS,
}

_LOW, _HIGH = (0, 0, 2, 2), (1, 1, 3, 3)  # either half of each lane of 64 bits, twice
_HIGH_WORDS = 0b10101010
_TWO_TO_THE_52 = 2.0**52  # from here, the last bits of a float count in ones


def for_type(v: Vectors, dtype: np.dtype) -> "Numbers":
    kind = {"f": _Floats, "b": _Truths}.get(dtype.kind, _Longs if dtype.itemsize == 8 else _Words)
    return kind(v, dtype)


class Numbers:
    """What is the same for every type."""

    def __init__(self, v: Vectors, dtype: np.dtype) -> None:
        self.v, self.dtype = v, dtype

    def apply(self, op: str, *values: Value) -> Value:
        method: Callable[..., Value] | None = getattr(self, op, None) or getattr(
            self, f"{op}_", None
        )
        if method is None:
            raise Unsupported(f"{op} of {self.dtype}")
        return method(*values)

    def number(self, number: Any) -> Value:
        return self.v.number(number, self.dtype)

    def neutral(self, op: str) -> Value:
        if self.dtype.kind == "b":
            return self.number(op in ("and", "min"))
        is_float = self.dtype.kind == "f"
        least, most = (
            (-np.inf, np.inf) if is_float else (np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        )
        ones = ~self.dtype.type(0) if op == "and" else None
        return self.number({"mul": 1, "max": least, "min": most, "and": ones}.get(op, 0))

    def converted(self, a: Value, dtype: np.dtype) -> Value:
        raise NotImplementedError

    def copy(self, a: Value) -> Value:
        return a

    bitcast_convert_type = copy

    def select_n(self, which: Value, no: Value, yes: Value) -> Value:
        zero = self.v.number(0, np.int32)
        if zero in (no, yes):
            return self.and_(which, yes) if no is zero else self.v.op("andnps", which, no)
        return self.v.op("blendvps", no, yes, which)

    def and_(self, a: Value, b: Value) -> Value:
        return self.v.op("andps", a, b)

    def or_(self, a: Value, b: Value) -> Value:
        return self.v.op("orps", a, b)

    def xor(self, a: Value, b: Value) -> Value:
        return self.v.op("xorps", a, b)

    def not_(self, a: Value) -> Value:
        return self.xor(a, self.v.number(-1, np.int32))

    def _as(self, code: str) -> Any:
        return for_type(self.v, np.dtype(code))


class _Floats(Numbers):
    def _op(self, name: str, *values: Value, detail: int | None = None) -> Value:
        return self.v.op(
            name + ("pd" if self.dtype.itemsize == 8 else "ps"), *values, detail=detail
        )

    def apply(self, op: str, *values: Value) -> Value:
        if op in ("add", "sub", "mul", "div", "sqrt", "fmadd", "fmsub", "fnmadd"):
            return self._op(op, *values)
        if op in _PREDICATES:
            return self._op("cmp", *values, detail=_PREDICATES[op])
        if op in _ROUNDINGS:
            return self._op("round", *values, detail=_ROUNDINGS[op])
        if op in FUNCTIONS:
            return self.v.op("call", *values, detail=(op, self.dtype))
        return super().apply(op, *values)

    def neg(self, a: Value) -> Value:
        return self.xor(a, self.number(-0.0))

    def abs(self, a: Value) -> Value:
        return self.v.op("andnps", self.number(-0.0), a)

    def sign(self, a: Value) -> Value:
        one = self.or_(self.and_(a, self.number(-0.0)), self.number(1))
        return self.select_n(self.apply("gt", self.abs(a), self.number(0)), a, one)

    def max(self, a: Value, b: Value) -> Value:
        first, *other = self._either_way("max", a, b)
        return self.or_(self.and_(first, *other), self.apply("unordered", a, b)) if other else first

    def min(self, a: Value, b: Value) -> Value:
        return functools.reduce(self.or_, self._either_way("min", a, b))

    def _either_way(self, name: str, a: Value, b: Value) -> list[Value]:
        """The instruction gives its second operand if one is NaN, or both are zeros of any sign."""
        for known, other in (a, b), (b, a):
            if known.op == "constant" and (abs(np.frombuffer(known.detail, self.dtype)) > 0).all():
                return [self._op(name, known, other)]
        return [self._op(name, a, b), self._op(name, b, a)]

    def converted(self, a: Value, dtype: np.dtype) -> Value:
        """To a whole number it saturates, and NaN becomes 0."""
        v = self.v
        if dtype.kind == "b":
            return self.apply("ne", a, self.number(0))
        if self.dtype.itemsize == 4:
            if dtype != np.int32 and v.width == 8:
                wide = v.op("cvtps2pd", v.words(a, (0, 2, 4, 6, 0, 2, 4, 6)))
                return wide if dtype.kind == "f" else self._as("f8").converted(wide, dtype)
            if dtype != np.int32:
                raise Unsupported(f"float32 to {dtype}")
            whole = v.op("cvttps2dq", self.and_(a, self.apply("eq", a, a)))
            return self.xor(whole, self.apply("ge", a, self.number(2.0**31)))
        if dtype.kind == "f":
            return v.words(v.op("cvtpd2ps", a), (0, 0, 1, 1, 2, 2, 3, 3))
        limits = np.iinfo(dtype)
        a = self._op("max", self.and_(a, self.apply("eq", a, a)), self.number(limits.min))
        whole = self.apply("trunc", self._op("min", a, self.number(limits.max)))
        bits = lambda whole: self._op("add", whole, self.number(1.5 * _TWO_TO_THE_52))
        if dtype.itemsize == 4:
            return v.shuffle(bits(whole), _LOW)
        high = self.apply("floor", self._op("mul", whole, self.number(2.0**-32)))
        low = self._op("fnmadd", high, self.number(2.0**32), whole)
        joined = _joined(v, bits(low), v.shuffle(bits(high), _LOW))
        return self.xor(joined, self.apply("ge", a, self.number(2.0**63)))


class _Wholes(Numbers):
    _suffix: str

    def add(self, a: Value, b: Value) -> Value:
        return self.v.op("padd" + self._suffix, a, b)

    def sub(self, a: Value, b: Value) -> Value:
        return self.v.op("psub" + self._suffix, a, b)

    def neg(self, a: Value) -> Value:
        return self.sub(self.number(0), a)

    def eq(self, a: Value, b: Value) -> Value:
        return self.v.op("pcmpeq" + self._suffix, a, b)

    def gt(self, a: Value, b: Value) -> Value:
        if self.dtype.kind != "i":
            a, b = (self.xor(c, self.v.number(2**31, np.uint32)) for c in (a, b))
        return self.v.op("pcmpgt" + self._suffix, a, b)

    def lt(self, a: Value, b: Value) -> Value:
        return self.gt(b, a)

    def ne(self, a: Value, b: Value) -> Value:
        return self.not_(self.eq(a, b))

    def le(self, a: Value, b: Value) -> Value:
        return self.not_(self.gt(a, b))

    def ge(self, a: Value, b: Value) -> Value:
        return self.not_(self.gt(b, a))

    def abs(self, a: Value) -> Value:
        return self.select_n(self.lt(a, self.number(0)), a, self.neg(a))

    def sign(self, a: Value) -> Value:
        return self.sub(self.lt(a, self.number(0)), self.gt(a, self.number(0)))

    def div(self, a: Value, b: Value) -> Value:
        """Towards zero, and all ones for a division by zero. The CPU would trap at 0 and -1."""
        is_zero = self.eq(b, self.number(0))
        is_minus_one = self.eq(b, self.number(-1)) if self.dtype.kind == "i" else self.number(0)
        b = self.select_n(self.or_(is_zero, is_minus_one), b, self.number(1))
        quotient = self.v.op("call", a, b, detail=("div", self.dtype))
        return self.or_(self.select_n(is_minus_one, quotient, self.neg(a)), is_zero)

    def rem(self, a: Value, b: Value) -> Value:
        return self.sub(a, self.apply("mul", self.div(a, b), b))

    def shift_left(self, a: Value, b: Value) -> Value:
        return self.v.op("psllv" + self._suffix, a, b)

    def shift_right_logical(self, a: Value, b: Value) -> Value:
        return self.v.op("psrlv" + self._suffix, a, b)

    def shift_right_arithmetic(self, a: Value, b: Value) -> Value:
        signs = self.v.op("pcmpgt" + self._suffix, self.number(0), a)
        return self.xor(self.shift_right_logical(self.xor(a, signs), b), signs)


class _Words(_Wholes):
    _suffix = "d"

    def mul(self, a: Value, b: Value) -> Value:
        return self.v.op("pmulld", a, b)

    def max(self, a: Value, b: Value) -> Value:
        return self.v.op("pmaxsd" if self.dtype.kind == "i" else "pmaxud", a, b)

    def min(self, a: Value, b: Value) -> Value:
        return self.v.op("pminsd" if self.dtype.kind == "i" else "pminud", a, b)

    def converted(self, a: Value, dtype: np.dtype) -> Value:
        v, is_signed = self.v, self.dtype.kind == "i"
        if dtype.kind == "b":
            return self.ne(a, self.number(0))
        if dtype.kind != "f":
            return a if dtype.itemsize == 4 else _joined(v, a, self.lt(a, self.number(0)))
        if dtype.itemsize == 4 and is_signed:
            return v.op("cvtdq2ps", a)
        if dtype.itemsize == 4:
            high, low = (
                self.shift_right_logical(a, self.number(16)),
                self.and_(a, self.number(0xFFFF)),
            )
            high, low = v.op("cvtdq2ps", high), v.op("cvtdq2ps", low)
            return v.op("fmaddps", high, v.number(2.0**16, dtype), low)
        raised = self.xor(a, v.number(2**31, np.uint32)) if is_signed else a
        large = _joined(v, raised, v.number(_TWO_TO_THE_52, dtype))
        return v.op("subpd", large, v.number(_TWO_TO_THE_52 + 2**31 * is_signed, dtype))


class _Longs(_Wholes):
    _suffix = "q"

    def mul(self, a: Value, b: Value) -> Value:
        v = self.v
        crossed = v.op("pmulld", a, v.shuffle(b, (1, 0, 3, 2)))
        high = v.op("paddd", v.shuffle(crossed, _LOW), crossed)
        return self.add(v.op("pmuludq", a, b), _joined(v, self.number(0), high))

    def max(self, a: Value, b: Value) -> Value:
        return self.select_n(self.gt(a, b), b, a)

    def min(self, a: Value, b: Value) -> Value:
        return self.select_n(self.gt(a, b), a, b)

    def converted(self, a: Value, dtype: np.dtype) -> Value:
        v, wide = self.v, np.dtype("f8")
        if dtype.kind != "f":
            return self.ne(a, self.number(0)) if dtype.kind == "b" else v.shuffle(a, _LOW)
        high = self._as("i4").converted(v.shuffle(a, _HIGH), wide)
        low = self._as("u4").converted(a, wide)
        whole = v.op("fmaddpd", high, v.number(2.0**32, wide), low)
        return whole if dtype == wide else self._as("f8").converted(whole, dtype)


class _Truths(_Words):
    """Which are ordered like words without a sign."""

    def converted(self, a: Value, dtype: np.dtype) -> Value:
        return self.and_(a, self.v.number(1, dtype))


def _joined(v: Vectors, low: Value, high: Value) -> Value:
    """Each lane of 64 bits, from one half of each of these."""
    return v.op("blendps", low, high, detail=_HIGH_WORDS)
