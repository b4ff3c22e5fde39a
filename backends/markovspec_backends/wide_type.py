"""A numba type for the numbers of `packed`, so that kernels compile for them as they are.

The mantissa is one long LLVM integer. Results are cut off, not rounded: a sum or a product is off
by at most two units in the last place of its larger operand, and a quotient by a few. There is no
infinity and no NaN, and a divisor must not be zero. Importing this module imports numba.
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

from .packed import BIAS

_WORD = ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}


class Wide(types.Type):
    def __init__(self, limbs: int) -> None:
        self.limbs, self.bitwidth = limbs, 64 * limbs + 64
        super().__init__(name=f"wide{limbs}")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


@register_model(Wide)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Wide) -> None:
        super().__init__(manager, kind, ir.ArrayType(_WORD, kind.limbs + 1))


class _Writer:
    """Writes the body of one function on such numbers."""

    def __init__(self, builder: Any, limbs: int) -> None:
        self.b, self.limbs, self.bits = builder, limbs, 64 * limbs
        self.long, self.number = ir.IntType(self.bits), ir.ArrayType(_WORD, limbs + 1)

    def mantissa(self, x: Any, kind: Any) -> Any:
        b = self.b
        words = (b.zext(b.extract_value(x, k + 1), kind) for k in range(self.limbs))
        return functools.reduce(b.or_, (b.shl(word, kind(64 * k)) for k, word in enumerate(words)))

    def joined(self, head: Any, mantissa: Any) -> Any:
        """The number with the low bits of this mantissa; zero if their highest word is."""
        b, x = self.b, self.number(None)
        for k in range(self.limbs):
            word = b.trunc(b.lshr(mantissa, mantissa.type(64 * k)), _WORD)
            x = b.insert_value(x, word, k + 1)
        return b.insert_value(x, b.select(b.icmp_unsigned("==", word, _WORD(0)), word, head), 0)

    def product(self, x: Any, y: Any) -> None:
        b, double = self.b, ir.IntType(2 * self.bits)
        full = b.mul(self.mantissa(x, double), self.mantissa(y, double))
        is_full = b.icmp_signed("<", full, double(0))
        shifted = (b.trunc(b.lshr(full, double(self.bits - k)), self.long) for k in (0, 1))
        first, second = b.extract_value(x, 0), b.extract_value(y, 0)
        power = b.sub(b.add(b.lshr(first, _WORD(1)), b.lshr(second, _WORD(1))), _WORD(BIAS + 1))
        power = b.add(power, b.zext(is_full, _WORD))
        head = b.or_(b.shl(power, _WORD(1)), b.and_(b.xor(first, second), _WORD(1)))
        b.ret(self.joined(head, b.select(is_full, *shifted)))

    def sum(self, x: Any, y: Any) -> None:
        b, longer = self.b, ir.IntType(self.bits + 64)
        swaps = b.icmp_unsigned("<", b.extract_value(x, 0), b.extract_value(y, 0))
        x, y = b.select(swaps, y, x), b.select(swaps, x, y)
        head, other = b.extract_value(x, 0), b.extract_value(y, 0)
        gap = b.sub(b.lshr(head, _WORD(1)), b.lshr(other, _WORD(1)))
        with b.if_then(b.icmp_unsigned(">=", gap, _WORD(self.bits))):
            b.ret(x)
        large = self.mantissa(x, longer)
        small = b.zext(b.lshr(self.mantissa(y, self.long), b.zext(gap, self.long)), longer)
        with b.if_then(b.trunc(b.xor(head, other), ir.IntType(1)), likely=False):
            turns = b.icmp_unsigned("<", large, small)
            rest = b.trunc(b.select(turns, b.sub(small, large), b.sub(large, small)), self.long)
            with b.if_then(b.icmp_unsigned("==", rest, self.long(0))):
                b.ret(self.number(None))
            lost = b.ctlz(rest, ir.IntType(1)(1))
            own = b.sub(b.xor(head, b.zext(turns, _WORD)), b.shl(b.trunc(lost, _WORD), _WORD(1)))
            b.ret(self.joined(own, b.shl(rest, lost)))
        total = b.add(large, small)
        carries = b.trunc(b.lshr(total, longer(self.bits)), ir.IntType(1))
        head = b.add(head, b.select(carries, _WORD(2), _WORD(0)))
        b.ret(self.joined(head, b.select(carries, b.lshr(total, longer(1)), total)))


def _call(builder: Any, kind: Wide, name: str, *arguments: Any) -> Any:
    """A call of a method of `_Writer`, which is written once for each module."""
    module, label, number = builder.module, f"{kind.name}_{name}", arguments[0].type
    if label not in module.globals:
        function = ir.Function(module, ir.FunctionType(number, [number] * len(arguments)), label)
        function.linkage = "linkonce_odr"
        writer = _Writer(ir.IRBuilder(function.append_basic_block()), kind.limbs)
        getattr(writer, name)(*function.args)
    return builder.call(module.globals[label], arguments)


def _from_float(b: Any, kind: Wide, value: Any) -> Any:
    """A subnormal float becomes 0, and an infinite one 2**1024."""
    writer, bits = _Writer(b, kind.limbs), b.bitcast(value, _WORD)
    power = b.and_(b.lshr(bits, _WORD(52)), _WORD(2047))
    top = b.or_(b.shl(bits, _WORD(11)), _WORD(-(1 << 63)))
    top = b.zext(b.select(b.icmp_unsigned("==", power, _WORD(0)), power, top), writer.long)
    head = b.or_(b.shl(b.add(power, _WORD(BIAS - 1022)), _WORD(1)), b.lshr(bits, _WORD(63)))
    return writer.joined(head, b.shl(top, writer.long(writer.bits - 64)))


@lower_cast(types.Float, Wide)
@lower_cast(types.Integer, Wide)
def _cast(context: Any, builder: Any, source: Any, kind: Wide, value: Any) -> Any:
    return _from_float(builder, kind, context.cast(builder, value, source, types.float64))


def _common(*kinds: Any) -> Wide | None:
    if all(isinstance(kind, Wide | types.Float | types.Integer) for kind in kinds):
        return next((kind for kind in kinds if isinstance(kind, Wide)), None)
    return None


def _operation(name: str) -> Any:
    def typed(_: Any, x: Any, y: Any) -> Any:
        kind = _common(x, y)
        assert kind is not None
        return kind(kind, kind), lambda _, builder, __, given: _call(builder, kind, name, *given)

    return intrinsic(typed)


_sum, _product = _operation("sum"), _operation("product")


@intrinsic
def _negative(_: Any, x: Any) -> Any:
    def generate(_: Any, b: Any, __: Any, given: Any) -> Any:
        head = b.extract_value(given[0], 0)
        turned = b.xor(head, b.zext(b.icmp_unsigned("!=", head, _WORD(0)), _WORD))
        return b.insert_value(given[0], turned, 0)

    return x(x), generate


@intrinsic
def _sign(_: Any, x: Any) -> Any:
    def generate(_: Any, b: Any, __: Any, given: Any) -> Any:
        head = b.extract_value(given[0], 0)
        sign = b.select(b.trunc(head, ir.IntType(1)), _WORD(-1), _WORD(1))
        return b.select(b.icmp_unsigned("==", head, _WORD(0)), head, sign)

    return types.int64(x), generate


@intrinsic
def _rough_inverse(_: Any, x: Any) -> Any:
    def generate(_: Any, b: Any, __: Any, given: Any) -> Any:
        real, head = ir.DoubleType(), b.extract_value(given[0], 0)
        top = b.uitofp(b.extract_value(given[0], x.limbs), real)
        inverse = _from_float(b, x, b.fdiv(real(2.0**64), top))
        scale = b.sub(_WORD(2 * BIAS), b.and_(head, _WORD(-2)))
        own = b.add(b.add(b.extract_value(inverse, 0), scale), b.and_(head, _WORD(1)))
        return b.insert_value(inverse, own, 0)

    return x(x), generate


def _divider(kind: Wide) -> Callable[[Any, Any], Any]:
    """The divisor must be of this type."""
    rounds = math.ceil(math.log2(64 * kind.limbs / 50))

    def divide(x: Any, y: Any) -> Any:
        inverse = _rough_inverse(y)
        for _ in range(rounds):  # Newton's method
            inverse = _sum(inverse, _product(inverse, _sum(1, _negative(_product(y, inverse)))))
        return _product(x, inverse)

    return divide


def _difference(x: Any, y: Any) -> Any:
    return _sum(x, -y)


def _comparison(test: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    return lambda x, y: test(_sign(_sum(x, -y)), 0)


def _define(names: str, chosen: Callable[[Wide], Callable[[Any, Any], Any]]) -> None:
    def implementation(x: Any, y: Any) -> Any:
        return None if (kind := _common(x, y)) is None else chosen(kind)

    for name in names.split():
        overload(getattr(operator, name), _OPTIONS, strict=False)(implementation)


_define("add iadd", lambda _: lambda x, y: _sum(x, y))
_define("sub isub", lambda _: _difference)
_define("mul imul", lambda _: lambda x, y: _product(x, y))
_define("truediv itruediv", _divider)
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    _define(_name, lambda _, name=_name: _comparison(getattr(operator, name)))  # type: ignore[misc]
overload(operator.neg, _OPTIONS)(
    lambda x: (lambda x: _negative(x)) if isinstance(x, Wide) else None
)
overload(bool, _OPTIONS)(lambda x: (lambda x: _sign(x) != 0) if isinstance(x, Wide) else None)
