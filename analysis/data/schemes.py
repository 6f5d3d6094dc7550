"""The states and measurements that the labels of a counts table stand for."""

import math
from functools import reduce
from itertools import product

import numpy as np

from analysis.data.design import Design

_ZERO, _ONE = np.eye(2, dtype=complex)
_KETS = {
    "z+": _ZERO,
    "z-": _ONE,
    "x+": (_ZERO + _ONE) / math.sqrt(2),
    "x-": (_ZERO - _ONE) / math.sqrt(2),
    "y+": (_ZERO + 1j * _ONE) / math.sqrt(2),
    "y-": (_ZERO - 1j * _ONE) / math.sqrt(2),
}
_ALPHA, _BETA = math.cos(3 * math.pi / 8), 1j * math.sin(3 * math.pi / 8)


def _ket(*labels: str) -> np.ndarray:
    return reduce(np.kron, (_KETS[label] for label in labels))


def _bell(phase: complex) -> dict[str, np.ndarray]:
    return {
        "phi+": (_ket("z+", "z+") + _ket("z-", "z-")) / math.sqrt(2),
        "psi+": (_ket("z+", "z-") + phase * _ket("z-", "z+")) / math.sqrt(2),
        "psi-": (_ket("z+", "z-") - phase * _ket("z-", "z+")) / math.sqrt(2),
        "phi-": (_ket("z+", "z+") - _ket("z-", "z-")) / math.sqrt(2),
    }


class Scheme:
    """A family of labels: kets by `prepare` label, and by `measure` and `outcome` label."""

    def __init__(
        self,
        name: str,
        qubits: int,
        states: dict[str, np.ndarray],
        measurements: dict[str, dict[str, np.ndarray]],
    ) -> None:
        self.name, self.qubits, self.states, self.measurements = name, qubits, states, measurements
        self.outcomes = tuple(next(iter(measurements.values())))

    def design(self, settings: list[tuple[str, str]]) -> Design:
        """The design of some (prepare, measure) pairs."""
        states = np.array([self.states[prepare] for prepare, _ in settings])
        effects = np.array([list(self.measurements[measure].values()) for _, measure in settings])
        return Design(_projectors(states), _projectors(effects), self.qubits)


def _projectors(kets: np.ndarray) -> np.ndarray:
    return kets[..., :, None] * kets[..., None, :].conj()


def _standard(qubits: int) -> Scheme:
    states = {"".join(labels): _ket(*labels) for labels in product(_KETS, repeat=qubits)}
    measurements = {
        "".join(axes): {
            "".join(bits): _ket(*(a + "+-"[int(b)] for a, b in zip(axes, bits, strict=True)))
            for bits in product("01", repeat=qubits)
        }
        for axes in product("xyz", repeat=qubits)
    }
    return Scheme("SQPT", qubits, states, measurements)


SQPT, SQPT_TWO_QUBITS = _standard(1), _standard(2)
DCQD = Scheme(
    "DCQD",
    1,
    {
        "psi1": _bell(1)["phi+"],
        "psi2": _ALPHA * _ket("z+", "z+") + _BETA * _ket("z-", "z-"),
        "psi3": _ALPHA * _ket("x+", "x+") - _BETA * _ket("x-", "x-"),
        "psi4": _ALPHA * _ket("y+", "y+") - _BETA * _ket("y-", "y-"),
    },
    {"bell": _bell(1), "bell_i": _bell(1j)},
)
SCHEMES = (SQPT, DCQD, SQPT_TWO_QUBITS)
