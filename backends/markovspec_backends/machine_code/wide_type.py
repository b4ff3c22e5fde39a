"""Floating-point arithmetic of up to about 150 digits, as machine code.

With this, the inner loops of solvers compile for `digits=50` just as they are written for floats.
The file teaches numba a type `Wide`, and the operators + - * / and the comparisons on it. Sums and
products are written out in LLVM's instructions, on one long integer that LLVM splits into words.

A number is (-1)**sign * mantissa * 2**exponent, with 1/2 <= mantissa < 1. It is stored as in
`packed.py`: a *head* word, which is 2 * (exponent + BIAS) + sign, and then the mantissa in `limbs`
words, the lowest first. All words of the number 0 are zero. A larger head thus means a larger
exponent, and adding 2 to a head doubles the number.

The algorithms are the schoolbook ones (Knuth, The Art of Computer Programming, volume 2), with
division by Newton's iteration for the reciprocal. Results are cut off, not rounded: a sum or a
product is off by at most two units in the last place of its larger operand, and a quotient by a
few. There is no infinity and no NaN, and a divisor must not be zero. Importing this module imports
numba.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, overload, register_model

from ..packed import BIAS

Value = Any  # a value in the LLVM code that is being written
Operation = Callable[[Any, Any], Any]

_WORD = ir.IntType(64)
_BIT = ir.IntType(1)
_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}

# The layout of a hardware double: a sign bit, 11 bits of exponent, and 52 of fraction.
_FRACTION_BITS = 52
_EXPONENT_BITS = 11
_DOUBLE_BIAS = 1022  # for a mantissa from 1/2 to 1
_ROUGH_INVERSE_BITS = 50  # those that are right in a reciprocal that is taken in doubles


class Wide(types.Type):
    """numba's type for numbers with so many words of mantissa. Floats and integers convert."""

    def __init__(self, limbs: int) -> None:
        self.limbs = limbs
        self.bitwidth = 64 * (limbs + 1)
        super().__init__(name=f"wide{limbs}")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


@register_model(Wide)
class _Model(models.PrimitiveModel):
    """Tells numba that such a number is an array of words."""

    def __init__(self, manager: Any, kind: Wide) -> None:
        super().__init__(manager, kind, ir.ArrayType(_WORD, kind.limbs + 1))


class _Writer:
    """Writes the LLVM instructions of one operation. Its methods compute nothing themselves."""

    def __init__(self, builder: Any, limbs: int) -> None:
        self.emit = builder
        self.limbs = limbs
        self.bits = 64 * limbs
        self.mantissa_type = ir.IntType(self.bits)
        self.number_type = ir.ArrayType(_WORD, limbs + 1)

    def head(self, number: Value) -> Value:
        return self.emit.extract_value(number, 0)

    def exponent(self, number: Value) -> Value:
        """With its bias."""
        return self.emit.lshr(self.head(number), _WORD(1))

    def mantissa(self, number: Value, integer_type: Any) -> Value:
        """As one integer of this type."""
        emit = self.emit
        words = (
            emit.zext(emit.extract_value(number, k + 1), integer_type) for k in range(self.limbs)
        )
        shifted = (emit.shl(word, integer_type(64 * k)) for k, word in enumerate(words))
        return functools.reduce(emit.or_, shifted)

    def number(self, head: Value, mantissa: Value) -> Value:
        """The number with the low bits of this mantissa; zero if their highest word is."""
        emit = self.emit
        number = self.number_type(None)
        for k in range(self.limbs):
            word = emit.trunc(emit.lshr(mantissa, mantissa.type(64 * k)), _WORD)
            number = emit.insert_value(number, word, k + 1)
        is_zero = emit.icmp_unsigned("==", word, _WORD(0))
        return emit.insert_value(number, emit.select(is_zero, word, head), 0)

    def product(self, x: Value, y: Value) -> None:
        """Return x * y. The product of the mantissas is from 1/4 to 1, so it may need doubling."""
        emit = self.emit
        double_type = ir.IntType(2 * self.bits)
        exact = emit.mul(self.mantissa(x, double_type), self.mantissa(y, double_type))
        is_normal = emit.icmp_signed("<", exact, double_type(0))  # its top bit is set
        upper_half = emit.trunc(emit.lshr(exact, double_type(self.bits)), self.mantissa_type)
        doubled = emit.trunc(emit.lshr(exact, double_type(self.bits - 1)), self.mantissa_type)
        exponent = emit.sub(emit.add(self.exponent(x), self.exponent(y)), _WORD(BIAS + 1))
        exponent = emit.add(exponent, emit.zext(is_normal, _WORD))
        sign = emit.and_(emit.xor(self.head(x), self.head(y)), _WORD(1))
        head = emit.or_(emit.shl(exponent, _WORD(1)), sign)
        emit.ret(self.number(head, emit.select(is_normal, upper_half, doubled)))

    def sum(self, x: Value, y: Value) -> None:
        """Return x + y. The mantissa with the lower exponent is shifted to match the other."""
        emit = self.emit
        roomy_type = ir.IntType(self.bits + 64)  # with room for a carry
        y_leads = emit.icmp_unsigned("<", self.head(x), self.head(y))
        leading = emit.select(y_leads, y, x)
        trailing = emit.select(y_leads, x, y)
        head = self.head(leading)
        gap = emit.sub(self.exponent(leading), self.exponent(trailing))
        with emit.if_then(emit.icmp_unsigned(">=", gap, _WORD(self.bits))):
            emit.ret(leading)
        large = self.mantissa(leading, roomy_type)
        small = self.mantissa(trailing, self.mantissa_type)
        small = emit.zext(emit.lshr(small, emit.zext(gap, self.mantissa_type)), roomy_type)
        signs_differ = emit.trunc(emit.xor(head, self.head(trailing)), _BIT)
        with emit.if_then(signs_differ, likely=False):  # solvers hardly ever subtract
            self._difference(head, large, small)
        total = emit.add(large, small)
        carries = emit.trunc(emit.lshr(total, roomy_type(self.bits)), _BIT)
        head = emit.add(head, emit.select(carries, _WORD(2), _WORD(0)))
        emit.ret(self.number(head, emit.select(carries, emit.lshr(total, roomy_type(1)), total)))

    def _difference(self, head: Value, first: Value, second: Value) -> None:
        """Return first - second, for two mantissas under one head, shifted to be normal again."""
        emit = self.emit
        changes_sign = emit.icmp_unsigned("<", first, second)
        size = emit.select(changes_sign, emit.sub(second, first), emit.sub(first, second))
        size = emit.trunc(size, self.mantissa_type)
        with emit.if_then(emit.icmp_unsigned("==", size, self.mantissa_type(0))):
            emit.ret(self.number_type(None))
        leading_zeros = emit.ctlz(size, _BIT(1))
        head = emit.xor(head, emit.zext(changes_sign, _WORD))
        head = emit.sub(head, emit.shl(emit.trunc(leading_zeros, _WORD), _WORD(1)))
        emit.ret(self.number(head, emit.shl(size, leading_zeros)))

    def from_double(self, value: Value) -> Value:
        """A subnormal double becomes 0, and an infinite one 2**1024."""
        emit = self.emit
        bits = emit.bitcast(value, _WORD)
        exponent = emit.and_(emit.lshr(bits, _WORD(_FRACTION_BITS)), _WORD(2**_EXPONENT_BITS - 1))
        hidden_bit = _WORD(-(1 << 63))
        top_word = emit.or_(emit.shl(bits, _WORD(_EXPONENT_BITS)), hidden_bit)
        top_word = emit.select(emit.icmp_unsigned("==", exponent, _WORD(0)), _WORD(0), top_word)
        mantissa = emit.zext(top_word, self.mantissa_type)
        mantissa = emit.shl(mantissa, self.mantissa_type(self.bits - 64))
        biased = emit.add(exponent, _WORD(BIAS - _DOUBLE_BIAS))
        sign = emit.lshr(bits, _WORD(63))
        return self.number(emit.or_(emit.shl(biased, _WORD(1)), sign), mantissa)


@lower_cast(types.Float, Wide)
@lower_cast(types.Integer, Wide)
def _cast(context: Any, builder: Any, source: Any, kind: Wide, value: Value) -> Value:
    double = context.cast(builder, value, source, types.float64)
    return _Writer(builder, kind.limbs).from_double(double)


def _common_type(*kinds: Any) -> Wide | None:
    """The type of an operation on these; None unless one is wide and the others are numbers."""
    if all(isinstance(kind, Wide | types.Float | types.Integer) for kind in kinds):
        return next((kind for kind in kinds if isinstance(kind, Wide)), None)
    return None


def _binary_operation(name: str) -> Any:
    """A function for compiled code that calls what this method of `_Writer` writes."""

    def typed(_: Any, x_type: Any, y_type: Any) -> Any:
        kind = _common_type(x_type, y_type)
        assert kind is not None

        def generate(_: Any, builder: Any, __: Any, operands: Any) -> Value:
            return builder.call(_llvm_function(builder.module, kind, name), operands)

        return kind(kind, kind), generate

    return intrinsic(typed)


def _llvm_function(module: Any, kind: Wide, name: str) -> Any:
    """The LLVM function of a sum or a product, which is written once for each module."""
    label = f"{kind.name}_{name}"
    if label not in module.globals:
        number_type = ir.ArrayType(_WORD, kind.limbs + 1)
        function = ir.Function(module, ir.FunctionType(number_type, [number_type] * 2), label)
        function.linkage = "linkonce_odr"  # copies in other modules are the same
        writer = _Writer(ir.IRBuilder(function.append_basic_block()), kind.limbs)
        getattr(writer, name)(*function.args)
    return module.globals[label]


_sum = _binary_operation("sum")
_product = _binary_operation("product")


@intrinsic
def _negative(_: Any, kind: Any) -> Any:
    """-x. Zero keeps its sign."""

    def generate(_: Any, emit: Any, __: Any, operands: Any) -> Value:
        head = emit.extract_value(operands[0], 0)
        flipped = emit.xor(head, emit.zext(emit.icmp_unsigned("!=", head, _WORD(0)), _WORD))
        return emit.insert_value(operands[0], flipped, 0)

    return kind(kind), generate


@intrinsic
def _sign(_: Any, kind: Any) -> Any:
    """-1, 0 or 1."""

    def generate(_: Any, emit: Any, __: Any, operands: Any) -> Value:
        head = emit.extract_value(operands[0], 0)
        sign = emit.select(emit.trunc(head, _BIT), _WORD(-1), _WORD(1))
        return emit.select(emit.icmp_unsigned("==", head, _WORD(0)), head, sign)

    return types.int64(kind), generate


@intrinsic
def _rough_inverse(_: Any, kind: Any) -> Any:
    """1 / x to the accuracy of a double: the reciprocal of the mantissa, with -exponent added."""

    def generate(_: Any, emit: Any, __: Any, operands: Any) -> Value:
        double_type = ir.DoubleType()
        head = emit.extract_value(operands[0], 0)
        top_word = emit.uitofp(emit.extract_value(operands[0], kind.limbs), double_type)
        reciprocal = emit.fdiv(double_type(2.0**64), top_word)
        inverse = _Writer(emit, kind.limbs).from_double(reciprocal)
        minus_twice_exponent = emit.sub(_WORD(2 * BIAS), emit.and_(head, _WORD(-2)))
        sign = emit.and_(head, _WORD(1))
        new_head = emit.add(emit.add(emit.extract_value(inverse, 0), minus_twice_exponent), sign)
        return emit.insert_value(inverse, new_head, 0)

    return kind(kind), generate


def _division(kind: Wide) -> Operation:
    """x / y for a divisor of this type. Each of Newton's steps doubles the bits that are right."""
    steps = math.ceil(math.log2(64 * kind.limbs / _ROUGH_INVERSE_BITS))

    def divide(x: Any, y: Any) -> Any:
        inverse = _rough_inverse(y)
        for _ in range(steps):
            residual = _sum(1, _negative(_product(y, inverse)))
            inverse = _sum(inverse, _product(inverse, residual))
        return _product(x, inverse)

    return divide


def _comparison(compare: Operation) -> Callable[[Wide], Operation]:
    """Two numbers compare as the sign of their difference does with 0."""
    return lambda _: lambda x, y: compare(_sign(_sum(x, -y)), 0)


def _define(operators: str, operation_for: Callable[[Wide], Operation]) -> None:
    """Let these operators of Python apply in compiled code wherever an operand is wide."""

    def implementation(x: Any, y: Any) -> Operation | None:
        kind = _common_type(x, y)
        return None if kind is None else operation_for(kind)

    for name in operators.split():
        overload(getattr(operator, name), _OPTIONS, strict=False)(implementation)


_define("add iadd", lambda _: lambda x, y: _sum(x, y))
_define("sub isub", lambda _: lambda x, y: _sum(x, -y))
_define("mul imul", lambda _: lambda x, y: _product(x, y))
_define("truediv itruediv", _division)
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    _define(_name, _comparison(getattr(operator, _name)))


@overload(operator.neg, _OPTIONS, strict=False)
def _negation(x: Any) -> Any:
    return (lambda x: _negative(x)) if isinstance(x, Wide) else None


@overload(bool, _OPTIONS, strict=False)
def _truth(x: Any) -> Any:
    return (lambda x: _sign(x) != 0) if isinstance(x, Wide) else None
