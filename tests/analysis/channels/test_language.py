import numpy as np
import pytest
import qutip

from analysis.channels.language import parse_process, process_chi
from analysis.channels.pauli import pauli_basis, pauli_labels
from analysis.errors import InputError


@pytest.mark.parametrize(
    ("text", "elements"),
    [
        ("ry(pi/2)", {"II": 0.5, "YY": 0.5, "IY": 0.5j}),
        ("rz(pi/2)", {"II": 0.5, "ZZ": 0.5, "IZ": 0.5j}),
        ("phase_damping(0.6)", {"II": 0.8162, "ZZ": 0.1838}),
        (
            "amplitude_damping(0.6)",
            {"II": 0.6662, "XX": 0.15, "YY": 0.15, "ZZ": 0.0338, "IZ": -0.15, "XY": 0.15j},
        ),
    ],
)
def test_textbook_values(text, elements):
    expected = np.zeros((4, 4), complex)
    for (row, column), value in elements.items():
        m, n = pauli_labels(1).index(row), pauli_labels(1).index(column)
        expected[m, n], expected[n, m] = value, np.conj(value)
    assert process_chi(text) == pytest.approx(expected, abs=1e-4)


def test_steps_act_in_order_on_the_qubits_that_they_name():
    x, y, one = qutip.sigmax(), qutip.sigmay(), qutip.qeye(2)
    axis = np.cos(0.3) * x + np.sin(0.3) * y
    gate = (-0.25j * ((axis & one) + (one & axis)) ** 2).expm()
    expected = ((-0.2j * (one & y)).expm() * gate * (-0.35j * (x & one)).expm()).full()
    state = qutip.rand_dm(4, seed=0).full()
    chi, basis = process_chi("rx(0.7); ms(1, 0.3); ry(0.4)@1"), pauli_basis(2)
    after = np.einsum("mn,mij,jk,nlk->il", chi, basis, state, basis.conj())
    assert after == pytest.approx(expected @ state @ expected.conj().T)


@pytest.mark.parametrize(
    "text",
    [
        "RX(PI/2)",
        " rx ( π / 2 ) ; ",
        "rx(0.5pi)",
        "rx(-(1-3)*pi/4)",
        "SX",
        "x90",
        "Rx(90°)",
        "rx(180/2 degrees)",
    ],
)
def test_spellings(text):
    assert parse_process(text) == parse_process("rx(pi/2)")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hadamard", "Unknown process"),
        (" ; ", "empty"),
        ("rx", "Write rx"),
        ("x(1)", "wrong number"),
        ("rx(1/0)", "not a number"),
        ("rx(9**9**9)", "not a number"),
        ("rx(1e999)", "must lie between"),
        ("phase_damping(1.2)", "between 0 and 1"),
        ("wait(-1)", "between 0 and"),
        ("x1", "Unknown process 'x1'"),
        ("rx(360)", "360deg for degrees"),
        ("wait(1deg)", "not a number"),
        ("cz@1", "names a qubit"),
        ("x@2", "names a qubit"),
        ("rx(" + "(" * 900 + "1" + ")" * 900 + ")", "not a number"),
        ("x;" * 2000, "limit"),
        (None, "is text"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_process(text)


def test_nothing_is_evaluated(tmp_path):
    with pytest.raises(InputError):
        parse_process("rx(__import__('os').mkdir('made'))")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("rx(90)", "90"),
        ("x; u(1, -45)", "-45"),
        ("ms(pi/2, 180)", "180"),
        ("rzz(45/2)", "45/2"),
        ("ry(54.7356)", "54.7356"),
        ("rz(10)", "10"),
    ],
)
def test_a_plain_number_beyond_a_turn_needs_its_unit(text, number):
    with pytest.raises(InputError, match=f"{number}deg for degrees, or {number}rad"):
        parse_process(text)
    assert parse_process(text.replace(number, f"{number}deg"))


def test_angles_that_are_not_in_doubt_are_taken_as_written():
    steps = parse_process("rx(6.28); rx(6.369); rx(10pi); rx(90 rad); wait(90)")
    assert [step.values[0] for step in steps] == [6.28, 6.369, 10 * np.pi, 90, 90]
