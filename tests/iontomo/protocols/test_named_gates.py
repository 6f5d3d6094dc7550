import numpy as np
import pytest

from analysis.channels.language import process_chi
from analysis.errors import InputError
from iontomo.gates import MS, Pulse, U, Z, unitary
from iontomo.protocols.processes import Process, as_process
from tests.support import exact_chi

R, C, S = 0.5**0.5, np.cos(0.4), np.sin(0.4)
W = np.exp(0.25j * np.pi)
#: The matrix of each gate, and the MS gates that it needs.
GATES = {
    "H": ([[R, R], [R, -R]], 0),
    "s": ([[1, 0], [0, 1j]], 0),
    "Sdg": ([[1, 0], [0, -1j]], 0),
    "t": ([[1, 0], [0, W]], 0),
    "tdg": ([[1, 0], [0, 1 / W]], 0),
    "sx": ([[R * W, R / W], [R / W, R * W]], 0),
    "sxdg": ([[R / W, R * W], [R * W, R / W]], 0),
    "X90": ([[R, -1j * R], [-1j * R, R]], 0),
    "-Y90": ([[R, R], [-R, R]], 0),
    "Y180": ([[0, -1], [1, 0]], 0),
    "CNOT": ([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]], 1),
    "cx@1": ([[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0]], 1),
    "h@1; cz; h@1": ([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]], 1),
    "cz": (np.diag([1, 1, 1, -1]), 1),
    "swap": ([[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]], 3),
    "iSWAP": ([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]], 2),
    "rxx(0.8)": (C * np.eye(4) - 1j * S * np.eye(4)[::-1], 1),
    "ryy(0.8)": (C * np.eye(4) - 1j * S * np.diag([-1, 1, 1, -1])[::-1], 1),
    "rzz(0.8)": (np.diag([C - 1j * S, C + 1j * S, C + 1j * S, C - 1j * S]), 1),
    "rzz(pi + 0.8)": (np.diag([-S - 1j * C, -S + 1j * C, -S + 1j * C, -S - 1j * C]), 1),
    "rxx(180deg)": (np.eye(4)[::-1], 0),
}


def chi_of(matrix):
    paulis = [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
    if len(matrix) == 4:
        paulis = [np.kron(a, b) for a in paulis for b in paulis]
    amplitudes = np.array([np.vdot(pauli, matrix) for pauli in paulis]) / len(matrix)
    return np.outer(amplitudes, amplitudes.conj())


@pytest.mark.parametrize("name", GATES)
def test_a_gate_is_its_matrix_from_the_fewest_ms_gates(name):
    matrix, entangling = GATES[name]
    process = as_process(name)
    assert np.allclose(process_chi(name), chi_of(matrix))
    assert np.allclose(chi_of(unitary(process.circuit, process.qubits)), chi_of(matrix))
    angles = [abs(gate.theta) for gate in process.circuit if isinstance(gate, MS)]
    assert len(angles) == entangling
    assert max(angles, default=0) <= np.pi / 2


@pytest.mark.parametrize("name", [name for name in GATES if "@" not in name and "+" not in name])
def test_the_ideal_trap_plays_a_gate_as_its_matrix(name):
    assert np.abs(exact_chi("dcqd", process=name) - chi_of(GATES[name][0])).max() < 0.02


@pytest.mark.parametrize("gate", [U(90), U(1, -45), Z(22.5), MS(1, 180), Pulse(1e-6, phi=90)])
def test_degrees_in_a_circuit_are_refused(gate):
    with pytest.raises(InputError, match=r"looks like degrees.*math\.radians"):
        Process([gate], target="x")


def test_many_radians_are_played_where_they_are_meant():
    assert as_process("rx(90rad)").circuit == (U(90, ion=0),)
    assert Process([U(9 * np.pi)]).target[1, 1] == pytest.approx(1)
