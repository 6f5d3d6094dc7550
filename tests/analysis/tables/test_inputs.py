"""inputs/ holds made-up counts in forms that people use. test_gst.py has those of pyGSTi."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from analysis import InputError, analyze
from analysis.channels.language import process_chi

INPUTS = Path(__file__).with_name("inputs")
RAMSEY = {"scan": "ramsey"}


def values(name, **options):
    return json.loads(analyze(INPUTS / name, bootstrap=0, **options).to_json())


def after(question, name, answer, **options):
    with pytest.raises(InputError, match=question):
        values(name, **options)
    return values(name, **options, **answer)


def test_no_target_gives_chi_and_no_fidelity():
    result = analyze(INPUTS / "h.csv", bootstrap=0)
    assert result.ok and json.loads(result.to_json())["fidelity"] is None
    assert np.abs(result.chi - process_chi("h")).max() < 0.03
    assert "Nearest unitary" in str(result) and "Process fidelity" not in str(result)


@pytest.mark.parametrize(
    ("name", "target", "fidelity", "within"),
    [
        ("h.csv", "h", 0.986, 5e-4),
        ("h_gate_column.csv", None, 0.985, 0.01),
        ("histogram.json", "h", 0.992, 5e-4),
        ("measurement_counts.json", "h", 0.992, 5e-4),
    ],
)
def test_a_hadamard(name, target, fidelity, within):
    assert values(name, target=target)["fidelity"] == pytest.approx(fidelity, abs=within)


def test_lists_of_shots_give_the_fit_of_their_tallies(write):
    shots = json.loads((INPUTS / "shot_lists.json").read_text())
    tallies = write(json.dumps({name: Counter(bits) for name, bits in shots.items()}))
    expected = analyze(tallies, target="h", bootstrap=0).fidelity
    assert values("shot_lists.json", target="h")["fidelity"] == expected > 0.95


def test_a_lost_row_is_named():
    with pytest.raises(InputError, match=r"the setting y\+/z has 501 shots"):
        values("h_cut_off.csv", target="h")


@pytest.mark.parametrize(
    ("name", "target", "label", "bit", "fidelity", "within"),
    [
        ("x_bright_is_0.csv", "x", "bright", 0, 0.989, 5e-4),
        ("identity_g_e.csv", "identity", "e", 0, 0.99, 5e-3),
    ],
)
def test_which_outcome_is_zero(name, target, label, bit, fidelity, within):
    question = rf"which outcome is \|0>.*--label {label}={bit}"
    result = after(question, name, {"labels": {label: bit}}, target=target)
    assert result["fidelity"] == pytest.approx(fidelity, abs=within)


def is_near(result, key, value, error):
    """The value lies within 3σ, and σ is no more than `error` of it."""
    return abs(result[key] - value) < 3 * result[f"{key}_error"] < 3 * error * value


def test_fringes_of_megahertz():
    long, short = (values(f"ramsey_3mhz{end}.csv", **RAMSEY) for end in ("", "_short"))
    assert is_near(long, "detuning", 3e6, 0.01) and is_near(short, "detuning", 3e6, 0.01)
    assert is_near(short, "t2", 1.5e-6, 0.1)


@pytest.mark.parametrize(
    ("name", "t2", "error"),
    [("echo_gaussian.csv", 38.8e-6, 0.04), ("echo_exponential.csv", 39e-6, 0.1)],
)
def test_an_echo_has_no_detuning(name, t2, error):
    result = values(name, **RAMSEY)
    assert is_near(result, "t2", t2, error) and not result["detuning"]


def test_the_two_quadratures():
    assert is_near(values("ramsey_xy.csv", **RAMSEY), "t2", 40e-6, 0.05)


def test_phases_with_no_unit():
    question = "--column phase=phase_UNIT, where UNIT is deg, rad, pi, turns"
    result = after(question, "ramsey_radians.csv", {"columns": {"phase": "phase_rad"}}, **RAMSEY)
    assert is_near({**result, "detuning": abs(result["detuning"])}, "detuning", 7.5e3, 0.02)
    result = after(question, "ramsey_turns.csv", {"columns": {"phase": "phase_turns"}}, **RAMSEY)
    assert is_near(result, "t2", 40e-3, 0.05)


def test_a_fall_to_one_half():
    result = after("--scan decay or --scan ramsey", "fall_to_half.csv", RAMSEY)
    assert is_near(result, "t2", 40e-3, 0.1)


def test_two_rates_have_no_t1():
    result = values("t1_two_rates.csv", scan="decay")
    assert not result["ok"] and result["t1"] is None and "exponential" in result["notices"][0]


@pytest.mark.parametrize(
    ("name", "question", "columns"),
    [
        ("t1_no_unit.csv", "--column delay=wait_UNIT", {"delay": "wait_us"}),
        ("t1_machine_units.csv", "--column wait_mu=wait_UNIT", {"wait_mu": "wait_ns"}),
        ("t1_list.json", "'xval'.*--column NAME=wait_s", {"xval": "wait_s"}),
        (
            "t1_true_false.csv",
            "one of 'false_count', 'true_count' does.*NAME=n0 or --column NAME=n1",
            {"false_count": "n0", "true_count": "n1"},
        ),
    ],
)
def test_a_decay_after_a_question(name, question, columns):
    assert is_near(after(question, name, {"columns": columns}, scan="decay"), "t1", 40e-6, 0.1)


def test_a_unit_in_a_column_of_its_own():
    assert is_near(values("t1_unit_column.csv"), "t1", 40e-6, 0.1)
