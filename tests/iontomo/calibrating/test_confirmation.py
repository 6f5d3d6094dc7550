"""Traps on which one scan alone fits well to a wrong fringe or a wrong line."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import analysis
from analysis.calibration.bell import fit_bell
from analysis.calibration.curves import fit_curve
from benchmarks.jumps import Trap, misses
from benchmarks.truth import as_datasets, true_calibration
from iontomo.calibrating import scans
from iontomo.calibrating.steps import GROUPS
from sim_backend.profile import load_profile
from tests.iontomo.calibrating.support import SIMULATED, calibrate, saved, statuses
from tests.real_artiq import ROOT

ONE_ION = {"ions": 1, "readout": "pmt", "ramsey_time": 1e-4}


def largest_miss(job, summary, trap, ions):
    """In σ. The simulator's defaults stand for what was not saved."""
    truth = true_calibration(load_profile("nominal", {k: str(v) for k, v in trap.items()}), ions)
    return max(abs(miss) for _, miss in misses(truth, job.datasets.kept, summary["errors"]))


@pytest.mark.parametrize(("jump", "searched"), [(35e3, False), (-83e3, False), (250e3, True)])
def test_the_short_form_follows_a_line_that_has_jumped(jump, searched):
    trap = Trap("C, one ion", "nominal", 0)
    job = trap.run("short", trap.overrides(jump), 2, {})
    summary = json.loads(job.analyze().to_json())
    assert summary["ok"] and largest_miss(job, summary, {"laser_detuning": jump}, 1) < 5
    assert any("did not confirm qubit_frequency" in n for n in summary["notices"]) >= searched


@pytest.mark.parametrize(
    ("trap", "ions"),
    [
        ({"axial_frequency": 1.2045e6}, 2),
        ({"field_gauss": 4.213, "stark_scale": 1.14, "rabi_scale": 3}, 1),
    ],
)
def test_the_short_form_follows_other_jumps_of_a_fringe(trap, ions):
    job, summary = calibrate(trap, steps="short", ions=ions)
    assert summary["ok"] and largest_miss(job, summary, trap, ions) < 5


@pytest.mark.parametrize(
    ("step", "trap", "carrier"),
    [
        ("qubit_frequency", {"laser_detuning": 1.2e6, "rabi_scale": 2.4}, "-1."),
        ("aux_splitting", {"field_gauss": 3.845, "aux_strength": 2.4}, "+1."),
    ],
)
def test_a_sideband_does_not_pass_for_the_line(step, trap, carrier):
    job, summary = calibrate(trap, steps=step, search_span=2e5, **ONE_ION)
    assert step not in saved(job)
    assert f"a much stronger one lies about {carrier}" in summary["steps"][step]["reason"]


def test_a_dead_time_does_not_move_a_train_of_pi_pulses_by_a_fringe():
    _, summary = calibrate({"dead_time": 620e-9}, steps="pi_time", **ONE_ION)
    assert summary["values"]["pi_time"] == pytest.approx(5.62e-6, rel=0.01)


@pytest.mark.parametrize(
    ("step", "alias", "arguments"),
    [
        ("ms_light_shift", 33.5e3, {"ramsey_time": 1e-4}),
        ("hide_light_shift", 100e3, ONE_ION),
        ("pulse_offset", 2.5e-6, ONE_ION | {"amplification": 1}),
    ],
)
def test_a_value_that_is_a_whole_fringe_off_is_not_confirmed(step, alias, arguments, monkeypatch):
    # The scans that come before these would notice so long a dead time too.
    monkeypatch.setattr("iontomo.calibrating.procedure.leaned_on", lambda *_: [])
    monkeypatch.setattr("iontomo.calibrating.steps._flops", lambda *_: [])
    stored = as_datasets({step: alias}, arguments.get("ions", 2))
    job, summary = calibrate(stored=stored, steps=step, **arguments)
    assert step not in saved(job)
    assert [scan["problem"] is None for scan in summary["scans"]] == [True, False]


def test_a_coarse_scan_that_cannot_tell_two_fringes_apart_confirms_nothing(monkeypatch):
    waits = [1e-5, 2e-3]  # the first is good to 600 Hz, and the second repeats every 500 Hz
    monkeypatch.setattr("iontomo.calibrating.steps._ramsey_waits", lambda *_: waits)
    monkeypatch.setattr(scans, "CAPTURE", 0.6)  # so that the fit of the second accepts any top
    job, summary = calibrate(steps="qubit_frequency", search_span=1e5, **ONE_ION)
    assert not saved(job) and "cannot tell this fringe from the next" in summary["notices"][0]


def test_the_ms_values_are_dropped_and_not_shown_if_their_check_fails():
    steps = "ms_amplitude, bell_fidelity"
    job, summary = calibrate({"ms_phase": 0.6}, steps=steps, ramsey_time=1e-4)
    assert statuses(summary)["ms_amplitude"] == statuses(summary)["bell_fidelity"] == "refused"
    assert "checked by bell_fidelity" in summary["steps"]["ms_amplitude"]["reason"]
    assert SIMULATED + "ions2.ms_amplitude" not in job.datasets.kept
    assert set(summary["values"]) == set(summary["errors"]) == {"bell_fidelity"}
    own = [scan for scan in summary["scans"] if scan["step"] == "ms_amplitude"]
    assert [(s["problem"], s["value"], s["error"]) for s in own] == [(None, None, None)] * 2
    assert ("MS amplitude, 10 gates", "not kept") in job.report.result.details()[0].tables[0].rows


def test_a_stop_before_their_check_saves_the_ms_values_that_are_done(monkeypatch):
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)

    def stop_at_the_mode(job, key, value):
        job.scheduler.stopping |= key.endswith("calibration.title") and "Axial" in value

    job, summary = calibrate(steps="ms", ramsey_time=1e-4, listen=stop_at_the_mode)
    assert statuses(summary)["ms_light_shift"] == "saved" and "ms_light_shift" in saved(job)
    assert statuses(summary)["axial_frequency"] == "stopped"


def test_a_good_fit_of_a_discarded_attempt_has_no_value_in_the_file(monkeypatch):
    def refused_at_few_shots(scan, record):
        few = scan.title.startswith("Qubit line, Ramsey") and len(record.valid) < 200
        return replace(fit_curve(scan, record), **{"problem": "No."} if few else {})

    monkeypatch.setattr("analysis.calibration.run.fit_curve", refused_at_few_shots)
    job, summary = calibrate(steps="short", **ONE_ION)
    job.datasets.write_hdf5(Path("short.h5"))
    stored = json.loads(analysis.analyze("short.h5").to_json())
    assert stored == summary and summary["ok"]
    short, full = (scan for scan in summary["scans"] if scan["title"] == "Qubit line")
    assert short["problem"] is short["value"] is None and abs(full["value"]) < 2e4


def test_errors_of_the_pi_pulse_are_not_taken_for_errors_of_the_readout():
    job, summary = calibrate({"rabi_scale": 1.2}, steps="pmt_confusion", **ONE_ION)
    assert np.diag(np.reshape(summary["values"]["pmt_confusion"], (2, 2))).min() > 0.98
    assert "pi_time" in saved(job)


def test_a_z_gate_that_turns_the_wrong_way_is_refused_although_the_aux_line_is_silent(monkeypatch):
    text = (ROOT / "iontomo" / "apparatus" / "standard.toml").read_text(encoding="utf-8")
    head, tail = text.split("[addressed]")
    true = f"{head}[addressed]{tail.replace('passes = 2', 'passes = -2')}"
    Path("true.toml").write_text(true, encoding="utf-8")
    monkeypatch.setenv("IONTOMO_BENCH", str(Path("true.toml").resolve()))
    job, summary = calibrate({"addressed_aux_strength": 0}, steps="stark", **ONE_ION)
    assert not saved(job) and "does not turn the way" in summary["notices"][0]


def test_a_short_check_that_fails_by_chance_is_repeated_with_all_its_shots(monkeypatch):
    def unlucky_at_few_shots(scan, record):
        few = len(record.valid) < 1000
        return replace(fit_bell(scan, record), **{"problem": "No."} if few else {})

    monkeypatch.setitem(analysis.calibration.run._FITS, "bell", unlucky_at_few_shots)
    monkeypatch.setitem(GROUPS, "short", ("bell_fidelity",))
    job, summary = calibrate(steps="short")
    short, full = summary["scans"]
    assert summary["ok"] and short["problem"] and saved(job) == {"bell_fidelity"}
    assert summary["values"]["bell_fidelity"] == full["value"]
