"""A numba type for LANES complex64 numbers at once, which LLVM maps on to whatever vector registers there are.

numba will not vectorise a butterfly by itself, because it cannot rule out that the four legs overlap. vectors.py
says how they lie in memory.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

from rxdsp.ppe.forward.vectors import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
INDICES = ir.VectorType(ir.IntType(32), LANES)
PAIR = ir.ArrayType(FLOATS, 2)
FAST = ("fast",)

Parts = tuple[Any, Any]
_numba: Any = extending


class _Vector(types.Type):
    pass


VECTOR = _Vector("rxdsp_vector")
_numba.register_model(_Vector)(lambda manager, kind: _numba.models.PrimitiveModel(manager, kind, PAIR))


def _parts(context: Any, builder: Any, value: Any, kind: Any) -> Parts:
    """The real and imaginary parts of a vector, or of a number copied to every lane."""
    if kind == VECTOR:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    number = context.cast(builder, value, kind, types.complex64)
    real, imag = (
        builder.insert_element(FLOATS(None), builder.extract_value(number, k), ir.IntType(32)(0)) for k in (0, 1)
    )
    return builder.shuffle_vector(real, real, INDICES(None)), builder.shuffle_vector(imag, imag, INDICES(None))


def _packed(builder: Any, parts: Parts) -> Any:
    """The vector of these real and imaginary parts."""
    return builder.insert_value(builder.insert_value(PAIR(None), parts[0], 0), parts[1], 1)


def _lowering(rule: Callable[..., Parts]) -> Callable[..., Any]:
    """The code generator for a `rule` on the parts of its operands."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_parts(context, builder, *pair) for pair in zip(values, signature.args, strict=True)]
        return _packed(builder, rule(builder, *operands))

    return lower


def _unary(rule: Callable[..., Parts]) -> Any:
    """A function of one vector, for use in kernels."""
    return _numba.intrinsic(lambda typing, a: (VECTOR(a), _lowering(rule)))


def _overload(symbol: Any, rule: Callable[..., Parts]) -> None:
    """Give an operator its meaning where either operand is a vector."""
    apply = _numba.intrinsic(lambda typing, a, b: (VECTOR(a, b), _lowering(rule)))
    _numba.overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if VECTOR in (a, b) else None)


def _product(builder: Any, a: Parts, b: Parts) -> Parts:
    """(ar br - ai bi, ar bi + ai br) in each lane."""
    rr, ri, ir_, ii = (builder.fmul(x, y, flags=FAST) for x in a for y in b)
    return builder.fsub(rr, ii, flags=FAST), builder.fadd(ri, ir_, flags=FAST)


def _conjugate(builder: Any, a: Parts) -> Parts:
    """(ar, -ai) in each lane."""
    return a[0], builder.fneg(a[1], flags=FAST)


_overload(operator.add, lambda to, a, b: (to.fadd(a[0], b[0], flags=FAST), to.fadd(a[1], b[1], flags=FAST)))
_overload(operator.sub, lambda to, a, b: (to.fsub(a[0], b[0], flags=FAST), to.fsub(a[1], b[1], flags=FAST)))
_overload(operator.mul, _product)
conj = _unary(_conjugate)
power = _unary(lambda to, a: (_product(to, a, _conjugate(to, a))[0], FLOATS(None)))
# Lanes 0 and 1 change places, as do 2 and 3, and so on.
swapped = _unary(lambda to, a: tuple(to.shuffle_vector(x, x, INDICES([k ^ 1 for k in range(LANES)])) for x in a))


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Of the real and the imaginary parts of array[index]."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return [builder.gep(builder.bitcast(data, PAIR.as_pointer()), [index, ir.IntType(32)(k)]) for k in (0, 1)]


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """array[index] as a vector."""
    real, imag = (builder.load(address, align=4) for address in _addresses(context, builder, signature, values))
    return _packed(builder, (real, imag))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    """array[index] = a vector."""
    parts = _parts(context, builder, values[2], signature.args[2])
    for part, address in zip(parts, _addresses(context, builder, signature, values), strict=True):
        builder.store(part, address, align=4)


load = _numba.intrinsic(lambda typing, array, index: (VECTOR(array, index), _load))
store = _numba.intrinsic(lambda typing, array, index, value: (types.void(array, index, value), _store))
