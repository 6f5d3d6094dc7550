"""Exported circuits run in Qiskit, with an error put on the process, and the counts come back."""

import csv
import json
import math

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import library
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Chi, Operator, Statevector

from analysis import InputError, analyze
from analysis.channels.language import parse_process, process_chi
from analysis.tables.reader import read_counts
from iontomo import protocols
from iontomo.cli.export import export as command
from iontomo.export.folder import export
from iontomo.export.simplify import Ising, simplified
from iontomo.gates import MS, Pulse, U, Z, unitary

SHOTS = 10**6


def error(qubits):
    """A coherent error that is different on the two qubits."""
    circuit = QuantumCircuit(qubits)
    circuit.ry(0.3, 0)
    circuit.rz(0.2, 0)
    if qubits == 2:
        circuit.rx(-0.4, 1)
    return circuit


def chi_of(circuit):
    """By Qiskit alone, with q[0] as the first qubit."""
    return Chi(Operator(circuit).reverse_qargs()).data / 2**circuit.num_qubits


def with_error(path, qubits):
    """The circuit with the error before each barrier but the first and those of joints."""
    plain = QuantumCircuit.from_qasm_file(path)
    circuit, barriers = plain.copy_empty_like(), 0
    for instruction in plain.data:
        if instruction.name == "barrier":
            if barriers and not ("_parts" in path.name and circuit.data[-1].name == "rz"):
                circuit.compose(error(qubits), range(qubits), inplace=True)
            barriers += 1
        circuit.append(instruction)
    return circuit


def expected_counts(circuit):
    """What get_counts gives on average: the classical bits, with the last one first."""
    read = {
        circuit.find_bit(i.clbits[0]).index: circuit.find_bit(i.qubits[0]).index
        for i in circuit.data
        if i.name == "measure"
    }
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    shares = state.probabilities_dict([read[bit] for bit in sorted(read)])
    return {str(bits): round(SHOTS * p) for bits, p in shares.items() if p > 1e-9}


def run(folder, qubits, counts=expected_counts):
    return {path.stem: counts(with_error(path, qubits)) for path in sorted(folder.glob("*.qasm"))}


def fill(folder, counts):
    with (folder / "counts.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    with (folder / "counts.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        for row in rows:
            seen = counts[row["circuit"].removesuffix(".qasm")]
            writer.writerow(row | {"count": seen.get(row["outcome"], "")})
    return folder / "counts.csv"


def save(path, counts):
    path.write_text(json.dumps(counts))
    return path


def truth(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.cx(0, 1) if qubits == 2 else circuit.h(0)
    return chi_of(circuit.compose(error(qubits)))


@pytest.mark.parametrize(
    ("experiment", "arguments", "circuits"),
    [
        ("sqpt", ["process=h", "settings=18"], 18),
        ("dcqd", ["process=h"], 4),
        ("dcqd", ["process=h", "measurement=paper"], 4),
        ("gm", ["process=h"], 1),
        ("sqpt", ["process=cnot"], 144),
        ("dcqd", ["process=cnot"], 16),
        ("dcqd", ["process=cnot", "measurement=paper"], 16),
    ],
)
def test_the_filled_table_gives_the_known_chi(experiment, arguments, circuits, tmp_path):
    qubits = 2 if "process=cnot" in arguments else 1
    command(experiment, tmp_path, arguments)
    counts = run(tmp_path, qubits)
    result = analyze(fill(tmp_path, counts), bootstrap=0)
    assert len(counts) == circuits
    assert np.abs(result.chi - truth(qubits)).max() < 2e-3
    assert result.target_name == arguments[0].removeprefix("process=")


def test_the_dictionaries_of_qiskits_simulator_give_the_known_chi(tmp_path):
    def sampled(circuit):
        job = BasicSimulator().run(circuit, shots=4000, seed_simulator=len(circuit.data))
        return job.result().get_counts()

    command("dcqd", tmp_path / "out", ["process=cnot"])
    counts = run(tmp_path / "out", 2, sampled)
    elsewhere = analyze(save(tmp_path / "counts.json", counts), target="cnot", bootstrap=0)
    assert np.abs(elsewhere.chi - truth(2)).max() < 0.02
    listed = analyze(save(tmp_path / "out" / "list.json", list(counts.values())), bootstrap=0)
    assert listed.fidelity == pytest.approx(elsewhere.fidelity)
    assert any("in the order of the circuits" in notice for notice in listed.notices)

    backwards = {name: {bits[::-1]: n for bits, n in c.items()} for name, c in counts.items()}
    wrong = analyze(save(tmp_path / "out" / "backwards.json", backwards), bootstrap=0)
    assert not wrong.ok
    assert any("bits reversed" in notice for notice in wrong.notices)
    with pytest.raises(InputError, match=r"16 sets of counts have no names.*is not there"):
        analyze(save(tmp_path / "list.json", list(counts.values())))


@pytest.mark.parametrize(("experiment", "process"), [("sqpt", "h"), ("dcqd", "h"), ("dcqd", "cz")])
def test_the_exported_reference_takes_the_errors_of_readout_out(experiment, process, tmp_path):
    def misread(folder):
        counts = {p.stem: expected_counts(qasm2.load(p)) for p in folder.glob("*.qasm")}
        bits = len(next(iter(next(iter(counts.values())))))
        outcomes = [f"{k:0{bits}b}" for k in range(2**bits)]
        return fill(
            folder,
            {
                name: {k: round(0.95 * own.get(k, 0) + 0.05 * SHOTS / 2**bits) for k in outcomes}
                for name, own in counts.items()
            },
        )

    command(experiment, tmp_path, [f"process={process}"])
    assert "--reference reference/counts.csv" in (tmp_path / "README.txt").read_text()
    result = analyze(misread(tmp_path), reference=misread(tmp_path / "reference"), bootstrap=0)
    assert result.fidelity < 0.97
    assert result.summary()["corrected"]["fidelity"] == pytest.approx(1, abs=2e-3)
    (tmp_path / "counts.csv").unlink()
    with pytest.raises(InputError, match=r"reference.counts\.csv has been filled in"):
        command(experiment, tmp_path, [], overwrite=True)
    command(experiment, tmp_path / "bare", ["reference=false"])
    assert not (tmp_path / "bare" / "reference").exists()


def test_the_counts_of_the_first_releases_gm_circuit_come_back(tmp_path):
    """They are Qiskit's expected ones, for what that release exported."""
    counts = [8, 238, 269, 8, 30, 314, 112, 137, 120, 36, 126, 116, 73, 23, 384, 6]
    named = {"gm_gm": {f"{k:04b}": count for k, count in enumerate(counts)}}
    assert analyze(save(tmp_path / "gm.json", named), target="h", bootstrap=0).fidelity > 0.995


def test_one_circuit_gives_the_pauli_error_rates(tmp_path):
    command("dcqd", tmp_path, ["process=identity", "diagonal=true"])
    (counts,) = run(tmp_path, 1).values()
    assert not (tmp_path / "reference").exists()
    result = analyze(save(tmp_path / "one.json", counts))
    assert result.rates == pytest.approx(chi_of(error(1)).diagonal().real, abs=1e-5)


@pytest.mark.parametrize(
    "process",
    [
        "identity; x; s; y; t; z; h; sdg; sx; tdg; sxdg; X90; ry(1); rz(2); u(1, 2)",
        "cnot; t@1; cnot@1; sx; cz; rx(1)@1; swap; t; iswap",
        "rxx(1); t; ryy(0.7); h@1; rzz(-2); ms(0.5, 1); u(1, 2)@1; ms(pi/2, 0)",
    ],
)
def test_every_gate_is_exported_as_itself_in_strict_openqasm(process, tmp_path):
    export(protocols.dcqd(process, diagonal=True), 1, tmp_path)
    (path,) = tmp_path.glob("*.qasm")
    loaded = qasm2.load(path, strict=True)
    first, last = (k for k, i in enumerate(loaded.data) if i.name == "barrier")
    middle = QuantumCircuit(loaded.num_qubits // 2)
    for instruction in loaded.data[first + 1 : last]:
        middle.append(instruction.operation, [loaded.find_bit(q).index for q in instruction.qubits])
    assert np.allclose(chi_of(middle), process_chi(process))


def test_refocusing_is_left_out(tmp_path):
    export(protocols.dcqd("cnot"), 1, tmp_path)
    for path in tmp_path.glob("*.qasm"):
        pairs = [i.name for i in qasm2.load(path).data if len(i.qubits) == 2]
        assert pairs == ["rxx", "rxx", "cx", "rxx", "rxx"]


def test_simplifying_keeps_the_unitary():
    rng = np.random.default_rng(0)
    for _ in range(30):
        angles = [0, math.pi, math.pi / 2, rng.normal()]
        choices = (
            lambda a, b, ion: U(a, b),
            lambda a, b, ion: U(a, b, ion),
            lambda a, b, ion: Z(a, ion),
            lambda a, b, ion: MS(a + 0.3, b),
        )
        circuit = [rng.choice(choices)(*rng.choice(angles, 2), rng.integers(3)) for _ in range(9)]
        theirs = QuantumCircuit(3)
        for gate in simplified(circuit, 3):
            if isinstance(gate, Ising):
                theirs.append(library.RXXGate(gate.theta), gate.qubits)
            else:
                theirs.u(gate.theta, gate.phi, gate.lam, gate.qubit)
        assert Operator(theirs).reverse_qargs().equiv(unitary(circuit, 3))


def test_a_circuit_of_ones_own_is_exported_with_its_target(tmp_path):
    own = protocols.Process([U(1, 0.5, 1), MS(0.7, 0.2), Z(0.4, 0)], name="x")
    export(protocols.dcqd(own), 1, tmp_path)
    counts = {p.stem: expected_counts(qasm2.load(p)) for p in tmp_path.glob("*.qasm")}
    result = analyze(fill(tmp_path, counts), bootstrap=0)
    assert np.abs(result.chi - own.target).max() < 2e-3
    assert result.fidelity > 0.999


@pytest.mark.parametrize(
    ("experiment", "arguments", "cause"),
    [
        ("dcqd", ["process=x; amplitude_damping(0.1)"], "cannot hold amplitude_damping"),
        ("ramsey", [], "cannot hold the wait of a ramsey run"),
        ("calibrate", [], "cannot hold the pulses"),
        ("campaign", [], "no fixed list of circuits"),
        ("dcqd", ["readout=pmt"], "one bit from each qubit"),
        ("dcqd", ["proces=x"], "Did you mean process"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(experiment, arguments, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        command(experiment, tmp_path / "out", arguments)
    assert not (tmp_path / "out").exists()


def test_light_and_trains_without_end_are_refused(tmp_path):
    with pytest.raises(InputError, match="cannot hold Pulse"):
        export(protocols.sqpt(protocols.Process([Pulse(1e-6)], target="x")), 1, tmp_path)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        export(protocols.gate_error("x;" * 100, 100_000), 1, tmp_path)


def test_an_earlier_export_is_kept_or_else_replaced_whole(tmp_path):
    export(protocols.sqpt("x"), 1, tmp_path)
    (tmp_path / "mine.qasm").write_text("OPENQASM 2.0;")
    with pytest.raises(InputError, match="count' is empty"):
        analyze(tmp_path / "counts.csv")
    with pytest.raises(InputError, match=r"counts\.csv exists already"):
        export(protocols.gm("x"), 1, tmp_path)
    export(protocols.gm("x"), 1, tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.glob("*.qasm")) == ["gm2_gm.qasm", "mine.qasm"]


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), (";", "utf-16")])
def test_a_table_that_was_filled_in_is_never_replaced(delimiter, encoding, tmp_path):
    export(protocols.sqpt("x"), 1, tmp_path)
    table = tmp_path / "counts.csv"
    filled = table.read_text().replace(",\n", ",7\n", 1).replace(",", delimiter)
    table.write_text(filled, encoding)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=r"counts\.csv has been filled in"):
        export(protocols.gm("x"), 1, tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_counts_beside_the_table_are_not_given_another_target(tmp_path):
    export(protocols.dcqd("x"), 1, tmp_path)
    save(tmp_path / "back.json", {})
    export(protocols.dcqd("x"), 1, tmp_path, overwrite=True)
    with pytest.raises(InputError, match=r"back\.json may hold counts"):
        export(protocols.dcqd("h"), 1, tmp_path, overwrite=True)


@pytest.mark.parametrize(
    "process",
    ["-Y90", "x; -X45;-Z15", " −Y90\t;\n s†", "U(π/2, -30°)", "rz(-90rad)", "-X90;" * 399 + "h"],
    ids=lambda process: process[:12],
)
def test_every_process_comes_back_with_its_target(process, tmp_path):
    export(protocols.sqpt(protocols.Process([U(1)], process)), 1, tmp_path)
    counts = {path.stem: {"0": 5, "1": 5} for path in tmp_path.glob("*.qasm")}
    for source in (save(tmp_path / "back.json", counts), fill(tmp_path, counts)):
        assert parse_process(read_counts(source).target) == parse_process(process)


def test_an_idle_gate_is_written_with_its_time_and_comes_back(tmp_path):
    command("gate_error", tmp_path, ["process=wait(1e-5)", "longest=8"])
    circuit = QuantumCircuit.from_qasm_file(tmp_path / "xp_x_n8.qasm")
    assert [i.operation.params for i in circuit.data if i.operation.name == "wait"] == [[1e-5]] * 8
    assert "own delay" in (tmp_path / "README.txt").read_text()
    assert analyze(fill(tmp_path, run(tmp_path, 1))).target_name == "wait(1e-5)"


def test_trains_of_a_gate_give_its_own_error(tmp_path):
    command("gate_error", tmp_path, ["process=sx", "longest=8"])
    assert (tmp_path / "zm_z_n6_parts3_shift180deg.qasm").read_text().count("rz(pi) q[0];") == 2
    counts = run(tmp_path, 1)
    exact = QuantumCircuit(1)
    exact.sx(0)
    for source in (fill(tmp_path, counts), save(tmp_path / "counts.json", counts)):
        result = analyze(source)
        assert np.abs(result.chi - chi_of(exact.compose(error(1)))).max() < 2e-3
        assert result.infidelity == pytest.approx(1 - chi_of(error(1))[0, 0].real, abs=1e-3)
