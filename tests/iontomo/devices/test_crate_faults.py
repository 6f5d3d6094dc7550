"""Where a crate is harsher than a simulation: its memory, its FIFOs, and what others leave."""

import json
import shutil
from pathlib import Path

import pytest

import analysis
from iontomo.errors import RunError
from iontomo.standalone.runner import Request, prepared, simulate
from sim_backend.drivers.core import Core
from sim_backend.timeline import Switch
from sim_backend.virtual import running_core
from sim_backend.virtual.report.trace import Trace
from tests.iontomo.runtime import telltale
from tests.real_artiq import ROOT, artiq_python, needs_artiq

STANDARD = ROOT / "device_db.py"
B, C = (ROOT / "examples" / f"bench_{name}" / "device_db.py" for name in "bc")
#: Runs an experiment on a core that is there already, and keeps its record even if it fails.
ON_CORE = """
import json, logging, sys
from pathlib import Path
from iontomo.errors import RunError
from iontomo.standalone import lab, managers, runner, simulator
logging.disable(logging.CRITICAL)
path, address, experiment, arguments = sys.argv[1:]
request = runner.Request(experiment, json.loads(arguments), seed=1)
device_db = simulator.virtual_db(Path(path), address)
datasets = managers.DatasetManager({}, lambda key, value: None)
experiment = lab.load_experiment(lab.find_experiment(experiment))
with runner.built(experiment, request, device_db, datasets, Path()) as run:
    try:
        run.run()
    except RunError as error:
        print(error)
datasets.write_hdf5(Path("run.h5"))
"""


def on_core(address, experiment, device_db=STANDARD, **arguments):
    """The error that ended the run, if one did, and its record."""
    words = device_db, address, experiment, json.dumps(arguments)
    done = artiq_python("-c", ON_CORE, *words, cwd=".")
    assert done.returncode == 0, done.stderr
    return done.stdout, analysis.load("run.h5")


def other(address, kernel, device_db=STANDARD):
    script = Path(__file__).with_name("other_kernels.py")
    done = artiq_python(script, device_db, address, kernel, cwd=".")
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr * (kernel == "waits")


def lines_left_high(trace):
    levels = {e.line: e.on for e in Trace.read(trace).light if isinstance(e, Switch)}
    return {line for line, on in levels.items() if on}


@needs_artiq
def test_the_io_update_delays_outlast_a_lost_frame():
    with running_core(STANDARD, "ideal", {"frame_loss": "0.02"}) as address:
        error, record = on_core(address, "dcqd", process="x", shots=100)
    assert not error and record.settings["faults"]["a lost camera frame"]
    assert analysis.analyze(record, bootstrap=0).fidelity > 0.97


@needs_artiq
def test_a_blank_eeprom_ends_the_run_before_its_first_shot():
    with running_core(STANDARD, io_update_delays=None) as address:
        error, record = on_core(address, "dcqd")
    assert "EEPROM holds no synchronisation for dds_global, dds_tone_a" in error
    assert not len(record.valid)


FRAMES = {"false_frames": "0.02", "frame_loss": "0.004"}


def test_no_frame_is_counted_under_another_shot():
    record = simulate(Request(telltale.__file__, {"shots": 300}, "ideal", FRAMES, 1)).record
    assert record.settings["faults"]["a surplus camera frame"] > 5
    telltale.assert_sound(record, 300)


@needs_artiq
def test_no_frame_of_a_grabber_is_counted_under_another_shot():
    with running_core(STANDARD, "ideal", FRAMES) as address:
        error, record = on_core(address, telltale.__file__, shots=150)
    assert not error and record.settings["faults"]["a surplus camera frame"] > 2
    telltale.assert_sound(record, 150)


def test_dcqd_with_false_frames_agrees_with_a_clean_run():
    clean, noisy = (
        simulate(Request("dcqd", {"process": "x"}, "nominal", faults, seed)).analyze(100)
        for seed, faults in enumerate(({}, {"false_frames": "0.004"}))
    )
    assert any("surplus camera frame" in notice for notice in noisy.notices)
    error = (clean.fidelity_error**2 + noisy.fidelity_error**2) ** 0.5
    assert abs(clean.fidelity - noisy.fidelity) < 3 * error < 0.05


class Link:
    """The part of ARTIQ's connection that reads the flags which come with a kernel's end."""

    def __init__(self, flags):
        self._read_int8 = iter(flags).__next__

    def _process_async_error(self):
        self._read_int8()


@pytest.mark.parametrize(("flags", "trusted"), [([4, 0], True), ([0, 4], False)])
def test_dropped_events_spoil_a_run_unless_they_came_before_it(flags, trusted, monkeypatch):
    link, run_kernel = Link([*flags, 0]), Core.run

    def reporting(core, *arguments):
        result = run_kernel(core, *arguments)
        if not core.in_kernel:
            link._process_async_error()
        return result

    monkeypatch.setattr(Core, "comm", link, raising=False)
    monkeypatch.setattr(Core, "run", reporting)
    with prepared(Request("sqpt", {"shots": 20}), Path(), "sim") as run:
        if trusted:
            run.run()
        else:
            with pytest.raises(RunError, match=r"dropped events \(a sequence error\)"):
                run.run()
    result = analysis.analyze(run.record, bootstrap=0)
    assert result.ok == trusted
    assert any("dropped events" in notice for notice in result.notices) != trusted


@needs_artiq
def test_dropped_events_are_stored_although_nothing_is_logged():
    with running_core(STANDARD, lanes=2) as address:
        error, record = on_core(address, "dcqd", shots=5)
    assert "dropped events (a sequence error" in error
    assert "dropped events" in record.settings["untrusted"]


#: Each shot ends with edges that collide, and with more at once than there are lanes.
DROPPING = """
from iontomo.pulses import schedule, table
from tests.iontomo.runtime.telltale import Telltale

def finish(timeline, finish=schedule.ShotTimeline.finish):
    *rows, end = finish(timeline)
    line = timeline._switches["ttl_pumping"]
    edges = [table.Row(end.time_mu + late, table.SWITCH, line) for late in (0, 1, *[80] * 9)]
    return (*rows, *edges, end._replace(time_mu=end.time_mu + 160))

schedule.ShotTimeline.finish = finish
"""


@pytest.fixture
def satellite():
    """The standard crate, with the σ⁻ light's TTL on a satellite."""
    moved = "device_db['ttl6']['arguments']['channel'] = 0x010006\n"
    Path("device_db.py").write_text(STANDARD.read_text("utf-8") + moved, "utf-8")
    Path("dropping.py").write_text(DROPPING)
    return Path("device_db.py").resolve()


@needs_artiq
def test_a_satellites_late_report_spoils_the_run_that_dropped_events_and_no_other(satellite):
    short = {"shots": 1, "watch_ions": False}
    with running_core(satellite, "ideal") as address:
        other(address, "ends_after_two_kinds_of_drops", satellite)
        error, record = on_core(address, telltale.__file__, satellite, **short)
        assert not error and "untrusted" not in record.settings
        error, record = on_core(address, "dropping.py", satellite, **short)
        assert "dropped events" in error and "dropped events" in record.settings["untrusted"]
        assert other(address, "waits", satellite) == ""


@needs_artiq
def test_a_long_run_that_drops_events_ends_soon_after_each_shot_was_played_once(satellite):
    with running_core(satellite, "ideal") as address:
        error, record = on_core(address, "dropping.py", satellite, shots=10_000)
    assert "dropped events" in error and len(record.valid) < 100


@needs_artiq
@pytest.mark.parametrize("kernel", ["killed_after_a_collision", "killed_during_playback"])
def test_a_killed_kernel_does_not_harm_the_next_run(kernel):
    with running_core(STANDARD, "ideal", trace=Path("trace.json").resolve()) as address:
        other(address, kernel)
        error, record = on_core(address, telltale.__file__, shots=5)
    assert not error
    telltale.assert_sound(record, 5)
    assert lines_left_high(Path("trace.json")) == {"ttl_cooling", "ttl_repump"}


@needs_artiq
def test_a_kasli_soc_that_stays_with_its_dma_engine_is_told_to_restart():
    with running_core(B, trace=Path("trace.json").resolve()) as address:
        other(address, "killed_during_playback", B)
        error, record = on_core(address, "sqpt", B, readout="pmt")
    assert "Restart the core device" in error and not len(record.valid)
    assert lines_left_high(Path("trace.json")) - {"ttl6"} == {f"urukul1_ch{n}" for n in range(3)}


@needs_artiq
def test_photons_that_come_too_fast_end_the_run():
    with running_core(B, overrides={"pmt_rate": "3e6"}) as address:
        error, record = on_core(address, "sqpt", B, readout="pmt", watch_ions=False)
    assert "photons were lost" in error and not len(record.valid)


@needs_artiq
def test_a_gated_input_counts_every_photon_of_a_long_shot():
    """Its 189 photons are three FIFOs full, and its events are many lanes full."""
    process = "; ".join(f"u(2 * pi, {index}rad)" for index in range(40))
    with running_core(B, "ideal", {"pmt_rate": "93e3"}) as address:
        arguments = {"readout": "pmt", "shots": 2, "process": process, "watch_ions": False}
        error, record = on_core(address, "sqpt", B, **arguments)
    assert not error
    assert record.counts.max() == 189 and set(record.cooling_counts) == {142}


@needs_artiq
def test_other_users_channels_keep_their_switch_attenuation_and_frequency():
    with running_core(C) as address:
        other(address, "sets_up_its_channels", C)
        error, _ = on_core(address, "sqpt", C, readout="pmt", shots=2)
        assert not error
        assert other(address, "reads_its_channels", C).split() == ["1", "100", "200", "123456789"]


@needs_artiq
def test_a_crate_of_unlike_cards_and_ttls_runs():
    """One Urukul is not synchronised, and an input's pin drives the camera's trigger."""
    folder = Path(shutil.copytree(ROOT / "examples" / "bench_a", "lab"))
    with (folder / "device_db.py").open("a") as file:
        file.write(
            "del device_db['urukul2_cpld']['arguments']['sync_device']\n"
            "for n in range(4):\n"
            "    device_db[f'urukul2_ch{n}']['arguments'].update(sync_delay_seed=-1, "
            "io_update_delay=0)\n"
            "device_db['camera_trigger'] = 'ttl3'\n"
        )
    with running_core(folder / "device_db.py", "ideal") as address:
        error, record = on_core(address, telltale.__file__, folder / "device_db.py", shots=5)
    assert not error
    telltale.assert_sound(record, 5)
