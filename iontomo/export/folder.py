"""The folder of an export: a file for each circuit, the table to fill in, and a note."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from analysis.channels.language import MAX_CHARACTERS, parse_process, process_chi
from analysis.data.schemes import SCHEMES
from analysis.errors import InputError
from analysis.output import csv_text, write_text
from analysis.tables.labels import echo_label, train_label
from analysis.tables.reader import EXPORTED_TABLE
from iontomo.export import qasm
from iontomo.export.simplify import Ising, simplified, without_idle_phases
from iontomo.gates import U
from iontomo.protocols.processes import as_process
from iontomo.protocols.protocol import Configuration, Protocol, design, with_reference
from iontomo.protocols.refocusing import confine

NOTE = "README.txt"
#: The folder within an export that holds the same settings with no process.
REFERENCE = "reference"
MAX_BYTES = 256 << 20
#: As `_table` writes it: each row ends in its suggested shots, its outcome and no count.
_BLANK_TABLE = re.compile(rb"circuit,[\w,]*,outcome,count\r?\n(?:\w+\.qasm,.*,\d+,[01]+,\r?\n)*")

_NOTE = """\
Circuits in OpenQASM 2 for the process {process}, written by iontomo export.

Run each circuit from |0...0>, about as often as the column suggested_shots of {table} says.
The process stands between the barriers, on {system}.{ancillas}
Keep the barriers, or a compiler may merge the process with the gates around it.

Bit order: an outcome has the bit of q[0] LEFTMOST. The circuits measure q[0] into the last bit
of c, so the strings of Qiskit's get_counts() are in this order already: do not reverse them.
If your software prints c[0] first, reverse its strings.

Fill in the column count of {table}, and run

    iontomo analyze {table}

Or save Qiskit's dictionaries as JSON in this folder, each under the name of its circuit, as in
{{"{first}": {{"{zeros}": 490, ...}}, ...}}, and analyse that file. A plain list of them
must be in the order of {table}, which is that of the sorted file names.
"""
_REFERENCE_NOTE = f"""
That result includes the errors of preparation and measurement. To correct for them, also run the
circuits in the folder {REFERENCE}, which have no process, in turn with these. Fill in their table,
and run

    iontomo analyze {EXPORTED_TABLE} --reference {REFERENCE}/{EXPORTED_TABLE}
"""
_JOINT_NOTE = """
Play an rz after "// joint" as a change of the phase of all later pulses, with no light. It should
take the same time wherever it stands, and may take none.
"""
_WAIT_NOTE = """
The gate wait(t) stands for t seconds of idling. OpenQASM 2 has no delay, so the files define it as
an identity: replace it with your sequencer's own delay.
"""


@dataclass(frozen=True)
class _Circuit:
    state: str
    basis: str
    configuration: Configuration
    shots: int


@dataclass(frozen=True)
class _Part:
    """One folder, ready to be written."""

    folder: Path
    circuits: dict[str, _Circuit]
    process: list[str]
    note: str
    table: str


def export(protocol: Protocol, shots: int, folder: Path, overwrite: bool = False) -> int:
    """Write all or nothing, and return the number of circuits in the folder itself."""
    if protocol.kind not in ("tomography", "pauli", "gate_error"):
        what = "the pulses" if protocol.kind == "calibration" else "the wait"
        raise InputError(
            f"OpenQASM 2 cannot hold {what} of a {protocol.kind} run. Export dcqd, gm, sqpt or "
            "gate_error."
        )
    if protocol.kind != "tomography":  # a table of Pauli error rates cannot be corrected
        protocol = replace(protocol, reference=0.0)
    parts = [_part(folder, protocol, shots, *_process(protocol))]
    if protocol.reference:
        twins = with_reference(protocol).configurations[len(protocol.configurations) :]
        bare = replace(protocol, configurations=twins, process="identity", reference=0.0)
        parts.append(_part(folder / REFERENCE, bare, shots, [], bare.process))
    try:
        for part in parts:
            _require_free(part.folder, part.table, overwrite)
        for part in parts:
            _clear(part.folder)
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
    for part in parts:
        for name, circuit in part.circuits.items():
            text = _program(name, circuit.configuration, part.process, protocol.ions)
            write_text(part.folder / name, text, overwrite=overwrite)
        write_text(part.folder / NOTE, part.note, overwrite=overwrite)
        write_text(part.folder / EXPORTED_TABLE, part.table, overwrite=overwrite)
    return len(parts[0].circuits)


def _part(folder: Path, protocol: Protocol, shots: int, process: list[str], target: str) -> _Part:
    circuits = dict(sorted(_circuits(protocol, shots), key=lambda pair: pair[0]))
    if len(circuits) < len(protocol.configurations):
        raise InputError("Two configurations of this protocol have the same setting.")
    played = sum((c.repeats or 1) + c.parts for c in protocol.configurations)
    if played * (len("".join(process)) + 12) > MAX_BYTES:
        raise InputError(
            f"The circuits would take more than the limit of {MAX_BYTES >> 20} MiB. Use a shorter "
            "process, or lower longest."
        )
    note = _note(protocol, next(iter(circuits)), process)
    return _Part(folder, circuits, process, note, _table(circuits, protocol, target))


def _process(protocol: Protocol) -> tuple[list[str], str]:
    """The lines of the process, and its target in the process language if it can be put so."""
    circuit = protocol.configurations[0].process
    if any(configuration.process != circuit for configuration in protocol.configurations):
        raise InputError("The configurations of this protocol do not all play one process.")
    named, steps = False, None
    with suppress(InputError):  # the name of a lab's own circuit may be any text
        named = _is_target(protocol.process, protocol)
        if confine(as_process(protocol.process).circuit, protocol.qubits, protocol.ions) == circuit:
            steps = parse_process(protocol.process)
    if steps and named:
        return qasm.of_steps(steps, protocol.qubits), protocol.process
    gates = simplified(circuit, protocol.ions)
    text = "; ".join(
        f"rxx({gate.theta:.9f}rad)"
        if isinstance(gate, Ising)
        else "; ".join(
            f"r{axis}({angle:.9f})@{gate.qubit}"
            for axis, angle in zip("zyz", (gate.lam, gate.theta, gate.phi), strict=True)
        )
        for gate in gates
    )
    own = text if 0 < len(text) <= MAX_CHARACTERS and _is_target(text, protocol) else ""
    return qasm.of_gates(gates), protocol.process if named else own


def _is_target(text: str, protocol: Protocol) -> bool:
    return bool(np.allclose(process_chi(text, protocol.qubits), protocol.target, atol=1e-6))


def _circuits(protocol: Protocol, shots: int) -> Iterator[tuple[str, _Circuit]]:
    """Each configuration under the labels that stand for its state and its measurement."""
    played = design(protocol, "camera")
    schemes = [
        scheme
        for scheme in SCHEMES
        if scheme.qubits == protocol.qubits and scheme.outcomes[-1] == "1" * protocol.ions
    ]
    digits = len(str(max(c.repeats or 0 for c in protocol.configurations)))
    for configuration, state, effects, share in zip(
        protocol.configurations, played.states, played.effects, protocol.shots(shots), strict=True
    ):
        labels = [
            (name, basis)
            for scheme in schemes
            for name, ket in scheme.states.items()
            if _holds(state, ket)
            for basis, kets in scheme.measurements.items()
            if all(map(_holds, effects, kets.values()))
        ]
        if not labels:
            raise InputError(
                f"No label of a counts table stands for the configuration {configuration.label}, "
                "so its counts could not come back. Use the settings of dcqd, gm or sqpt."
            )
        name = "_".join(labels[0]).replace("+", "p").replace("-", "m")
        if (c := configuration).repeats is not None:
            _, *joints = train_label(c.repeats, c.parts, _degrees(c.shift), c.echo).split()
            name = "_".join([name, f"n{c.repeats:0{digits}}", *joints]).replace("=", "")
        yield f"{name}.qasm", _Circuit(*labels[0], configuration, int(share))


def _degrees(shift: float) -> int:
    return round(math.degrees(shift)) % 360


def _holds(projector: np.ndarray, ket: np.ndarray) -> bool:
    return bool(np.vdot(ket, projector @ ket).real > 1 - 1e-10)


def _program(name: str, configuration: Configuration, process: list[str], ions: int) -> str:
    # Our circuits start from |1…1>, and OpenQASM's from |0…0>.
    prepare = simplified((U(math.pi), *configuration.prepare), ions)
    measure = simplified(configuration.measure, ions)
    echo = () if configuration.echo is None else (U(math.pi, configuration.echo),)
    return qasm.program(
        name.removesuffix(".qasm"),
        ions,
        qasm.of_gates(without_idle_phases(prepare, at_start=True)),
        process,
        configuration.part_lengths,
        qasm.of_gates(without_idle_phases(measure, at_start=False)),
        qasm.of_joint(configuration.shift, simplified(echo, ions), ions),
    )


def _table(circuits: dict[str, _Circuit], protocol: Protocol, target: str) -> str:
    cells: dict[str, Callable[[Configuration], object]] = {}
    if protocol.kind == "gate_error":
        cells["repeats"] = lambda c: c.repeats
    if any(c.parts > 1 for c in protocol.configurations):
        cells |= {"parts": lambda c: c.parts, "shift": lambda c: f"{_degrees(c.shift)}deg"}
    if any(c.echo is not None for c in protocol.configurations):
        cells["echo"] = lambda c: echo_label(c.echo)
    rows = [
        [name, target, c.state, c.basis, *train, c.shots, f"{k:0{protocol.ions}b}", ""]
        for name, c in circuits.items()
        for train in [[cell(c.configuration) for cell in cells.values()]]
        for k in range(2**protocol.ions)
    ]
    header = ["circuit", "target", "prepare", "measure", *cells, "suggested_shots"]
    return csv_text([[*header, "outcome", "count"], *rows])


def _note(protocol: Protocol, first: str, process: list[str]) -> str:
    qubits = [f"q[{ion}]" for ion in range(protocol.ions)]
    ancillas = ", ".join(qubits[protocol.qubits :])
    note = _NOTE + _REFERENCE_NOTE * bool(protocol.reference)
    note += _JOINT_NOTE * any(c.shift for c in protocol.configurations)
    note += _WAIT_NOTE * any(line.startswith("wait") for line in process)
    return note.format(
        process=" ".join(protocol.process.split()),
        table=EXPORTED_TABLE,
        system=" and ".join(qubits[: protocol.qubits]),
        ancillas=f" Ancillas: {ancillas}." * bool(ancillas),
        first=first.removesuffix(".qasm"),
        zeros="0" * protocol.ions,
    )


def _clear(folder: Path) -> None:
    """Make the folder, with no circuit of an earlier export left to be run by mistake."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob("*.qasm"):
        with path.open("rb") as file:
            ours = qasm.MARK.encode() in file.read(100)
        if ours:
            path.unlink()


def _require_free(folder: Path, table: str, overwrite: bool) -> None:
    if (folder / EXPORTED_TABLE).exists():
        _protect_counts(folder / EXPORTED_TABLE, table)
    earlier = [
        *folder.glob("*.qasm"),
        *filter(Path.exists, (folder / NOTE, folder / EXPORTED_TABLE)),
    ]
    if earlier and not overwrite:
        raise InputError(
            f"{earlier[-1]} exists already. Choose another folder, or pass --overwrite."
        )


def _protect_counts(path: Path, table: str) -> None:
    """Refuse to blank a table, or to change the one that gives counts beside it their target."""
    old = path.read_bytes()
    if not _BLANK_TABLE.fullmatch(old):
        raise InputError(
            f"{path} has been filled in or edited, and is never replaced. Move it away, or choose "
            "another folder."
        )
    others = sorted(set(path.parent.iterdir()) - {path})
    beside = [other.name for other in others if other.suffix.lower() in (".csv", ".json")]
    if beside and old != table.encode():
        raise InputError(
            f"{beside[0]} may hold counts of the export in {path.parent}, which take their target "
            f"from {EXPORTED_TABLE}. Move both away, or choose another folder."
        )
