import numpy as np
import pytest

from analysis import analyze
from analysis.channels.language import process_chi
from analysis.data.schemes import SQPT, SQPT_TWO_QUBITS
from tests.analysis.support import depolarized

GATE = "rx(1); ry(0.8); rz(2)"


def table(tmp_path, process, mislabel=lambda *labels: labels, infidelity=0.02):
    chi = depolarized(process_chi(process), infidelity)
    scheme = SQPT if len(chi) == 4 else SQPT_TWO_QUBITS
    settings = [(p, m) for p in scheme.states for m in scheme.measurements if "x-" not in p]
    rows = [
        ",".join(mislabel(*setting, outcome)) + f",{1000 * p:.0f}"
        for setting, row in zip(settings, scheme.design(settings).probabilities(chi), strict=True)
        for outcome, p in zip(scheme.outcomes, row, strict=True)
    ]
    path = tmp_path / "table.csv"
    path.write_text("\n".join(["prepare,measure,outcome,count", *rows]))
    return path


def other(outcome):
    return str(1 - int(outcome))


def other_y(state):
    return {"y+": "y-", "y-": "y+"}.get(state, state)


@pytest.mark.parametrize(
    ("mislabel", "slip"),
    [
        (lambda p, m, o: (other_y(p), m, o), "Y had the other sign in the states"),
        (
            lambda p, m, o: (p, m, other(o) if m == "y" else o),
            "Y had the other sign in the measurements",
        ),
        (
            lambda p, m, o: (other_y(p), m, other(o) if m == "y" else o),
            "Y had the other sign in both states and measurements",
        ),
    ],
)
def test_the_slip_is_named_and_not_applied(mislabel, slip, tmp_path):
    result = analyze(table(tmp_path, GATE, mislabel), target=GATE, bootstrap=0, labels={"0": 0})
    assert not result.ok or result.fidelity < 0.7
    (notice,) = (notice for notice in result.notices if f" if {slip}. Nothing" in notice)
    assert float(notice.split()[4]) == pytest.approx(0.98, abs=2e-3)


@pytest.mark.parametrize(
    ("process", "target", "slip"),
    [
        ("cnot@1", "cnot", "its two qubits exchanged"),
        ("rx(5deg)", "rx(5)", "angles were degrees"),
        ("h; x; amplitude_damping(0.3); x", "h; amplitude_damping(0.3)", "mirrored"),
    ],
)
def test_a_slip_in_the_target(process, target, slip, tmp_path):
    result = analyze(table(tmp_path, process), target=target, bootstrap=0)
    assert slip in " ".join(result.notices)


def test_a_gate_that_is_merely_poor_is_blamed_on_no_slip(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(10):
        poor = f"{GATE}; u({rng.uniform(0, 0.8)}, {rng.uniform(0, 6)})"
        path = table(tmp_path, poor, infidelity=rng.uniform(0.03, 0.4))
        assert not analyze(path, target=GATE, bootstrap=0).notices
