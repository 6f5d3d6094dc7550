from functools import reduce
from math import cos, pi, sin

import numpy as np
import pytest
from scipy.linalg import expm

from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.errors import InputError
from analysis.mle.likelihood import maximize_likelihood
from iontomo import protocols
from iontomo.gates import MS, Pulse, Pump, U, Wait, Z, unitary
from iontomo.protocols.protocol import design, effects, for_readout, input_states
from iontomo.protocols.refocusing import entangle_pairs, rotate
from iontomo.protocols.tomography import gm_measurement

X, Y, SIGMA_Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def total(matrix, targets, ions):
    return sum(
        reduce(np.kron, [matrix if ion == target else np.eye(2) for ion in range(ions)])
        for target in targets
    )


def spin(phi, targets, ions):
    return total(cos(phi) * X + sin(phi) * Y, targets, ions)


def pair_gate(theta, phi, pair):
    return expm(-0.25j * theta * np.linalg.matrix_power(spin(phi, pair, 4), 2))


def same_gate(first, second):
    return abs(np.trace(first.conj().T @ second)) == pytest.approx(len(first))


def test_native_gates_are_their_definitions():
    everyone = spin(0.4, range(3), 3)
    assert unitary([U(1.1, 0.4)], 3) == pytest.approx(expm(-0.55j * everyone))
    assert unitary([MS(1.2, 0.4)], 3) == pytest.approx(expm(-0.3j * everyone @ everyone))
    assert unitary([Z(0.8, 1)], 3) == pytest.approx(expm(-0.4j * total(SIGMA_Z, [1], 3)))


@pytest.mark.parametrize(("targets", "ions"), [([0], 1), ([0], 2), ([0], 4), ([1, 3], 4)])
def test_a_refocused_rotation_leaves_nothing_on_the_other_ions(targets, ions):
    played = unitary(rotate(1.3, 0.7, targets, ions), ions)
    assert same_gate(played, expm(-0.65j * spin(0.7, targets, ions)))


@pytest.mark.parametrize("thetas", [(1.0, 1.0), (1.5, 0.4), (0.4, 1.5), (-0.9, 0.0), (0.5, -0.5)])
def test_pairs_are_entangled_with_no_coupling_between_them(thetas):
    played = unitary(entangle_pairs(((0, 2), (1, 3)), thetas, 0.3), 4)
    assert same_gate(played, pair_gate(thetas[0], 0.3, (0, 2)) @ pair_gate(thetas[1], 0.3, (1, 3)))


def test_dcqd_inputs_are_those_of_table_i():
    alpha, beta = cos(3 * pi / 8), 1j * sin(3 * pi / 8)

    def twice(*ket):
        return np.kron(ket, ket) / np.vdot(ket, ket)

    kets = [
        (twice(1, 0) + twice(0, 1)) / 2**0.5,
        alpha * twice(1, 0) + beta * twice(0, 1),
        alpha * twice(1, 1) - beta * twice(1, -1),
        alpha * twice(1, 1j) - beta * twice(1, -1j),
    ]
    expected = np.array([np.outer(ket, ket.conj()) for ket in kets])
    assert input_states(protocols.dcqd("identity")) == pytest.approx(expected)


def test_two_qubit_inputs_are_products_of_the_one_qubit_ones():
    one = input_states(protocols.dcqd("identity")).reshape(4, 2, 2, 2, 2)
    expected = np.einsum("iabcd,jefgh->ijaebfcgdh", one, one).reshape(16, 16, 16)
    assert input_states(protocols.dcqd("ms(1, 0)")) == pytest.approx(expected)


def test_the_default_bell_measurement_gives_each_pauli_error_its_own_outcome():
    diagonal = design(protocols.dcqd("identity", diagonal=True), "camera")
    errors = np.array([process_chi(name) for name in ("identity", "x", "y", "z")])
    assert diagonal.probabilities(errors)[:, 0] == pytest.approx(np.eye(4))


def test_the_papers_bell_measurement_confuses_x_and_y():
    first = design(protocols.dcqd("identity", "paper"), "camera").select(np.array([0]))
    errors = np.array([process_chi(name) for name in ("identity", "x", "y", "z")])
    expected = [[0, 0, 0, 1], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [1, 0, 0, 0]]
    assert first.probabilities(errors)[:, 0] == pytest.approx(np.array(expected))
    with pytest.raises(InputError, match="cannot tell X from Y"):
        protocols.dcqd("x", "paper", diagonal=True)


@pytest.mark.parametrize(
    ("protocol", "configurations", "cost"),
    [
        (protocols.sqpt("x"), 12, 36),
        (protocols.sqpt("x", 18), 18, 22.5),
        (protocols.dcqd("x"), 4, 27),
        (protocols.dcqd("x", "paper"), 4, 29),
    ],
)
def test_design_costs(protocol, configurations, cost):
    assert len(protocol.configurations) == configurations
    assert design(protocol, "camera").cost() == pytest.approx(cost)


def test_the_gm_design():
    protocol = protocols.gm("identity")
    (configuration,) = protocol.configurations
    assert sum(isinstance(gate, MS) for gate in configuration.prepare) <= 2
    gm = design(protocol, "camera")
    assert gm.rank == 16
    assert gm.condition_number <= 9
    assert gm.cost() <= 33


@pytest.mark.parametrize("gate", ["identity", "x", "y", "z"])
def test_gm_reads_a_perfect_pauli_gate_as_perfect(gate):
    gm, chi = design(protocols.gm(gate), "camera").select([0]), process_chi(gate)
    (probabilities,) = gm.probabilities(chi)
    counts = np.random.default_rng(0).multinomial(
        5000, probabilities / probabilities.sum(), (20, 1)
    )
    assert np.mean([process_fidelity(f, chi) for f in maximize_likelihood(gm, counts).chi]) > 0.999


def test_the_gm_measurement_is_a_bell_measurement_of_two_pairs():
    assert gm_measurement() == (MS(pi / 4), Z(pi, 0), Z(pi, 2), MS(pi / 4))
    undone = unitary([*gm_measurement(), Z(pi, 0), Z(pi, 2)], 4)
    assert same_gate(undone, pair_gate(pi / 2, 0, (0, 2)) @ pair_gate(pi / 2, 0, (1, 3)))


@pytest.mark.parametrize(
    "protocol",
    [protocols.dcqd("x"), protocols.gm("x"), protocols.sqpt("x@1"), protocols.dcqd("x@1")],
)
def test_a_pmt_gets_the_settings_that_it_needs_and_the_user_hears_the_cost(protocol):
    assert not design(protocol, "pmt").complete
    extended = for_readout(protocol, "pmt")
    assert design(extended, "pmt").complete
    assert f"{len(extended.configurations)} configurations instead of" in extended.notices[0]
    assert "times its total shots" in extended.notices[0]
    assert np.allclose(effects(extended, "pmt").sum(axis=1), np.eye(2**protocol.ions))


def test_a_pmt_needs_nothing_more_for_one_ion_or_for_dcrt():
    for protocol in (protocols.sqpt("x"), protocols.dcrt([0, 1])):
        assert for_readout(protocol, "pmt") is protocol


def test_a_wait_beside_an_ancilla_draws_a_notice_unless_a_reference_corrects_it():
    assert "ancillas too" in protocols.dcqd("wait(0.001)", reference=False).notices[0]
    assert not protocols.dcqd("wait(0.001)").notices
    assert not protocols.sqpt("wait(0.001)", reference=False).notices


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: protocols.Process([Pump()]), "give a target"),
        (lambda: protocols.Process(["x"]), "not an operation"),
        (lambda: protocols.Process([Z(1, 2)]), "at most 2"),
        (lambda: protocols.Process([MS(1)], qubits=1), "at most 1"),
        (lambda: protocols.gm("ms(1, 0)"), "one-qubit"),
        (lambda: protocols.sqpt("x", 15), "12 or 18"),
        (lambda: protocols.dcrt([-1]), "between 0 and"),
        (lambda: U(float("nan")), "finite"),
        (lambda: Wait(-1), "0 or more"),
        (lambda: Z(1, -1), "index"),
        (lambda: Pulse(1e-6, line="red"), "qubit, hide, aux"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
