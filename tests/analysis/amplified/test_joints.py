"""Trains with joints: what they amplify and undo, and what counts without them give."""

import json
from dataclasses import replace

import numpy as np
import pytest

from analysis import InputError, analyze
from benchmarks.second_trap import Trap, fill
from iontomo import protocols
from iontomo.export.folder import export
from tests.analysis.amplified.test_amplified import HALF, X, Y, Z, channel, dephasing, played

NODES = np.linspace(-5, 5, 81)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("circuits")
    export(protocols.gate_error("rx(pi/2)", longest=1000), 1000, folder)
    return folder / "counts.csv"


def measured(trap, table, shots=10**6):
    fill(trap, table, table.with_name("filled.csv"), shots, seed=0)
    return analyze(table.with_name("filled.csv"))


@pytest.mark.parametrize(
    ("trap", "found", "value"),
    [
        (Trap(detuning=0.01), lambda r: r.budget["tilt"], 0.01**2 / 2),
        (Trap(detuning_noise=0.01), lambda r: r.budget["shot_to_shot"], 0.01**2 / 2),
        (Trap(angle_noise=0.006, correlation=100), lambda r: r.correlated_noise, 2.2e-5),
        (Trap(creep=0.005, warming=100), lambda r: r.angle_creep, 0.005 * HALF),
        (Trap(readout=(0.01, 0.03), pumping=0), lambda r: r.spam["readout"], 0.02),
    ],
)
def test_each_error_of_exported_trains_is_measured(table, trap, found, value):
    result = measured(trap, table)
    assert result.infidelity == pytest.approx(trap.infidelity(HALF), rel=0.12)
    assert found(result) == pytest.approx(value, rel=0.3)
    assert np.ptp(result.infidelity_interval) < 0.5 * result.infidelity
    assert not result.lower_bound and result.spam["preparation"] < 0.005


def test_trains_that_drift_spoils_are_left_out(table):
    result = measured(Trap(drift=0.002), table, 10**5)
    assert any("No single gate explains the long trains" in notice for notice in result.notices)
    assert result.lengths[-1] < 300 < result.counts.repeats.max()
    assert result.infidelity == pytest.approx(1.025e-4, rel=0.35)


@pytest.mark.parametrize(
    ("process", "gate"),
    [
        # No shift of the phase can amplify all of this noise, since it commutes with them.
        ("h", lambda a: channel(HALF * Y) @ channel(np.pi * (1 + 0.02 * a) * Z)),
        (
            "x; y",
            lambda a: channel(np.pi * (1 + 0.01 * a) * Y) @ channel(np.pi * (1 + 0.01 * a) * X),
        ),
        ("s", lambda a: channel((HALF + 0.02 * a) * Z + 0.018 * a * X)),
    ],
)
def test_noise_that_plain_trains_miss_is_measured_and_without_joints_is_a_lower_bound(
    process, gate
):
    def noisy(a):
        return channel(0 * X, dephasing(2e-4)) @ gate(a)

    weights = np.exp(-(NODES**2) / 2)
    truth = 1 - np.average([np.vdot(gate(0), noisy(a)).real / 4 for a in NODES], weights=weights)
    counts = played(protocols.gate_error(process, longest=100), noisy, 2000, nodes=NODES)
    assert analyze(counts, target=process).infidelity == pytest.approx(truth, rel=0.08)
    if process != "s":  # whose few plain settings do not show a tilt
        plain = analyze(counts.select(counts.joints[:, 0] == 1), target=process)
        assert plain.infidelity < 0.9 * truth and plain.infidelity_interval[1] == 1
        assert json.loads(plain.to_json())["lower_bound"]
        assert "a lower bound" in dict(plain.rows())["Infidelity"]
        assert "a lower bound" in plain.figure().get_suptitle()


def test_a_cause_is_shown_only_as_precisely_as_it_is_known(table):
    result = measured(Trap(), table)
    shown = dict(result.tables()[0].rows)
    assert shown["Dephasing"].endswith((")e-04", ")e-05"))
    for cause in ("decay", "other", "shot_to_shot"):
        assert 1e-8 < result.budget_error[cause] < 2e-5
    assert sum(text.startswith("below") for text in shown.values()) >= 4


def test_joints_that_no_train_has_are_refused():
    counts = played(protocols.gate_error("x", longest=12), lambda a: channel(np.pi * X), 10)
    for joint, message in (((5, 180), "that many equal parts"), ((1, 180), "needs 2 parts")):
        with pytest.raises(InputError, match=message):
            replace(counts, joints=np.tile(joint, (len(counts.labels), 1)))
