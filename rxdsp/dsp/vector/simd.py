"""A numba type for LANES complex64 numbers at once, which LLVM maps on to whatever vector registers there are.

numba will not vectorise a butterfly by itself, because it cannot rule out that its legs overlap. layout.py says how
they lie in memory.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

from rxdsp.dsp.vector.layout import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
INDICES = ir.VectorType(ir.IntType(32), LANES)
SHORTS, HALF_WORD = ir.VectorType(ir.IntType(16), LANES), INDICES([16] * LANES)
PAIR = ir.ArrayType(FLOATS, 2)
FAST = ("fast",)

_numba: Any = extending
_features = binding.get_host_cpu_features()
# The floats in one of this machine's registers.
WIDTH = 16 if _features.get("avx512f") else 8 if _features.get("avx") else 4
REGISTER = ir.VectorType(ir.FloatType(), WIDTH)


class _Vector(types.Type):
    pass


VECTOR = _Vector("rxdsp_vector")
_numba.register_model(_Vector)(lambda manager, kind: _numba.models.PrimitiveModel(manager, kind, PAIR))


@dataclass(frozen=True)
class Value:
    """A vector while its code is written: each operation on it adds instructions to the `builder`."""

    builder: Any
    real: Any
    imag: Any

    def _each(self, instruction: Any, other: "Value") -> "Value":
        parts = (instruction(a, b, flags=FAST) for a, b in ((self.real, other.real), (self.imag, other.imag)))
        return Value(self.builder, *parts)

    def __add__(self, other: "Value") -> "Value":
        return self._each(self.builder.fadd, other)

    def __sub__(self, other: "Value") -> "Value":
        return self._each(self.builder.fsub, other)

    def __mul__(self, other: "Value") -> "Value":
        return self.scaled(other.real) + self.times_j().scaled(other.imag)

    def scaled(self, factor: Any) -> "Value":
        """Times a real vector, or a number."""
        factor = self.real.type([factor] * self.real.type.count) if isinstance(factor, float) else factor
        return self._each(self.builder.fmul, Value(self.builder, factor, factor))

    def times_j(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.imag, flags=FAST), self.real)

    def conj(self) -> "Value":
        return Value(self.builder, self.real, self.builder.fneg(self.imag, flags=FAST))

    def packed(self) -> Any:
        """As numba holds it."""
        return self.builder.insert_value(self.builder.insert_value(PAIR(None), self.real, 0), self.imag, 1)


def shuffled(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """These of the floats in two real vectors."""
    chosen = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(chosen))(chosen))


def in_all_lanes(builder: Any, number: Any, lanes: int = LANES) -> Value:
    """Of a complex64."""
    parts = (builder.insert_element(FLOATS(None), builder.extract_value(number, k), ir.IntType(32)(0)) for k in (0, 1))
    return Value(builder, *(shuffled(builder, part, part, [0] * lanes) for part in parts))


@dataclass(frozen=True)
class Memory:
    """A contiguous array while code is written: a batch, or complex64 values in any shape."""

    builder: Any
    data: Any

    def _floats(self, element: Any, half: int) -> Any:
        return self.builder.gep(self.builder.bitcast(element, FLOATS.as_pointer()), [ir.IntType(32)(half)])

    def _vector(self, index: Any) -> Any:
        return self.builder.gep(self.builder.bitcast(self.data, PAIR.as_pointer()), [index])

    def load(self, index: Any) -> Value:
        """Of a batch."""
        return Value(self.builder, *(self.builder.load(self._floats(self._vector(index), k), align=4) for k in (0, 1)))

    def registers(self, index: Any, lane: int) -> list[Any]:
        """Of a batch: pointers to the real and the imaginary parts of WIDTH lanes from that one on."""
        return [self.register(self._vector(index), lane + k * LANES) for k in (0, 1)]

    def register(self, element: Any, offset: int) -> Any:
        """A pointer to WIDTH floats, that many after the `element`."""
        floats = self.builder.bitcast(element, REGISTER.as_pointer())
        return self.builder.gep(floats, [ir.IntType(32)(offset // WIDTH)])

    def load_codes(self, index: Any) -> Value:
        """Of a batch of int8."""
        builder, codes = self.builder, ir.ArrayType(ir.VectorType(ir.IntType(8), LANES), 2).as_pointer()
        halves = (builder.gep(builder.bitcast(self.data, codes), [index, ir.IntType(32)(k)]) for k in (0, 1))
        return Value(builder, *(builder.sitofp(builder.load(half, align=1), FLOATS) for half in halves))

    def _short(self, index: Any, half: int) -> Any:
        pair = self.builder.bitcast(self.data, ir.ArrayType(SHORTS, 2).as_pointer())
        return self.builder.gep(pair, [index, ir.IntType(32)(half)])

    def load_short(self, index: Any) -> Value:
        """Of a batch of uint16, each the upper half of a float32 (bfloat16)."""
        words = (self.builder.zext(self.builder.load(self._short(index, k), align=2), INDICES) for k in (0, 1))
        return Value(self.builder, *(self.builder.bitcast(self.builder.shl(w, HALF_WORD), FLOATS) for w in words))

    def store_short(self, index: Any, value: Value) -> None:
        for half, part in enumerate((value.real, value.imag)):
            rounded = self.builder.add(self.builder.bitcast(part, INDICES), INDICES([1 << 15] * LANES))
            upper = self.builder.trunc(self.builder.lshr(rounded, HALF_WORD), SHORTS)
            self.builder.store(upper, self._short(index, half), align=2)

    def store(self, index: Any, value: Value) -> None:
        for half, part in enumerate((value.real, value.imag)):
            self.builder.store(part, self._floats(self._vector(index), half), align=4)

    def element(self, index: Any) -> Any:
        return self.builder.gep(self.data, [index])

    def number(self, index: Any) -> Any:
        return self.builder.load(self.element(index))

    def run(self, index: Any, half: int = 0) -> Any:
        """The LANES floats from the complex value `index` on, or the `half` after those."""
        return self.builder.load(self._floats(self.element(index), half), align=4)

    def prefetch(self, index: Any) -> None:
        """Ask for the cache lines of LANES complex values. They need not lie within the array."""
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        fetch = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        for offset in (0, LANES // 2, LANES - 1):
            element = self.builder.gep(self.data, [self.builder.add(index, index.type(offset))])
            self.builder.call(fetch, [self.builder.bitcast(element, byte), word(0), word(3), word(1)])

    def set_run(self, index: Any, floats: Any, half: int = 0) -> None:
        self.builder.store(floats, self._floats(self.element(index), half), align=4)


def _operand(context: Any, builder: Any, value: Any, kind: Any, has_indices: bool) -> Any:
    if kind == VECTOR:
        return Value(builder, builder.extract_value(value, 0), builder.extract_value(value, 1))
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("A vector kernel takes only contiguous arrays.")
        return Memory(builder, context.make_array(kind)(context, builder, value).data)
    if has_indices and isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.intp)
    return in_all_lanes(builder, context.cast(builder, value, kind, types.complex64))


def _typed(rule: Callable[..., Value | None], result: Any, kinds: Sequence[Any]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, has_indices = zip(values, signature.args, strict=True), isinstance(kinds[0], types.Array)
        value = rule(*(_operand(context, builder, *pair, has_indices) for pair in pairs))
        return value.packed() if value else context.get_dummy_value()

    return result(*kinds), lower


def instruction(rule: Callable[..., Value | None], operands: int, result: Any = VECTOR) -> Any:
    """A function for use in kernels, whose code `rule` writes.

    It is given each array as a `Memory`, its indices as they are, and a vector or any other number as a `Value`.
    """
    typers = {
        1: lambda typing, a: _typed(rule, result, (a,)),
        2: lambda typing, a, b: _typed(rule, result, (a, b)),
        3: lambda typing, a, b, c: _typed(rule, result, (a, b, c)),
        5: lambda typing, a, b, c, d, e: _typed(rule, result, (a, b, c, d, e)),
    }
    return _numba.intrinsic(typers[operands])


def _overload(symbol: Any) -> None:
    """Give an operator its meaning where either operand is a vector."""
    apply = instruction(symbol, 2)
    _numba.overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if VECTOR in (a, b) else None)


def _swapped(a: Value) -> Value:
    """Lanes 0 and 1 change places, as do 2 and 3, and so on."""
    return Value(a.builder, *(shuffled(a.builder, x, x, (k ^ 1 for k in range(LANES))) for x in (a.real, a.imag)))


for _symbol in (operator.add, operator.sub, operator.mul):
    _overload(_symbol)
conj = instruction(Value.conj, 1)
power = instruction(lambda a: Value(a.builder, (a * a.conj()).real, FLOATS(None)), 1)
swapped = instruction(_swapped, 1)
load = instruction(Memory.load, 2)
load_codes = instruction(Memory.load_codes, 2)
store = instruction(Memory.store, 3, types.void)
load_short, store_short = instruction(Memory.load_short, 2), instruction(Memory.store_short, 3, types.void)
prefetch = instruction(Memory.prefetch, 2, types.void)
