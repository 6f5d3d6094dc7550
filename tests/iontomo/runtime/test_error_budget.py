"""The sequencer's account of its gates' errors, against the simulator, which sees only light."""

from functools import cache

import numpy as np
import pytest

from analysis.data.evolution import Evolution
from analysis.tomography.error_model import Apparatus
from benchmarks.true_channel import Setup, exact_populations
from iontomo import protocols
from iontomo.calibration.values import Calibration
from iontomo.protocols.protocol import for_readout
from iontomo.runtime.error_budget import evolution
from tests.support import exact_run

PROCESS = "u(1.9, 2.6)"


@cache
def played(method, process=PROCESS, **overrides):
    return exact_populations(getattr(protocols, method)(process), Setup("ideal", overrides))


def predicted(record, values):
    apparatus = Apparatus(record, record.evolution, None)
    assert set(values) <= {error.name for error in apparatus.errors}
    return apparatus.probabilities(np.array([[values.get(e.name, 0) for e in apparatus.errors]]))[0]


@pytest.mark.parametrize(
    ("method", "truth", "values"),
    [
        ("dcqd", {"t2": "0.01"}, {"collective dephasing": 100}),
        ("gm", {"t2": "0.01"}, {"collective dephasing": 100}),
        ("dcqd", {"t2": "0.01", "dephasing": "independent"}, {"independent dephasing": 100}),
        ("dcqd", {"laser_detuning": "100"}, {"detuning": -100}),
        ("dcqd", {"rabi_scale": "1.02"}, {"global pulse area": 0.02, "MS angle": 0.0404}),
        ("dcqd", {"ms_phase": "0.05"}, {"MS phase": 0.05}),
        ("dcqd", {"stark_scale": "1.01"}, {"Z angle, ion 0": 0.0201, "Z angle, ion 1": 0.0201}),
        ("dcqd", {"crosstalk": "0.15"}, {"Z crosstalk": 0.15**2}),
        (
            "dcqd",
            {"rabi_ion0": "0.99", "rabi_ion1": "1.01"},
            {"global beam, ion 1": 0.02, "Z angle, ion 0": -0.02, "Z angle, ion 1": 0.02},
        ),
        ("dcqd", {"rabi_noise": "0.01"}, {"slow variance of the laser's field": 0.01**2}),
        ("dcqd", {"static_noise": "50"}, {"slow variance of the qubit line": 50**2}),
        ("sqpt", {"dead_time": "1e-7"}, {"global pulse length": -1e-7}),
    ],
)
def test_an_error_changes_the_outcomes_as_it_does_in_the_simulator(method, truth, values):
    (record, perfect), (_, spoilt) = played(method), played(method, **truth)
    change = predicted(record, values) - predicted(record, {})
    # A steady field during an MS gate, and noise that lasts a shot, are only approximated.
    allowed = 0.15 if {"laser_detuning", "static_noise", "rabi_noise"} & set(truth) else 0.03
    assert np.linalg.norm(change - (spoilt - perfect)) < allowed * np.linalg.norm(spoilt - perfect)


def test_hidden_ions_dephase_faster():
    process = "phase_damping(0)"
    (record, perfect), (_, spoilt) = played("dcqd", process), played("dcqd", process, t2="0.01")
    change = predicted(record, {"collective dephasing": 100}) - predicted(record, {})
    assert np.linalg.norm(change - (spoilt - perfect)) < 0.07 * np.linalg.norm(spoilt - perfect)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("dcqd", {"measurement": "paper"}), ("dcqd", {"readout": "pmt"}), ("sqpt", {})],
)
def test_without_errors_it_gives_the_states_and_effects_of_the_run(method, arguments):
    record, _ = exact_run(method, process="ry(-7); rz(-1)", **arguments)
    assert Apparatus(record, record.evolution, None).describes_its_run()
    assert Evolution.from_json(record.evolution.to_json()) == record.evolution


def test_a_process_of_too_many_steps_is_played_without_an_account():
    protocol = for_readout(protocols.dcqd("; ".join(["ms(300, 0)"] * 40)), "camera")
    operations = [len(c.prepare + c.process + c.measure) for c in protocol.configurations]
    times = [[(2e-4 * k, 2e-4 * k + 1e-4) for k in range(count)] for count in operations]
    assert evolution(protocol, times, Calibration.for_ions(4)) is None


def test_only_tomography_stores_it():
    assert exact_run("dcqd", diagonal=True)[0].evolution is None
