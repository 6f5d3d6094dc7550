"""Which of the values that `calibrate` measures a run depends on."""

from iontomo.apparatus.model import Apparatus
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Operation, Pulse, Transfer, U, UnphasedPulse, Z
from iontomo.protocols.protocol import Protocol

_MS = ("axial_frequency", "ms_amplitude", "ms_phase", "ms_light_shift", "bell_fidelity")


def needed_values(
    protocol: Protocol, readout: str, watch: bool, calibration: Calibration, apparatus: Apparatus
) -> set[str]:
    """`watch` says whether the ions are counted by their fluorescence."""
    needed = set()
    for shot in protocol.configurations:
        values = calibration.replaced(shot.calibration)
        own = {f"{readout}_thresholds", *("cooling_rate", "cooling_background") * watch}
        if values.sideband_cooling_time:
            own |= {*_of_line("aux"), "axial_frequency", "aux_pi_time", "pi_time"}
        if apparatus.lacks("sigma_light"):
            own |= _of_line("hide")
        echo = (U(1),) * (shot.echo is not None)
        for gate in {*shot.prepare, *shot.process, *shot.measure, *echo}:
            own |= _of_gate(gate, values, apparatus)
        needed |= own - shot.calibration.keys()
    return needed


def _of_line(line: str) -> set[str]:
    """What every pulse on a line needs."""
    return {"qubit_frequency", "pulse_offset", *[f"{line}_splitting"] * (line != "qubit")}


def _of_gate(gate: Operation, calibration: Calibration, apparatus: Apparatus) -> set[str]:
    if isinstance(gate, MS):
        return {*_of_line("qubit"), *_MS}
    if isinstance(gate, Z) and apparatus.addressed:
        return {*_of_line("qubit"), "stark_pi_times"}
    if not isinstance(gate, U | Transfer | Pulse):
        return set()
    line = getattr(gate, "line", "qubit")
    addressed = gate.ion is not None and bool(apparatus.addressed)
    needed = _of_line(line)
    if line == "hide" and not addressed and not isinstance(gate, UnphasedPulse):
        needed |= set() if apparatus.lacks("synchronisation") else {"hide_light_shift"}
    if isinstance(gate, Pulse):  # its length is given
        return needed
    stem = "" if line == "qubit" else f"{line}_"
    if not addressed:
        return needed | {f"{stem}pi_time"}
    if not getattr(calibration, f"addressed_{stem}pi_times"):  # see `addressed_times`
        needed |= {"addressed_pi_times", "pi_time", f"{stem}pi_time"}
    return needed | {f"addressed_{stem}pi_times"}
