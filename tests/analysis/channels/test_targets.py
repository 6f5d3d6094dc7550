from pathlib import Path

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit import quantum_info as qi
from qiskit.circuit.library import CXGate, HGate

from analysis import InputError, analyze
from analysis.channels import forms
from analysis.channels.targets import as_target
from iontomo.gates import Pulse
from iontomo.protocols import Process
from tests.analysis.support import random_chi

EXAMPLES = Path(__file__).parents[1] / "tables" / "examples"
H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def hadamard_circuit():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    return circuit


@pytest.mark.parametrize(
    "target",
    [
        H,
        [[0.707, 0.707], [0.707, -0.707]],
        [H * 0.6, H * 0.8j],
        HGate(),
        hadamard_circuit(),
        qi.Operator(H),
        qi.Kraus([H]),
        qi.PTM(HGate()),
        [qi.Operator(H)],
        qutip.Qobj(H),
        qutip.to_super(qutip.Qobj(H)),
        qutip.to_chi(qutip.Qobj(H)),
        [qutip.Qobj(H)],
    ],
    ids=lambda target: type(target).__name__,
)
def test_the_hadamard_gate_in_every_form(target):
    result = analyze(EXAMPLES / "h.csv", target=target, bootstrap=0)
    assert result.fidelity == pytest.approx(0.985, abs=1e-5)
    assert not result.notices


@pytest.mark.parametrize("qubits", [1, 2])
@pytest.mark.parametrize(
    "form",
    [np.copy, forms.to_kraus, forms.to_choi, forms.to_transfer, forms.to_qiskit, forms.to_qutip],
)
def test_our_exports_come_back_as_the_same_channel(form, qubits):
    for rank in (1, 3):
        chi = random_chi(np.random.default_rng(rank), qubits, rank)
        assert np.allclose(as_target(form(chi), [qubits]).chi, chi, atol=1e-7)


def test_qiskits_order_of_qubits_is_said():
    ours = analyze(EXAMPLES / "cnot.csv", target=qi.Operator(CXGate()).reverse_qargs(), bootstrap=0)
    assert ours.fidelity == pytest.approx(0.98125, abs=1e-5)
    assert np.allclose(as_target(ours.to_qiskit(), [2]).chi, ours.chi)
    theirs = analyze(EXAMPLES / "cnot.csv", target=CXGate(), bootstrap=0)
    assert "reverse_qargs" in theirs.notices[0]
    assert "two qubits exchanged" in theirs.notices[1]


def test_a_process_takes_a_matrix_as_its_target():
    assert np.allclose(Process([Pulse(1e-6)], target=H).target, as_target("h", [1]).chi)
    assert Process([Pulse(1e-6)], target=np.eye(4)[[0, 1, 3, 2]]).qubits == 2
    assert Process([Pulse(1e-6)], target=np.eye(4)).qubits == 2


@pytest.mark.parametrize(
    "target",
    [
        2 * H,
        [H, H],
        np.eye(3),
        CXGate(),
        qutip.qeye([2, 2]),
        [[1, 0], [0]],
        3,
        {},
        H * np.nan,
        QuantumCircuit(9),
    ],
    ids=range(10),
)
def test_what_is_no_channel_on_these_qubits_is_refused(target):
    with pytest.raises(InputError, match="The target"):
        analyze(EXAMPLES / "h.csv", target=target)
