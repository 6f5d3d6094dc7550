from pathlib import Path

import numpy as np
import pytest

from analysis import InputError, analyze

WAITS = np.array([0, 1, 2, 3.5, 5, 7, 10, 14, 20, 28])  # ms


def table(tmp_path, header, rows):
    path = tmp_path / "scan.csv"
    path.write_text("\n".join([header, *rows]), encoding="utf-8")
    return path


def test_the_example():
    result = analyze(
        Path(__file__).with_name("examples") / "t1_table.csv", columns={"wait": "wait_s"}
    )
    assert result.t1.value == pytest.approx(1.18, abs=0.05)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("wait (ms),dark,shots", lambda t, p: f"{t},{1e5 * p:.0f},100000"),
        ("delay_us,bright,N", lambda t, p: f"{1000 * t:.0f},{1e5 * (1 - p):.0f},100000"),
        ("t / µs;P(e);shots", lambda t, p: f"{1000 * t:.1f};{p:.5f};100000".replace(".", ",")),
        ("Time [s]\tpopulation (%)\tshots", lambda t, p: f"{t / 1000}\t{100 * p:.3f}\t100000"),
        ("tau (ms)  n0  n1", lambda t, p: f"{t}  {1e5 * (1 - p):.0f}  {1e5 * p:.0f}"),
        ("prep,meas,wait,p1,shots", lambda t, p: f"1,z,{t} ms,{p:.5f},100000"),
    ],
)
def test_a_decay_in_any_unit_and_either_sense(header, row, tmp_path):
    result = analyze(table(tmp_path, header, [row(t, np.exp(-t / 9)) for t in WAITS]))
    assert result.t1.value == pytest.approx(9e-3, rel=2e-3)


def fringe(wait, phase):
    """At a detuning of 200 Hz, with T2 = 12 ms."""
    return 0.5 + 0.48 * np.exp(-wait / 12) * np.cos(2 * np.pi * 0.2 * wait + phase)


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("phase (deg)", "0 90 180 270"),
        ("phase", "0 90° 180° 270°"),
        ("phi", "0 pi/2 π 3pi/2"),
        ("phase_turns", "0 0.25 0.5 0.75"),
    ],
)
def test_a_ramsey_scan_with_phases(name, phases, tmp_path):
    rows = [
        f"{t},{phase},{fringe(t, k * np.pi / 2):.5f},100000"
        for t in WAITS
        for k, phase in enumerate(phases.split())
    ]
    result = analyze(table(tmp_path, f"wait_ms,{name},p1,shots", rows))
    assert result.t2.value == pytest.approx(12e-3, rel=5e-3)
    assert abs(result.detuning.value) == pytest.approx(200, rel=1e-3)


def test_a_fringe_is_not_taken_for_a_decay(tmp_path):
    rows = [f"{t},{fringe(t, 0):.5f},10000" for t in np.arange(0, 25, 0.5)]
    path = table(tmp_path, "wait_ms,p0,shots", rows)
    with pytest.raises(InputError, match="--scan ramsey"):
        analyze(path)
    assert analyze(path, scan="ramsey").t2.value == pytest.approx(12e-3, rel=5e-3)


def test_standard_settings_at_several_waits_give_t1_and_t2(tmp_path):
    inputs = {"z+": (0, 0, 1), "z-": (0, 0, -1), "x+": (1, 0, 0), "y+": (0, 1, 0)}
    rows = [
        f"{t},{name},{axis},{(1 + value) / 2:.5f},100000"
        for t in WAITS
        for name, (x, y, z) in inputs.items()
        for axis, value in zip(
            "xyz",
            (x * np.exp(-t / 8), y * np.exp(-t / 8), (z + 1) * np.exp(-t / 20) - 1),
            strict=True,
        )
    ]
    summary = analyze(table(tmp_path, "wait (ms),prep,meas,p0,shots", rows), bootstrap=0).summary()
    assert (summary["t1"], summary["t2"]) == pytest.approx((20e-3, 8e-3), rel=0.01)


@pytest.mark.parametrize(
    ("header", "waits", "cause"),
    [
        ("wait (cycles);dark;shots", "0 1 2", "column 'wait .cycles.' has no known unit"),
        ("wait (us);dark;shots", "0 500 1.000", "'1.000' could have a decimal mark"),
        ("wait (us);dark;shots", "0 500 1,000", "'1,000' could have a decimal mark"),
        ("wait_s;dark;shots", "0 -1 2", "line 3: the wait -1 is negative"),
        ("wait_s;dark;shots", "0 1 soon", "the wait 'soon' is not a number"),
        ("wait_s;dark;note", "0 1 2", "the shots of every setting"),
    ],
)
def test_refusals(header, waits, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        analyze(table(tmp_path, header, [f"{t};50;100" for t in waits.split()]))


def test_bell_pairs_at_several_waits_give_t1_and_t2(tmp_path):
    rows = []
    for t in (*WAITS, 100, 300, 600, 1000, 1500, 2500):
        kept = np.exp(-t / 1000)  # each ion's |0>
        odd, coherence = kept * (1 - kept), np.exp(-4 * t / 20 + t / 1000)
        shares = {"Φ+": 1 - odd + coherence, "Φ-": 1 - odd - coherence, "Ψ+": odd, "Ψ-": odd}
        rows += [f"{t},ψ1,Bell,{name},{5e4 * share:.0f}" for name, share in shares.items()]
    path = table(tmp_path, "wait (ms),prepare,measure,outcome,count", rows)
    assert analyze(path).t2 is None
    result = analyze(path, dephasing="collective")
    assert (result.t1.value, result.t2.value) == pytest.approx((1, 20e-3), rel=0.02)
