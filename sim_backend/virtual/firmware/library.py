"""The C library and compiler support functions that the firmware lends to kernels."""

import math
import re
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sim_backend.virtual.cpu.emulator import SP, Cpu, signed

_UNARY: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("cbrt", "ceil", "exp", "expm1", "fabs", "floor")},
    **{name: getattr(np, name) for name in ("log", "log10", "rint", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{n}": getattr(np, f"arc{n}") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "erf": math.erf,
    "erfc": math.erfc,
    "round": lambda x: np.trunc(x) + math.copysign(abs(x - np.trunc(x)) >= 0.5, x),
}
_BINARY: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("copysign", "fmod", "hypot", "nextafter")},
    "atan2": np.arctan2,
    "pow": np.power,
}
#: C's names, and SciPy's.
_SPECIAL = {"lgamma": "gammaln", "j0": "j0", "j1": "j1", "y0": "y0", "y1": "y1"}
_CONVERSION = re.compile(rb"%(\.\*s|lld|[dsg%]|\.?\d*[gf])")


def _floats(function: Any, count: int, cpu: Cpu) -> None:
    with np.errstate(all="ignore"):
        cpu.give_float(float(function(*(cpu.float_argument(i) for i in range(count)))))


def _special(name: str, cpu: Cpu, *order: int) -> None:
    from scipy import special

    _floats(partial(getattr(special, name), *order), 1, cpu)


def _float_and_int(function: Any, cpu: Cpu) -> None:
    _floats(lambda x: function(x, signed(cpu.argument(0), 32)), 1, cpu)


def _divide(is_signed: bool, remainder: bool, cpu: Cpu) -> None:
    a, b = (cpu.long_argument(i) if is_signed else cpu.long_argument(i) % 2**64 for i in (0, 2))
    # LLVM leaves division by zero undefined, and kernels check for it before they get here.
    quotient = abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1) if b else -1
    cpu.give_long(a - quotient * b if remainder else quotient)


def _to_int64(cpu: Cpu) -> None:
    value = cpu.float_argument(0)
    cpu.give_long(0 if math.isnan(value) else int(min(max(value, -(2**63)), 2**63 - 1)))


def _copy(cpu: Cpu) -> None:
    cpu.memory.write(cpu.argument(0), cpu.memory.read(cpu.argument(1), cpu.argument(2)))


def _fill(cpu: Cpu) -> None:
    size = len(cpu.memory.read(cpu.argument(0), cpu.argument(2)))
    cpu.memory.write(cpu.argument(0), bytes([cpu.argument(1) & 0xFF]) * size)


def _compare(cpu: Cpu) -> None:
    a, b = (cpu.memory.read(cpu.argument(i), cpu.argument(2)) for i in (0, 1))
    cpu.give((a > b) - (a < b))


#: Their third argument is a number of bytes.
BLOCK_FUNCTIONS: dict[str, Callable[[Cpu], None]] = {
    "memcpy": _copy,
    "memmove": _copy,
    "memset": _fill,
    "memcmp": _compare,
    "bcmp": _compare,
}
FUNCTIONS: dict[str, Callable[[Cpu], None]] = {
    **{name: partial(_floats, function, 1) for name, function in _UNARY.items()},
    **{name: partial(_floats, function, 2) for name, function in _BINARY.items()},
    **{name: partial(_special, ours) for name, ours in _SPECIAL.items()},
    "jn": lambda cpu: _special("jv", cpu, signed(cpu.argument(0), 32)),
    "yn": lambda cpu: _special("yn", cpu, signed(cpu.argument(0), 32)),
    "ldexp": partial(_float_and_int, np.ldexp),
    "__powidf2": partial(_float_and_int, np.power),
    "__divdi3": partial(_divide, True, False),
    "__moddi3": partial(_divide, True, True),
    "__udivdi3": partial(_divide, False, False),
    "__umoddi3": partial(_divide, False, True),
    "__muldi3": lambda cpu: cpu.give_long(cpu.long_argument(0) * cpu.long_argument(2)),
    "__ashldi3": lambda cpu: cpu.give_long(cpu.long_argument(0) << cpu.argument(2) % 64),
    "__ashrdi3": lambda cpu: cpu.give_long(cpu.long_argument(0) >> cpu.argument(2) % 64),
    "__lshrdi3": lambda cpu: cpu.give_long(cpu.long_argument(0) % 2**64 >> cpu.argument(2) % 64),
    "__floatdidf": lambda cpu: cpu.give_float(float(cpu.long_argument(0))),
    "__fixdfdi": _to_int64,
    "strlen": lambda cpu: cpu.give(len(cpu.memory.c_string(cpu.argument(0)))),
}


def formatted(cpu: Cpu) -> str:
    """What printf would make of the call in progress, for the formats of ARTIQ's compiler."""
    position = 1

    def take(words: int) -> int:
        nonlocal position
        position += position % words
        value = 0
        for index in range(position, position + words):
            word = (
                cpu.argument(index) if index < 8 else cpu.memory.word(cpu.get(SP) + 4 * index - 32)
            )
            value |= word << 32 * (index - position)
        position += words
        return value

    def convert(match: re.Match[bytes]) -> bytes:
        if match[1] == b"%":
            return b"%"
        if match[1] == b".*s":
            length = take(1)
            return cpu.memory.read(take(1), length)
        if match[1] == b"s":
            return cpu.memory.c_string(take(1))
        if match[1] in (b"d", b"lld"):
            words = 2 if match[1] == b"lld" else 1
            return b"%d" % signed(take(words), 32 * words)
        return match[0] % struct.unpack("<d", struct.pack("<Q", take(2)))

    return _CONVERSION.sub(convert, cpu.memory.c_string(cpu.argument(0))).decode(errors="replace")
