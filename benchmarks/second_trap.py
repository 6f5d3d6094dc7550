"""A second, small model of one qubit, which plays exported circuits. It imports nothing of ours.

A state is (1, x, y, z) on the qubit levels, and the population that has leaked. Every rx, ry and u3
is a pulse of the same Rabi frequency, and rz is a change of frame that takes no time. All pulses of
a shot share its noise. The repeated gate also dephases, leaks and creeps.
"""

import csv
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.linalg import matrix_power
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation

_LINE = re.compile(r"(x|rx|ry|rz|u3)(?:\((.*)\))? q\[0\];")
_ANGLE = re.compile(r"(-?)(?:([\d.]+)\*?)?(pi)?(?:/(\d+))?")


@dataclass(frozen=True)
class Trap:
    dephasing: float = 1e-4  #: the chance of a phase flip in each gate
    angle: float = 0.0  #: the relative error of every pulse's area
    detuning: float = 0.0  #: over the Rabi frequency
    angle_noise: float = 0.0  #: rms, relative
    detuning_noise: float = 0.0  #: rms, over the Rabi frequency
    correlation: float = np.inf  #: of `angle_noise`, in gates
    leakage: float = 0.0  #: for each gate, into a level that reads 1
    creep: float = 0.0  #: what the angle gains in the end, relative
    warming: float = 300.0  #: the gates in which it gains 63% of that
    drift: float = 0.0  #: rms of the angle from one circuit to the next, relative
    pumping: float = 1e-3  #: the chance of starting in |1>
    readout: tuple[float, float] = (2e-3, 2e-3)  #: the chances of misreading 0 and 1

    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Relative angles, detunings, and the weights of both."""
        fine = 25 if self.correlation < np.inf else 301
        sizes = (fine if self.angle_noise else 1, 41 if self.detuning_noise else 1)
        a, d = (x.ravel() for x in np.meshgrid(*(np.linspace(-5, 5, n) * (n > 1) for n in sizes)))
        weights = np.exp(-(a**2 + d**2) / 2)
        angles, detunings = (
            self.angle + self.angle_noise * a,
            self.detuning + self.detuning_noise * d,
        )
        return angles, detunings, weights / weights.sum()

    def gate(
        self, pulse: tuple[float, float], angles: np.ndarray, detunings: np.ndarray
    ) -> np.ndarray:
        loss = np.diag([1, 1 - 2 * self.dephasing, 1 - 2 * self.dephasing, 1, 1])
        loss[:4] *= 1 - self.leakage
        loss[4, 0] = self.leakage
        return loss @ _pulse(*pulse, angles, detunings)

    def infidelity(self, theta: float) -> float:
        """Of the first rx(theta) of a train, over all shots and circuits."""
        angles, detunings, weights = self.nodes()
        gates = sum(self.gate((theta, 0), angles + s * self.drift, detunings) for s in (-1, 1)) / 2
        mean, ideal = np.tensordot(weights, gates, 1), _pulse(theta, 0, np.zeros(1), np.zeros(1))[0]
        return float(1 - (mean * ideal)[:4, :4].sum() / 4)


def _pulse(theta: float, phi: float, angles: np.ndarray, detunings: np.ndarray) -> np.ndarray:
    area = theta * (1 + angles)
    return _turn(np.column_stack([area * np.cos(phi), area * np.sin(phi), abs(theta) * detunings]))


def _turn(vectors: np.ndarray) -> np.ndarray:
    found = np.tile(np.eye(5), (len(vectors), 1, 1))
    found[:, 1:4, 1:4] = Rotation.from_rotvec(vectors).as_matrix()
    return found


def _number(text: str) -> float:
    sign, factor, pi, divisor = _ANGLE.fullmatch(text.strip()).groups()
    return (-1 if sign else 1) * float(factor or 1) * (np.pi if pi else 1) / int(divisor or 1)


@cache
def parsed(path: Path) -> list[tuple[str, tuple[float, float], int]]:
    """Runs of equal operations: (section or "rz", (angle, phase), how many)."""
    runs, section = [], ""
    for line in path.read_text().splitlines():
        if line.startswith("// "):
            section = line[3:]
        elif line.startswith("barrier") and section == "joint":
            section = "process"
        elif found := _LINE.fullmatch(line):
            name, values = found[1], [_number(v) for v in (found[2] or "pi").split(",")]
            phase = values[1] + np.pi / 2 if name == "u3" else np.pi / 2 * (name == "ry")
            step = "rz" if name == "rz" else section, (values[0], phase)
            count = runs.pop()[2] if runs and runs[-1][:2] == step else 0
            runs.append((*step, count + 1))
    return runs


def chance_of_one(trap: Trap, path: Path, offset: float = 0.0) -> float:
    """`offset` is this circuit's drift."""
    angles, detunings, weights = trap.nodes()
    angles, played = angles + offset, 0
    state = np.outer(weights, [1, 0, 0, 1 - 2 * trap.pumping, 0])[..., None]
    for section, pulse, count in parsed(path):
        if section == "rz":
            state = _turn(np.array([[0, 0, pulse[0] * count]])) @ state
        elif section != "process":
            state = matrix_power(_pulse(*pulse, angles, detunings), count) @ state
        elif trap.creep:
            gained = -trap.creep * np.expm1(-(played + np.arange(count)) / trap.warming)
            gates = trap.gate(pulse, (gained[:, None] + angles).ravel(), np.tile(detunings, count))
            for gate in gates.reshape(count, -1, 5, 5):
                state = gate @ state
            played += count
        elif trap.correlation < np.inf:
            state = (_wandering(trap, pulse, count, offset) @ state.ravel()).reshape(state.shape)
        else:
            state = matrix_power(trap.gate(pulse, angles, detunings), count) @ state
    kept, _, _, z, leaked = state.sum(axis=0)[:, 0]
    one = (kept - z) / 2 + leaked
    return float(np.clip(one * (1 - trap.readout[1]) + (1 - one) * trap.readout[0], 0, 1))


@cache
def _wandering(trap: Trap, pulse: tuple[float, float], count: int, offset: float) -> np.ndarray:
    """Gates whose angle hops between neighbouring nodes, as an Ornstein-Uhlenbeck process."""
    angles, detunings, weights = trap.nodes()
    size = len(weights)
    neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
    rates = neighbours * np.sqrt(weights[:, None] / weights) * ((size - 1) / 10) ** 2
    hops = expm((rates - np.diag(rates.sum(axis=0))) / trap.correlation)
    gates = block_diag(*trap.gate(pulse, angles + offset, detunings))
    return matrix_power(np.kron(hops, np.eye(5)) @ gates, count)


_steady_chance = cache(chance_of_one)


def fill(trap: Trap, table: Path, filled: Path, shots: int, seed: int) -> None:
    """Write the export's table with counts, from so many shots in the suggested shares."""
    rng = np.random.default_rng(seed)
    header, *rows = csv.reader(table.read_text().splitlines())
    suggested, outcome = header.index("suggested_shots"), header.index("outcome")
    scale = 2 * shots / sum(int(row[suggested]) for row in rows)
    for zero, one in zip(rows[::2], rows[1::2], strict=True):
        assert (zero[0], zero[outcome], one[outcome]) == (one[0], "0", "1")
        path, taken = table.parent / zero[0], round(scale * int(zero[suggested]))
        drifted = trap.drift and chance_of_one(trap, path, rng.normal(0, trap.drift))
        one[-1] = rng.binomial(taken, drifted if trap.drift else _steady_chance(trap, path))
        zero[-1] = taken - one[-1]
    with filled.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
