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


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two kets of a qubit with its ancilla, in the order qubit, qubit, ancilla, ancilla."""
    return np.einsum("ik,jl->ijkl", first.reshape(2, 2), second.reshape(2, 2)).ravel()


def _on_two_pairs(kets: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    pairs = {(a, b): _paired(kets[a], kets[b]) for a, b in product(kets, repeat=2)}
    if not all(name.isdecimal() for name in kets):
        return {a + b: ket for (a, b), ket in pairs.items()}
    return dict(sorted({a[0] + b[0] + a[1] + b[1]: ket for (a, b), ket in pairs.items()}.items()))


def _two_qubits(scheme: Scheme) -> Scheme:
    measurements = {name: _on_two_pairs(kets) for name, kets in scheme.measurements.items()}
    return Scheme(scheme.name, 2, _on_two_pairs(scheme.states), measurements)


def _as_bits(kets: dict[str, np.ndarray], *order: str) -> dict[str, np.ndarray]:
    return {f"{k:02b}": kets[name] for k, name in enumerate(order)}


#: The Bell measurements by an MS gate that `iontomo export` writes, with the bits that are read.
DCQD_BITS = Scheme(
    "DCQD",
    1,
    DCQD.states,
    {
        "bell_ms": _as_bits(_bell(1), "phi+", "psi+", "psi-", "phi-"),
        "bell_i_ms": _as_bits(_bell(1j), "phi-", "psi+", "psi-", "phi+"),
    },
)
# fmt: off
#: GM's inputs, of which `protocols.gm` prepares the last. Stored tables rely on each label.
_GM_STATES = {"gm": np.array([
    0.304165697, -0.172584156 + 0.131181078j, -0.211659328 + 0.053777826j,
    0.110637863 + 0.262962953j, -0.24224129 + 0.235591328j, 0.110573969 + 0.128765314j,
    0.187943502 - 0.107024797j, 0.084099412 + 0.265130365j, -0.081228946 + 0.407115685j,
    0.065026072 + 0.116731132j, -0.139739016 + 0.03017632j, 0.144049102 - 0.323102823j,
    -0.202096415 + 0.113753487j, 0.017851815 - 0.156829313j, 0.013732027 - 0.108609349j,
    0.012205496 - 0.194069189j,
]), "gm2": np.array([
    0.119134840 + 0.000000000j, -0.202114195 - 0.050160131j, 0.134595190 - 0.042220309j,
    0.076393529 - 0.201710404j, 0.321120741 - 0.013300774j, -0.249169802 - 0.292249773j,
    0.202855267 + 0.076622537j, 0.043517047 + 0.136374228j, 0.042623411 + 0.134468081j,
    0.201938399 + 0.075788797j, 0.246386666 + 0.289428571j, 0.005756566 + 0.125207415j,
    -0.076014373 + 0.203083942j, -0.136243225 + 0.043925473j, 0.340033624 + 0.366302365j,
    0.117447284 + 0.001199921j,
])}
# fmt: on
#: The kets that MS(π/2, 0) takes to each pair of bits.
_MS_BASIS = {
    f"{k:02b}": ket for k, ket in enumerate((np.eye(4) + 1j * np.eye(4)[::-1]) / math.sqrt(2))
}
GM = Scheme(
    "GM",
    1,
    {label: ket / np.linalg.norm(ket) for label, ket in _GM_STATES.items()},
    {"gm": _on_two_pairs(_MS_BASIS)},
)
SCHEMES = (SQPT, DCQD, SQPT_TWO_QUBITS, DCQD_BITS, _two_qubits(DCQD), _two_qubits(DCQD_BITS), GM)
