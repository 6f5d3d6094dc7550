"""The example benches, from their descriptions to the simulated ions."""

import json
import runpy
import shutil
from math import pi
from pathlib import Path

import pytest

from analysis.errors import InputError
from iontomo import protocols
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Lacking
from iontomo.calibration.values import Calibration
from iontomo.gates import Pulse, U
from iontomo.pulses import compiler, room, schedule, table
from iontomo.standalone.runner import Request, simulate
from tests.real_artiq import ROOT, artiq_python, needs_artiq


def device_db(bench):
    return ROOT / "examples" / f"bench_{bench}" / "device_db.py"


def run(bench, experiment, trap="nominal", **arguments):
    path = device_db(bench) if len(str(bench)) == 1 else bench
    arguments = {"readout": "pmt", **arguments}
    return simulate(Request(experiment, arguments, trap, seed=1, device_db=path)).analyze(0)


def edited(bench, old, new):
    folder = Path(shutil.copytree(device_db(bench).parent, "lab"))
    text = (folder / "apparatus.toml").read_text(encoding="utf-8")
    assert old in text
    (folder / "apparatus.toml").write_text(text.replace(old, new), encoding="utf-8")
    return folder / "device_db.py"


def compiled(bench, protocol, readout="pmt"):
    path = bench if isinstance(bench, Path) else device_db(bench)
    entries = runpy.run_path(str(path))["device_db"]
    apparatus = load_apparatus(entries, path.with_name("apparatus.toml"))
    calibration = Calibration.for_ions(protocol.ions, apparatus.calibration_defaults(protocol.ions))
    return compiler.compile_table(protocol, calibration, readout, apparatus)


@pytest.mark.parametrize("bench", "abc")
def test_one_ion_on_each_bench(bench):
    assert run(bench, "sqpt", process="x", shots=200).fidelity > 0.98
    assert run(bench, "sqpt", process="ry(1); rz(0.7); u(2, 1)", shots=200).fidelity > 0.97
    for experiment, name, truth in (("ramsey", "t2", 0.0194), ("decay", "t1", 1.16)):
        found = getattr(run(bench, experiment, shots=60), name)
        assert abs(found.value - truth) < 3.5 * found.error < 0.5 * truth


def test_two_ions_on_bench_a():
    process = "ry(1); phase_damping(0.3); amplitude_damping(0.3)"
    ours, standard = (
        run(bench, "dcqd", "ideal", process=process, readout="camera", shots=8000, reference=False)
        for bench in ("a", ROOT / "device_db.py")
    )
    assert abs(ours.chi - standard.target).max() < 0.06
    assert abs(ours.fidelity - standard.fidelity) < 0.02
    t2 = run("a", "dcrt", shots=50).t2
    assert abs(t2.value - 0.0194) < 3.5 * t2.error < 0.01


def test_times_are_seconds_at_any_ref_period():
    record = run("a", "decay", waits="0.1, 0.2, 0.3", shots=4).record
    lengths = record.times[1:] - record.times[:-1] - record.waits[record.configuration[:-1]]
    assert sorted(lengths)[len(lengths) // 2] == pytest.approx(0.0082, abs=2e-4)


def test_a_z_gate_without_an_addressed_beam_says_that_it_is_virtual():
    assert any("later pulses' phase" in n for n in run("b", "sqpt", process="z", shots=10).notices)


@pytest.mark.parametrize(
    ("bench", "protocol", "readout", "lack"),
    [
        ("b", protocols.dcqd("x"), "pmt", "a second tone"),
        ("c", protocols.dcqd("x"), "pmt", "synchronisation of qubit_double_pass"),
        ("a", protocols.gm("x"), "camera", "it can address 2"),
        ("b", protocols.sqpt("x"), "camera", "a camera"),
        ("b", protocols.sqpt("x@1"), "pmt", "an addressed beam"),
        ("b", protocols.sqpt("amplitude_damping(0.5)"), "pmt", "a σ⁻ beam"),
        ("c", protocols.sqpt("amplitude_damping(0.5)"), "pmt", "is not synchronised"),
    ],
)
def test_what_a_bench_cannot_play_is_refused_with_what_it_lacks(bench, protocol, readout, lack):
    with pytest.raises(Lacking, match=lack):
        compiled(bench, protocol, readout)


def test_an_unsynchronised_dds_would_lose_the_phase_in_tracking_mode(monkeypatch):
    monkeypatch.setattr(schedule, "_untracked", lambda output: table.TUNE)
    assert run("c", "sqpt", "ideal", process="rx(pi/2)").raw.fidelity < 0.9


def test_a_detuned_pulse_between_others_needs_synchronisation():
    process = protocols.Process([U(pi / 2), Pulse(1e-6, detuning=1e5)], target="rx(pi/2)")
    compiled("a", protocols.sqpt(process))
    with pytest.raises(Lacking, match="qubit_tone0 would change its frequency"):
        compiled("c", protocols.sqpt(process))


@pytest.mark.parametrize(
    ("bench", "old", "new", "experiment"),
    [
        ("a", '"sp_729_b"], passes = 1', '"sp_729_b"], passes = -1', "dcqd"),
        ("a", '"dp_729_left", passes = -2', '"dp_729_left", passes = 2', "dcqd"),
        ("b", "passes = 2", "passes = -2", "sqpt"),
        ("b", "passes = 2", "passes = 1", "sqpt"),
        ("c", "passes = 1", "passes = -1", "sqpt"),
    ],
)
def test_a_wrong_sign_or_number_of_passes_shows(bench, old, new, experiment, monkeypatch):
    monkeypatch.setenv("IONTOMO_BENCH", str(device_db(bench).with_name("apparatus.toml")))
    assert run(edited(bench, old, new), experiment, process="x", shots=60).raw.fidelity < 0.8


def test_a_switch_of_the_wrong_polarity_leaves_the_ion_dark(monkeypatch):
    monkeypatch.setenv("IONTOMO_BENCH", str(device_db("c").with_name("apparatus.toml")))
    with pytest.raises(RuntimeError, match="fluorescence"):
        run(edited("c", '["ttl8", ', "["), "sqpt", ion_timeout=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_frequency = 240e6", "max_frequency = 222e6", "227.0.* MHz from dp_729_global"),
        ("0.25, attenuation = 5,", "0.25, attenuation = 5, max_amplitude = 0.25,", "sp_729_a"),
    ],
)
def test_limits_that_are_too_tight_refuse_the_run(old, new, message):
    request = Request("dcqd", calibration={"ms_amplitude": 0.3}, device_db=edited("a", old, new))
    with pytest.raises(InputError, match=message):
        simulate(request)


def test_words_are_rounded_towards_the_inside_of_the_limits():
    rows = [row for shot in compiled("c", protocols.sqpt("x")).shots for row in shot]
    assert max(row.asf for row in rows) / 0x3FFF == pytest.approx(0.5, abs=1e-4)
    assert max(row.asf for row in rows) / 0x3FFF <= 0.5


def test_an_attenuator_keeps_a_limit_that_lies_between_its_steps():
    path = edited("c", "10, max_amplitude = 0.5, min_attenuation = 7", "7.2, min_attenuation = 7.2")
    rows = compiled(path, protocols.sqpt("x")).setup
    assert [(255 - row.value) // 4 / 2 for row in rows[1:4]] == [7.5] * 3


def test_a_shot_leaves_the_rf_of_its_light_as_it_found_it():
    path = edited("a", "pump = { dds_397_sigma = true", "pump = { dds_397_sigma.attenuation = 20")
    played = compiled(path, protocols.sqpt("x"))
    found = {row[1:3]: row[3:] for row in played.setup}
    left = {row[1:3]: row[3:] for row in played.shots[0] if row[1:3] in found}
    assert len(left) == 3 and left.items() <= found.items()


def test_a_table_must_fit_the_stack_of_a_kasli_soc(monkeypatch):
    assert room.MAX_SOC_ROWS * 8 * table.ROW_WORDS < 16 << 20
    monkeypatch.setattr(room, "MAX_SOC_ROWS", 200)
    compiled("c", protocols.sqpt("x"))
    with pytest.raises(InputError, match="stack of a Kasli-SoC"):
        compiled("b", protocols.sqpt("x"))


SMALL = {
    "sqpt": ["process=x", "shots=10", "mains_trigger=false"],
    "ramsey": ["shots=3", "points=6"],
    "decay": ["shots=3", "points=6"],
    "dcqd": ["process=phase_damping(0.3)", "shots=10", "readout=camera"],
    "dcrt": ["shots=3", "points=8"],
}


@needs_artiq
@pytest.mark.parametrize(
    ("bench", "experiment"),
    [("a", "sqpt"), ("a", "dcqd"), ("a", "dcrt"), ("b", "ramsey"), ("c", "decay"), ("c", "sqpt")],
)
def test_the_virtual_core_gives_the_counts_of_the_sim_backend(bench, experiment):
    import analysis

    records = []
    for backend in ("sim", "virtual"):
        words = ["run", experiment, *SMALL[experiment], "--device-db", device_db(bench)]
        words += ["readout=pmt"] * (experiment != "dcqd") + ["--seed", 1, "--bootstrap", 0]
        words += ["-o", f"{backend}.h5"]
        done = artiq_python("-m", "iontomo", *words, cwd=".", IONTOMO_BACKEND=backend)
        assert Path(f"{backend}.h5").exists(), done.stderr
        records.append(analysis.load(f"{backend}.h5"))
    sim, virtual = records
    assert virtual.settings["backend"] == "virtual" and virtual.settings["faults"] == {}
    assert virtual.counts.tolist() == sim.counts.tolist()


@needs_artiq
def test_the_timing_of_a_kasli_soc_is_called_an_estimate():
    words = ["timing", "sqpt", "readout=pmt", "shots=2", "reference=false", "-o", "t"]
    done = artiq_python("-m", "iontomo", *words, "--device-db", device_db("b"), cwd=".")
    assert done.returncode == 0 and "estimates with a Kasli's CPU" in done.stdout, done.stderr
    report = json.loads(Path("t/timing.json").read_text())
    assert report["errors"] == [] and 24 <= report["shots"] < 48
    assert report["seconds"]["detection"] == pytest.approx(2e-3 * report["shots"], rel=1e-2)
