"""Whether a protocol depends on the optical phase between the addressed and the global beam.

The beams take different paths, so that phase is new in every shot. Each configuration is played on
ideal ions of four levels at two such phases, and the outcomes are compared.
"""

import math
from functools import reduce

import numpy as np

from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Circuit, Pulse, Pump, Repump, Transfer, U, Z
from iontomo.protocols.protocol import Protocol
from iontomo.pulses.light import pi_time

#: The levels are |0>, |1>, S(+1/2) and D(-5/2), and a line is (upper, lower).
_LINES = {"qubit": (0, 1), "hide": (0, 2), "aux": (3, 1)}
_BRIGHT = np.array([[1, 0, 0, 1], [0, 1, 1, 0]])
#: The (level, level that it is emptied into) of each kind of light.
_JUMPS = {Pump: ((2, 1),), Repump: ((0, 1), (3, 1))}
#: A change of a probability by less than this draws no notice.
_NOTICEABLE = 0.005
#: The first few repetitions of a process show whatever more of them would.
_REPEATS = 3
_NOTICE = (
    "This circuit depends on the optical phase between the addressed and the global beam, which "
    "drifts from shot to shot unless you stabilise it. The result is then an average over that "
    "phase. To turn one ion, use U(theta, phi, ion), which is made of global pulses and Z gates."
)


def optical_phase_notices(protocol: Protocol, calibration: Calibration) -> tuple[str, ...]:
    """A warning, if the outcomes of any configuration depend on that phase."""
    circuits = dict.fromkeys(
        c.prepare + c.process * min(1 if c.repeats is None else c.repeats, _REPEATS) + c.measure
        for c in protocol.configurations
    )
    for circuit in circuits:
        if any(isinstance(gate, Transfer | Pulse) and gate.ion is not None for gate in circuit):
            first, second = (_outcomes(circuit, calibration, phase) for phase in (0.3, 2.2))
            if np.abs(first - second).max() > _NOTICEABLE:
                return (_NOTICE,)
    return ()


def _outcomes(circuit: Circuit, calibration: Calibration, phase: float) -> np.ndarray:
    """The state is a mixture of kets. It has an axis for each ion, and a last one for the kets."""
    ions = calibration.ions
    state = np.zeros((4,) * ions + (1,), complex)
    state[(1,) * ions] = 1
    for gate in circuit:
        ion = getattr(gate, "ion", None)
        lit = range(ions) if ion is None else [ion]
        stray = 0.0 if ion is None else phase + ion * phase**2  # each ion's beam has its own path
        match gate:
            case U(theta, phi):
                state = _apply(_rotation("qubit", theta, phi), state, lit)
            case Transfer(line, theta, phi):
                state = _apply(_rotation(line, theta, phi + stray), state, lit)
            case Pulse(duration, phi, detuning, amplitude, line):
                area = math.pi * amplitude * duration / pi_time(line, ion, calibration)
                turn = _rotation(line, area, phi + stray, math.tau * detuning * duration)
                state = _apply(turn, state, lit)
            case Z(theta):
                state = _apply(np.diag(np.exp(0.5j * theta * np.array([-1, 1, 0, 0]))), state, lit)
            case MS(theta, phi):
                to_z = _rotation("qubit", math.pi / 2, phi - math.pi / 2)
                spin = reduce(np.add.outer, [np.array([1, -1, 0, 0])] * ions)
                state = _apply(to_z, state, lit) * np.exp(-0.25j * theta * spin**2)[..., None]
                state = _apply(to_z.conj().T, state, lit)
            case Pump() | Repump():
                for each in lit:
                    state = _emptied(state, each, _JUMPS[type(gate)])
    return _apply(_BRIGHT, (np.abs(state) ** 2).sum(axis=-1), range(ions))


def _rotation(line: str, area: float, phi: float, detuning: float = 0.0) -> np.ndarray:
    """`detuning` is the angle that the light gains on the line during the pulse."""
    drive, angle = area * np.exp(-1j * phi), math.hypot(area, detuning)
    generator = np.array([[-detuning, drive], [drive.conjugate(), detuning]]) / 2
    turn = math.cos(angle / 2) * np.eye(2) - 1j * np.sinc(angle / math.tau) * generator
    whole, levels = np.eye(4, dtype=complex), _LINES[line]
    whole[np.ix_(levels, levels)] = np.exp(0.5j * detuning * np.array([[-1], [1]])) * turn
    return whole


def _apply(matrix: np.ndarray, state: np.ndarray, ions: range | list[int]) -> np.ndarray:
    for ion in ions:
        state = (state.swapaxes(ion, -1) @ matrix.T).swapaxes(ion, -1)
    return state


def _emptied(state: np.ndarray, ion: int, jumps: tuple[tuple[int, int], ...]) -> np.ndarray:
    levels = np.eye(4)
    kraus = [np.outer(levels[to], levels[emptied]) for emptied, to in jumps]
    kraus.append(levels - sum(jump.T @ jump for jump in kraus))
    kets = np.concatenate([_apply(k, state, [ion]) for k in kraus], axis=-1)
    # As few kets as make the same mixture.
    vectors, weights, _ = np.linalg.svd(kets.reshape(-1, kets.shape[-1]), full_matrices=False)
    return (vectors * weights)[:, weights > 1e-6].reshape(*state.shape[:-1], -1)
