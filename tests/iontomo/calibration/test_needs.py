"""A real trap plays no value that nobody has measured or given."""

from math import pi
from pathlib import Path

import numpy as np
import pytest

from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.calibration.needs import needed_values
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.gates import MS, Pulse, Transfer, U, Z
from iontomo.protocols import Configuration, Protocol
from iontomo.pulses.compiler import compile_table
from iontomo.standalone import lab
from tests.iontomo.calibrating.support import SIMULATED, request
from tests.iontomo.calibration.support import REAL, as_real, by_hand, own_bench
from tests.real_artiq import ROOT

NOT_FOR_X = ("ms_amplitude", "ms_phase", "ms_light_shift", "stark_pi_times", "hide_splitting")


def test_one_value_by_hand_does_not_stand_for_the_others():
    own_bench()
    stored = {REAL + "pi_time": 4e-6, SIMULATED + "qubit_frequency": 0}
    with pytest.raises(InputError, match="neither measured nor given") as raised:
        as_real(request("dcqd", stored=stored))
    named = set(str(raised.value).replace(",", "").split())
    assert {"qubit_frequency", "ms_amplitude", "camera_thresholds", "rois"} <= named
    assert not {"pi_time", "pmt_thresholds", "camera_confusion"} & named


def test_a_run_is_refused_only_for_what_it_uses():
    own_bench()
    stored = by_hand(1, *NOT_FOR_X, "camera_thresholds", "rois")
    arguments = {"stored": stored, "readout": "pmt", "shots": 1}
    assert as_real(request("sqpt", process="x", **arguments)).record.settings["notices"] == []
    with pytest.raises(InputError, match="hide_splitting was neither"):
        as_real(request("sqpt", process="amplitude_damping(0.5)", **arguments))


def test_one_ion_needs_its_mode_only_for_sideband_cooling():
    own_bench()
    stored = by_hand(1, "axial_frequency", "aux_splitting")
    with pytest.raises(InputError, match="cannot measure on one ion"):
        as_real(request("sqpt", stored=stored, shots=1))
    bench = Path("apparatus.toml")
    bench.write_text("sideband_cooling = false\n" + bench.read_text())
    assert as_real(request("sqpt", stored=stored, shots=1)).record.valid.all()


def test_an_estimate_from_another_string_is_no_measurement():
    own_bench()
    stored = by_hand(1) | by_hand(2, "camera_thresholds")
    with pytest.raises(InputError, match="camera_thresholds is known only for ions=1"):
        as_real(request("dcqd", stored=stored))


CIRCUITS = {
    "b": [(), (U(1),), (Z(1),), (Transfer("aux", 1, 0, 0),)],
    "a": [
        *((gate,) for gate in (U(1), Z(1), MS(pi / 2), Pulse(1e-6, line="hide", ion=1))),
        *((Transfer(line, 1, 0, ion), U(1)) for line in ("hide", "aux") for ion in (None, 0)),
    ],
}


@pytest.mark.parametrize("cooling", [0, 1e-3])
@pytest.mark.parametrize("bench", CIRCUITS)
def test_every_value_that_changes_the_pulses_is_needed(bench, cooling):
    path = ROOT / "examples" / f"bench_{bench}" / "device_db.py"
    apparatus = load_apparatus(lab.DeviceDB(path).get_device_db())
    ions = 2 if bench == "a" else 1
    defaults = apparatus.calibration_defaults(ions)
    values = Calibration.for_ions(ions, defaults | {"sideband_cooling_time": cooling})
    changes = {}
    for name, entry in ENTRIES.items():
        if entry.measured and not entry.readout:
            value = np.array(getattr(values, name))
            value = value if value.size else np.full(ions, 20e-6)
            changes[name] = values.replaced({name: np.where(value, 1.1 * value, entry.high / 50)})
    for circuit in CIRCUITS[bench]:
        protocol = Protocol("tomography", ions, (Configuration("", process=circuit),))
        needed = needed_values(protocol, "pmt", False, values, apparatus)
        shots = compile_table(protocol, values, "pmt", apparatus).shots
        for name in changes.keys() - needed:
            assert compile_table(protocol, changes[name], "pmt", apparatus).shots == shots, name
