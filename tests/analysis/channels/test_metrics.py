import math

import numpy as np
import pytest
import qiskit.quantum_info as qi
import qutip
from scipy.spatial.transform import Rotation

from analysis.channels import forms, metrics
from analysis.channels.language import process_chi
from analysis.channels.pauli import PAULI, chi_from_kraus
from tests.analysis.support import depolarized, random_chi, random_kraus


@pytest.fixture(params=[1, 2])
def kraus(request):
    return random_kraus(np.random.default_rng(0), request.param, 3)


def test_forms_agree_with_qiskit(kraus):
    chi, channel = chi_from_kraus(kraus), qi.Kraus(list(kraus))
    assert qi.SuperOp(forms.to_qiskit(chi)) == qi.SuperOp(channel)
    assert np.allclose(forms.to_choi(chi), qi.Choi(channel).data)
    assert np.allclose(forms.to_transfer(chi), qi.PTM(channel).data)
    assert np.allclose(forms.from_transfer(qi.PTM(channel).data), chi)
    assert len(forms.to_kraus(chi)) == 3
    assert qi.SuperOp(qi.Kraus(forms.to_kraus(chi))) == qi.SuperOp(channel)


def test_the_qutip_form_acts_like_the_kraus_operators(kraus):
    state = qutip.rand_dm([2] * (len(kraus[0]) // 2), seed=0)
    output = forms.to_qutip(chi_from_kraus(kraus))(state)
    assert np.allclose(output.full(), sum(k @ state.full() @ k.conj().T for k in kraus))


def test_the_first_qubit_is_qiskits_highest():
    channel = forms.to_qiskit(process_chi("x", 2))
    assert qi.DensityMatrix.from_label("00").evolve(channel) == qi.DensityMatrix.from_label("10")


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("qubits", [1, 2])
def test_fidelities_agree_with_qiskit(qubits, rank):
    rng = np.random.default_rng(rank)
    chi, target = random_chi(rng, qubits, 4**qubits), random_chi(rng, qubits, rank)
    fidelity = metrics.process_fidelity(chi, target)
    assert fidelity == pytest.approx(qi.state_fidelity(chi, target), abs=1e-6)
    assert metrics.is_unitary(target) == (rank == 1)
    if rank == 1:
        unitary = qi.Operator(forms.to_kraus(target)[0])
        expected = qi.average_gate_fidelity(forms.to_qiskit(chi), unitary)
        assert metrics.average_gate_fidelity(fidelity, qubits) == pytest.approx(expected)
    tangent = np.trace(metrics.fidelity_gradient(chi, target) @ chi).real
    assert fidelity - 1e-12 <= tangent < fidelity + 1e-3


@pytest.mark.parametrize(
    ("process", "angle", "axis"),
    [
        ("u(0.7, 2)", 0.7, {"X": math.cos(2), "Y": math.sin(2)}),
        ("rz(-2); phase_damping(0.4)", 2, {"Z": -1}),
        ("ry(3*pi/2)", math.pi / 2, {"Y": -1}),
        ("rx(pi + 0.1)", math.pi + 0.1, {"X": 1}),
        ("ms(pi/2, 0)", math.pi / 2, {"XX": 1}),
        ("rz(0.4)@1", 0.4, {"IZ": 1}),
        ("identity", 0, {}),
    ],
)
def test_the_nearest_unitary_has_the_axis_and_angle_put_in(process, angle, axis):
    unitary = metrics.nearest_unitary(depolarized(process_chi(process), 0.1))
    assert unitary.angle == pytest.approx(angle, abs=1e-7)
    assert unitary.axis == pytest.approx(dict.fromkeys(unitary.axis, 0) | axis, abs=1e-7)


def test_no_rotation_is_nearer_than_the_nearest():
    chi = random_chi(np.random.default_rng(4), 1, 3)
    x, y, z, w = Rotation.random(5000, random_state=0).as_quat().T
    amplitudes = np.array([w, -1j * x, -1j * y, -1j * z]).T
    best = np.einsum("km,mn,kn->k", amplitudes.conj(), chi, amplitudes).real.max()
    assert best <= metrics.nearest_unitary(chi).fidelity < best + 0.01


def test_the_generator_is_that_of_a_qutip_evolution():
    hamiltonian = 0.4 * qutip.sigmax() - 0.2 * qutip.sigmay() + 0.1 * qutip.sigmaz()
    jumps = [math.sqrt(0.3) * qutip.sigmam(), math.sqrt(0.05) * qutip.sigmaz()]
    evolution = qutip.liouvillian(hamiltonian, jumps).expm()
    generator = metrics.generator(chi_from_kraus(k.full() for k in qutip.to_kraus(evolution)))
    assert generator.hamiltonian == pytest.approx({"X": 0.4, "Y": -0.2, "Z": 0.1})
    assert generator.rates == pytest.approx([0.15, 0.05, 0], abs=1e-8)
    assert np.allclose(np.abs(generator.jumps[0]), [[0, 0], [math.sqrt(2), 0]], atol=1e-7)
    assert np.allclose(generator.jumps[1], PAULI[3], atol=1e-7)


def test_a_noisy_pi_pulse_has_its_hamiltonian_and_then_its_rates():
    generator = metrics.generator(process_chi("x; phase_damping(0.2)"))
    assert not generator.simultaneous
    assert generator.hamiltonian == pytest.approx({"X": math.pi / 2, "Y": 0, "Z": 0}, abs=1e-8)
    assert generator.rates == pytest.approx([-math.log(0.8) / 4, 0, 0], abs=1e-8)
    assert np.allclose(generator.jumps[0], PAULI[3], atol=1e-7)


def test_complete_damping_has_no_generator():
    assert metrics.generator(process_chi("amplitude_damping(1)")) is None
