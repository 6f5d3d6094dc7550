"""Tables of scans from other labs, drawn from closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest

from analysis import Counts
from analysis.dynamics import analyze_dynamics
from tests.analysis.dynamics.made_up import random_scan, table
from tests.analysis.dynamics.synthetic import dcrt, interleaved, one_ion, pull, says

WAITS = np.append(0, np.geomspace(2e-4, 0.1, 12))


def fitted(*args, **options):
    return analyze_dynamics(table(*args, **options))


def test_a_decay_is_fitted_through_a_poor_readout():
    waits = np.tile(np.linspace(3e-4, 0, 15), 2)
    result = fitted("decay", waits, 0.04 + 0.9 * np.exp(-waits / 8e-5))
    assert abs(pull(result.t1, 8e-5)) < 4 and result.t1.error < 5e-6
    summary = json.loads(result.to_json())
    assert (summary["shots"], summary["configurations"], summary["simulated"]) == (15000, 30, None)
    assert result.ok and "15000 at 15 waits" in str(result)


@pytest.mark.parametrize("start", [0, 1, np.pi / 2, np.pi])
def test_a_plain_fringe_gives_t2_and_the_size_of_the_detuning(start):
    waits = np.linspace(0, 0.05, 60)
    fringe = 0.47 * np.exp(-waits / 0.02) * np.cos(2 * np.pi * 110 * waits + start)
    result = fitted("ramsey", waits, 0.5 + fringe)
    assert abs(pull(result.t2, 0.02)) < 4 and abs(pull(result.detuning, 110)) < 4
    assert says(result, "but not its sign")


def test_phases_give_the_sign_of_the_detuning():
    waits, phases = np.repeat(np.geomspace(1e-4, 0.05, 12), 3), np.tile([1.0, 3.0, 5.0], 12)
    fringe = 0.47 * np.exp(-waits / 0.02) * np.cos(phases - 2 * np.pi * 30 * waits)
    result = fitted("ramsey", waits, 0.5 - fringe, phases)
    assert abs(pull(result.t2, 0.02)) < 4 and abs(pull(result.detuning, -30)) < 4


def test_a_fringe_that_does_not_turn_gives_t2():
    waits = np.linspace(0, 0.05, 30)
    result = fitted("ramsey", waits, 0.5 - 0.47 * np.exp(-waits / 0.02))
    assert abs(pull(result.t2, 0.02)) < 4


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_steep_decay_is_no_detuning(power):
    waits = np.linspace(0, 1.2e-4, 31)
    result = fitted("ramsey", waits, 0.5 - 0.47 * np.exp(-((waits / 4e-5) ** power)), shots=1000)
    assert result.detuning is None and abs(pull(result.t2, 4e-5)) < 4


@pytest.mark.parametrize("hertz", [3e6, 9e6])
@pytest.mark.parametrize("shots", [300, 10**6])
def test_a_table_gives_the_slowest_of_its_aliases(hertz, shots):
    waits = 16e-9 + 50e-9 * np.arange(40)
    fringe = 0.45 * np.exp(-waits / 1.5e-6) * np.cos(2 * np.pi * hertz * waits + 0.3)
    result = fitted("ramsey", waits, 0.5 + fringe, shots=shots)
    assert abs(pull(result.detuning, hertz)) < 4 and abs(pull(result.t2, 1.5e-6)) < 4
    assert says(result, "would give the same counts")


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        (lambda x: (np.exp(-8 * x) + np.exp(-x / 2)) / 2, "not one exponential"),
        (lambda x: np.exp(-(x**1.4)), "not one exponential"),
        (lambda x: np.exp(-x) * (0.9 + 0.1 * np.cos(37 * x)), "does not describe"),
    ],
)
def test_a_gross_misfit_gives_no_t1(first, cause):
    waits = np.linspace(0, 2.5, 21)
    result = fitted("decay", waits, 0.01 + 0.98 * first(waits), shots=5000)
    assert result.t1 is None and result.summary()["t1"] is None and cause in " ".join(result.causes)


def test_a_misfit_that_takes_a_million_shots_to_see_widens_the_error():
    waits = np.linspace(0, 4, 21)
    clean = 0.02 + 0.95 * np.exp(-waits)
    exact, rough = (
        fitted("decay", waits, clean + size * np.cos(37 * waits), shots=10**6) for size in (0, 2e-3)
    )
    assert rough.p_value < 1e-20 and says(rough, "every error is widened")
    assert rough.t1.error > 3 * exact.t1.error and abs(pull(rough.t1, 1)) < 4


def scans():
    yield from (random_scan(seed)[0] for seed in range(6))
    sources = dcrt(WAITS, 0.05, 0.04), interleaved(detuning=70), one_ion("scan", WAITS[::2])
    yield from (source.record(shots=source.shots * 2) for source in sources)


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_nothing_depends_on_the_unit_of_time(factor):
    for scan in scans():
        plain, scaled = (
            analyze_dynamics(replace(scan, waits=scan.waits * k), bootstrap=0).summary()
            for k in (1, factor)
        )
        assert plain["t1"] or plain["t2"]
        for key, power in (("t1", 1), ("t2", 1), ("detuning", -1)):
            assert (plain[key] is None) == (scaled[key] is None)
            for name in (key, f"{key}_error") if plain[key] else ():
                slack = 0.02 * plain[f"{key}_error"]
                assert scaled[name] / factor**power == pytest.approx(plain[name], abs=slack)


def test_the_counts_of_a_run_give_the_result_of_the_run():
    for record in (interleaved().record(), one_ion("scan", WAITS, 0.05, 0.04).record()):
        run, bare = (analyze_dynamics(d, bootstrap=0) for d in (record, Counts.from_record(record)))
        assert bare.record is None and bare.summary() == run.summary() and run.summary()["t2"]
