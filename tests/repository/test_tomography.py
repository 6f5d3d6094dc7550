"""From the experiment files to χ, through the kernel and the simulated ions."""

from dataclasses import replace

import numpy as np
import pytest

from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from iontomo.apparatus.loading import standard_apparatus
from iontomo.pulses import compiler, table
from iontomo.runtime import session
from iontomo.standalone.runner import Request, simulate
from tests.real_artiq import ROOT
from tests.support import exact_chi, exact_run

RNG = np.random.default_rng(2013)
UNITARIES = [
    *("identity", "x", "y", "z", "rx(-0.7)", "ry(4.1)", "rz(-2.2)", "u(1.9, 2.6)"),
    *(
        "rx({:.3f}); rz({:.3f}); u({:.3f}, {:.3f}); ry({:.3f})".format(*RNG.uniform(-7, 7, 5))
        for _ in range(2)
    ),
]
DAMPINGS = [f"{kind}_damping({p})" for kind in ("amplitude", "phase") for p in (0, 0.23, 0.6, 1)]
MIXED = "ry(1); amplitude_damping(0.3); rx(2); phase_damping(0.5); rz(0.4)"
#: What the rounding to machine units may cost.
ROUNDING = 0.003


@pytest.mark.parametrize("readout", ["camera", "pmt"])
@pytest.mark.parametrize("process", [*UNITARIES, *DAMPINGS, MIXED])
@pytest.mark.parametrize("experiment", ["dcqd", "sqpt"])
def test_one_qubit(experiment, process, readout):
    chi = exact_chi(experiment, process=process, readout=readout)
    assert chi == pytest.approx(process_chi(process), abs=ROUNDING)


@pytest.mark.parametrize(
    ("process", "readout"),
    [
        *((process, "camera") for process in (UNITARIES[-1], "z", *DAMPINGS[1::2], MIXED)),
        *((process, "pmt") for process in ("u(1.9, 2.6)", *DAMPINGS[2::4])),
    ],
)
def test_gm(process, readout):
    chi = exact_chi("gm", process=process, readout=readout)
    assert chi == pytest.approx(process_chi(process), abs=ROUNDING)


@pytest.mark.parametrize("process", ["ms(pi/2, 0)", "ms(-2.3, 1.1)", "x@1; ms(0.2, 4); rz(1)"])
def test_two_qubit_dcqd_agrees_with_the_textbook_and_with_sqpt(process):
    chi = exact_chi("dcqd", process=process)
    assert chi == pytest.approx(process_chi(process), abs=ROUNDING)
    assert chi == pytest.approx(exact_chi("sqpt", process=process), abs=ROUNDING)


@pytest.mark.parametrize(
    ("experiment", "arguments"),
    [("dcqd", {"measurement": "paper"}), ("sqpt", {"settings": 18})],
)
def test_options(experiment, arguments):
    chi = exact_chi(experiment, process=MIXED, **arguments)
    assert chi == pytest.approx(process_chi(MIXED), abs=ROUNDING)


@pytest.mark.parametrize(
    ("experiment", "arguments"),
    [
        ("dcqd", {"shots": 20_000}),
        ("gm", {"shots": 20_000, "readout": "pmt", "reference": False}),
    ],
)
def test_chi_from_photon_counts(experiment, arguments):
    run = simulate(Request(experiment, {"process": MIXED, **arguments}, "ideal", seed=0))
    assert run.analyze(bootstrap=0).chi == pytest.approx(process_chi(MIXED), abs=0.02)


@pytest.mark.parametrize("process", ["ry(1); phase_damping(0.5)", "ms(1, 0.3); z@1"])
def test_one_configuration_gives_the_diagonal(process):
    record, probabilities = exact_run("dcqd", process=process, diagonal=True, reference=False)
    assert (record.kind, len(record.labels)) == ("pauli", 1)
    diagonal = np.diag(process_chi(process)).real
    assert sorted(probabilities[0]) == pytest.approx(sorted(diagonal), abs=ROUNDING)


def test_phases_hold_over_seconds_although_frequency_words_are_rounded():
    chi = exact_chi("sqpt", process="wait(3)")
    assert chi == pytest.approx(process_chi("identity"), abs=ROUNDING)


def test_a_laser_detuning_shows_with_its_sign():
    chi = exact_chi("sqpt", overrides={"laser_detuning": "20"}, process="wait(0.01)")
    assert chi == pytest.approx(process_chi("rz(-2*pi*20*0.01)"), abs=0.01)


def test_the_calibration_reaches_the_light():
    truth = {"rabi_scale": "0.8", "laser_detuning": "3000", "stark_scale": "0.9", "ms_phase": "0.3"}
    belief = {
        **dict.fromkeys(("pi_time", "hide_pi_time", "aux_pi_time"), 5e-6 / 0.8),
        "ms_amplitude": 2**0.5 / 5.76 / 0.8,
        "ms_phase": -0.3,
        "qubit_frequency": -3000,
        "stark_pi_times": [30e-6 / 0.81] * 2,
        "addressed_pi_times": [13e-6 / 0.9] * 2,
    }
    assert exact_chi("dcqd", "ideal", truth, process=MIXED) != pytest.approx(
        process_chi(MIXED), abs=0.1
    )
    chi = exact_chi("dcqd", "ideal", truth, belief, process=MIXED)
    assert chi == pytest.approx(process_chi(MIXED), abs=ROUNDING)


@pytest.mark.parametrize("overrides", [{"rabi_scale": "1.1"}, {"laser_detuning": "500"}])
def test_a_wrong_trap_lowers_the_fidelity(overrides):
    def fidelity(overrides):
        arguments = {"process": "x", "shots": 1000, "reference": False}
        request = Request("dcqd", arguments, "nominal", overrides, seed=0)
        return simulate(request).analyze(bootstrap=0).fidelity

    assert fidelity(overrides) < fidelity({}) - 0.03


def tunes(row, dds):
    channel = list(standard_apparatus().dds).index(dds)
    return row.operation in (table.TUNE, table.RETUNE) and row.channel == channel


def ends(row, line):
    return row[1:4] == (table.SWITCH, standard_apparatus().switches.index(line), 0)


CORRUPTIONS = {
    "phase": lambda row: row._replace(pow=row.pow + 0x2000) if tunes(row, "dds_tone_b") else row,
    "frequency": lambda row: (
        row._replace(value=row.value + 4295) if tunes(row, "dds_global") else row  # 1 kHz
    ),
    "duration": lambda row: (
        row._replace(time_mu=row.time_mu - 8000) if ends(row, "dds_addressed") else row
    ),
}


@pytest.mark.parametrize("word", CORRUPTIONS)
def test_a_corrupted_pulse_table_gives_a_wrong_chi(word, monkeypatch):
    def corrupted(*arguments):
        right = compiler.compile_table(*arguments)
        return replace(right, shots=[tuple(map(CORRUPTIONS[word], shot)) for shot in right.shots])

    monkeypatch.setattr(session, "compile_table", corrupted)
    run = simulate(Request("dcqd", {"process": "ry(1)", "shots": 500}, "ideal", seed=0))
    assert run.analyze(bootstrap=0).raw.fidelity < 0.93


def test_configurations_are_interleaved_and_shuffled():
    request = Request("dcqd", {"shots": 100, "reference": False}, "ideal", seed=0)
    played = simulate(request).record.configuration
    rounds = played.reshape(100, 4)
    assert (np.sort(rounds) == np.arange(4)).all()
    assert len(np.unique(rounds, axis=0)) > 12


def test_the_example_of_an_own_process(tmp_path):
    example = ROOT / "examples" / "own_process.py"
    assert len(example.read_text().splitlines()) <= 20
    hadamard = np.outer([0, 1, 0, 1], [0, 1, 0, 1]) / 2
    assert process_fidelity(exact_chi(str(example)), hadamard) == pytest.approx(1, abs=ROUNDING)

    pulse = tmp_path / "pulse.py"
    pulse.write_text(example.read_text().replace("dcqd(HADAMARD)", "dcqd(OWN_PULSE)"))
    assert exact_chi(str(pulse)) == pytest.approx(process_chi("rx(pi/2)"), abs=ROUNDING)
