"""The sequencer's account of its gates' errors, against the simulator, which sees only light."""

from functools import cache

import numpy as np
import pytest

from analysis import Counts
from analysis.data.evolution import Evolution
from analysis.tomography.error_model import Apparatus
from benchmarks.true_channel import Setup, exact_populations
from benchmarks.truth import true_calibration
from iontomo import protocols
from iontomo.apparatus.loading import standard_apparatus
from iontomo.calibration.values import Calibration
from iontomo.protocols.protocol import for_readout
from iontomo.runtime.error_budget import evolution
from sim_backend.profile import load_profile
from tests.support import exact_run

PROCESS = "u(1.9, 2.6)"


@cache
def played(method, process=PROCESS, **overrides):
    return exact_populations(getattr(protocols, method)(process), Setup("ideal", overrides))


def apparatus_of(record):
    return Apparatus(Counts.from_record(record).design, record.readout, record.evolution, None)


def predicted(record, values):
    apparatus = apparatus_of(record)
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
            {
                "slope of the global beam": 0.02 / 2**0.5,
                "Z angle, ion 0": -0.02,
                "Z angle, ion 1": 0.02,
            },
        ),
        ("dcqd", {"rabi_noise": "0.01"}, {"slow variance of the laser's field": 0.01**2}),
        ("dcqd", {"static_noise": "50"}, {"slow variance of the qubit line": 50**2}),
        ("dcqd", {"pumping_error": "0.01"}, {"pumping error": 0.01}),
        ("gm", {"pumping_error": "0.005"}, {"pumping error": 0.005}),
        ("dcqd", {"heating_rate": "100"}, {"motion left by MS(π/2)": 100 * 120e-6}),
        ("sqpt", {"dead_time": "1e-7"}, {"global pulse length": -1e-7}),
    ],
)
def test_an_error_changes_the_outcomes_as_it_does_in_the_simulator(method, truth, values):
    (record, perfect), (_, spoilt) = played(method), played(method, **truth)
    change = predicted(record, values) - predicted(record, {})
    # Noise that lasts a shot is only approximated.
    allowed = 0.15 if {"static_noise", "rabi_noise"} & set(truth) else 0.03
    assert np.linalg.norm(change - (spoilt - perfect)) < allowed * np.linalg.norm(spoilt - perfect)


def test_unequal_tones_change_the_gate_even_where_their_light_shift_is_followed():
    trap = {"tone_imbalance": "0.02"}
    shift = true_calibration(load_profile("ideal", trap), 4)["ms_light_shift"]
    setup = Setup("ideal", trap, {"ms_light_shift": shift})
    (record, perfect), (_, spoilt) = played("gm"), exact_populations(protocols.gm(PROCESS), setup)
    change = predicted(record, {"imbalance of the MS tones": 0.02}) - predicted(record, {})
    # The model is of first order, and leaves out what the extra force does to the mode.
    assert np.linalg.norm(change - (spoilt - perfect)) < 0.3 * np.linalg.norm(spoilt - perfect)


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
    record, _ = exact_run(method, process="ry(-7rad); rz(-1)", **arguments)
    assert apparatus_of(record).describes_its_run()
    assert Evolution.from_json(record.evolution.to_json()) == record.evolution


def test_a_process_of_too_many_steps_is_played_without_an_account():
    protocol = for_readout(protocols.dcqd("; ".join(["ms(300rad, 0)"] * 40)), "camera")
    operations = [len(c.prepare + c.process + c.measure) for c in protocol.configurations]
    times = [[(2e-4 * k, 2e-4 * k + 1e-4) for k in range(count)] for count in operations]
    assert evolution(protocol, times, Calibration.for_ions(4), standard_apparatus()) is None


def test_only_tomography_stores_it():
    assert exact_run("decay")[0].evolution is None
